# Puts the pods of shop.yaml behind a firewall and a flow logger. They may answer web requests and
# ask DNS, and may open no other connection.
apiVersion: coco-sfc.io/v1alpha1
kind: ServiceChain
metadata: {name: shop}
spec:
  throughput: 20MB/s
  ingress:
    pods:
      selector: {matchLabels: {app: shop}}
  elements:
    - name: wall
      profile: firewall
      config:
        default: drop
        rules:
          - {action: allow, from: egress, protocol: tcp, dstPorts: 8080}
          - {action: allow, protocol: udp, dstPorts: 53}
    - {name: flows, profile: logger, config: {idleSeconds: 2}}
