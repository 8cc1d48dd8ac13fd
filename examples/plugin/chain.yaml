# In a cluster, build the Dockerfile beside this and name the image below. On this machine:
#   pip install ./examples/plugin && coco run examples/plugin/chain.yaml
apiVersion: coco-sfc.io/v1alpha1
kind: ElementProfile
metadata: {name: quota}
spec:
  type: quota
  cpu: {perMpps: 3}   # from: coco profile quota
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
