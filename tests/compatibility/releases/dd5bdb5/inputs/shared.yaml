# The paper's first topology: two chains that end in the same two elements.
#   coco plan examples/shared.yaml --model paper --cores 2
apiVersion: coco-sfc.io/v1alpha1
kind: ElementProfile
metadata: {name: paper-classifier}
spec:
  type: classifier
  cpu: {base: 0.00048, perMBps: 0.0042}
---
apiVersion: coco-sfc.io/v1alpha1
kind: ServiceChain
metadata: {name: one}
spec:
  throughput: 60MB/s
  elements:
    - {name: e1, profile: paper-classifier}
    - {name: e2, profile: paper-classifier}
    - {name: e5, profile: paper-classifier, shared: true}
    - {name: e6, profile: paper-classifier, shared: true}
---
apiVersion: coco-sfc.io/v1alpha1
kind: ServiceChain
metadata: {name: two}
spec:
  throughput: 20MB/s
  elements:
    - {name: e3, profile: paper-classifier}
    - {name: e4, profile: paper-classifier}
    - {name: e5, profile: paper-classifier, shared: true}
    - {name: e6, profile: paper-classifier, shared: true}
