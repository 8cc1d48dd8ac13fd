# A packet filter, intrusion detection and a flow log between two VXLAN peers.
# Set both `remote` fields to your own hosts.
apiVersion: coco-sfc.io/v1alpha1
kind: ServiceChain
metadata: {name: web}
spec:
  throughput: 25MB/s
  elements:
    - name: filter
      profile: classifier
      config:
        rules:
          - {action: drop, protocol: tcp, dstPorts: 23}
    - name: ids
      profile: analyzer
      config:
        signatures:
          - {id: 1001, text: /etc/passwd}
    - {name: alert, profile: alert, config: {action: drop}}
    - {name: flows, profile: logger}
  ingress: {vxlan: {vni: 100, remote: client.example}}
  egress: {vxlan: {vni: 200, remote: server.example}}
