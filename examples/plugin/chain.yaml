# A chain that uses the quota plug-in. For a cluster, build the Dockerfile in this folder and set
# `image` below to the result. To run the chain locally:
#   pip install ./examples/plugin && coco run examples/plugin/chain.yaml
apiVersion: coco-sfc.io/v1alpha1
kind: ElementProfile
metadata: {name: quota}
spec:
  type: quota
  cpu: {perMpps: 3}   # measured with: coco profile quota
---
apiVersion: coco-sfc.io/v1alpha1
kind: ServiceChain
metadata: {name: metered}
spec:
  throughput: 10kpps
  image: coco-quota:dev
  elements:
    - {name: quota, profile: quota, config: {maxBytes: 1000000}}
  ingress: {generator: {flows: 16}}
  egress: {sink: {}}
