apiVersion: coco-sfc.io/v1alpha1
kind: ServiceChain
metadata:
  name: rate
spec:
  throughput: '5'
  elements:
  - name: a
    profile: logger
---
apiVersion: coco-sfc.io/v1alpha1
kind: ServiceChain
metadata:
  name: config
spec:
  throughput: 1MB/s
  elements:
  - name: a
    profile: nat
    config:
      prots: 1
---
apiVersion: coco-sfc.io/v1alpha1
kind: ServiceChain
metadata:
  name: profile
spec:
  throughput: 1MB/s
  elements:
  - name: a
    profile: missing
