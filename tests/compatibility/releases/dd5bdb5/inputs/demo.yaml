# A generator stands in for the network, so this needs no peers:  coco run examples/demo.yaml
# The profiles ask for more CPU than one core has, so the chain is cut once, between two cores.
apiVersion: coco-sfc.io/v1alpha1
kind: ElementProfile
metadata: {name: paper-classifier}
spec:
  type: classifier
  cpu: {base: 0.00048, perMBps: 0.0042}
---
apiVersion: coco-sfc.io/v1alpha1
kind: ElementProfile
metadata: {name: deep-analyzer}
spec:
  type: analyzer
  cpu: {perMBps: 0.005}
---
apiVersion: coco-sfc.io/v1alpha1
kind: ServiceChain
metadata: {name: demo}
spec:
  throughput: 100MB/s
  elements:
    - name: filter
      profile: paper-classifier
      config:
        rules:
          - {action: drop, src: 198.18.0.0/28}   # 16 of the generator's 1,024 flows
    - {name: flows, profile: logger}
    - name: ids
      profile: deep-analyzer
      config:
        signatures:
          - {id: 1001, text: /etc/passwd}
    - {name: alert, profile: alert, config: {action: drop}}
  ingress: {generator: {flows: 1024}}
  egress: {sink: {}}
