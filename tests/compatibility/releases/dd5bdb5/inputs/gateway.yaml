# Clients in 10.0.0.0/24 route through 10.0.0.1, and reach a service whose backends are in
# 192.0.2.0/24, on the egress side. Set both `remote`s to your own hosts.
apiVersion: coco-sfc.io/v1alpha1
kind: ServiceChain
metadata: {name: gateway}
spec:
  throughput: 400Mbps
  elements:
    - name: firewall
      profile: firewall
      config:
        default: drop
        rules:
          - {action: allow, src: 10.0.0.0/24, protocol: tcp, dstPorts: 80}
    - name: nat
      profile: nat
      config: {address: 192.0.2.1, insideAddress: 10.0.0.1}
    - name: balancer
      profile: loadbalancer
      config:
        address: 192.0.2.100
        port: 80
        backends: ["192.0.2.11:8080", "192.0.2.12:8080"]
  ingress: {vxlan: {vni: 100, remote: client.example}}
  egress: {vxlan: {vni: 200, remote: server.example}}
