apiVersion: coco-sfc.io/v1alpha1
kind: ElementProfile
metadata:
  name: large
spec:
  type: logger
  cpu:
    base: 0.95
    perMBps: 0.01
---
apiVersion: coco-sfc.io/v1alpha1
kind: ServiceChain
metadata:
  name: large
spec:
  throughput: 1MB/s
  elements:
  - name: a
    profile: large
