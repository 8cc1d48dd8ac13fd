# A gateway made of a firewall, a NAT and a load balancer, with a client and a server to try it:
#
#   kubectl exec gateway-client -- curl -s http://192.0.2.100
#   kubectl logs gateway-server    # The request came from 192.0.2.1.
#
# What the client sends to 192.0.2.0/24 leaves by the chain's egress port. The backends of the
# virtual address 192.0.2.100 are on that network.
apiVersion: coco-sfc.io/v1alpha1
kind: ServiceChain
metadata: {name: gateway}
spec:
  throughput: 200Mbps
  elements:
    - name: firewall
      profile: firewall
      config:
        default: drop
        rules:
          - {action: allow, protocol: tcp, dstPorts: 80}
    - name: nat
      profile: nat
      config: {address: 192.0.2.1}
    - name: balancer
      profile: loadbalancer
      config:
        address: 192.0.2.100
        port: 80
        backends: ["192.0.2.11:8080", "192.0.2.12:8080"]
  ingress:
    pods:
      selector: {matchLabels: {app: gateway-client}}
      peers: [192.0.2.0/24]
  egress: {vxlan: {vni: 200, remote: gateway-server}}
---
apiVersion: v1
kind: Pod
metadata: {name: gateway-client, labels: {app: gateway-client}}
spec:
  terminationGracePeriodSeconds: 1
  containers:
    - name: client
      image: curlimages/curl:8.16.0
      command: [sleep, infinity]
      securityContext:
        runAsNonRoot: true
        runAsUser: 101
        allowPrivilegeEscalation: false
        capabilities: {drop: [ALL]}
        seccompProfile: {type: RuntimeDefault}
---
# This pod stands in for hosts outside the cluster. It makes its own VXLAN device, so unlike the
# client it needs NET_ADMIN, and a namespace with the Pod Security level `privileged`.
apiVersion: v1
kind: Pod
metadata: {name: gateway-server, labels: {app: gateway-server}}
spec:
  initContainers:
    - name: vxlan
      image: nicolaka/netshoot:v0.14
      securityContext: {runAsUser: 0, capabilities: {add: [NET_ADMIN]}}
      command:
        - sh
        - -ec
        - |
          until found=$(getent hosts gateway-egress); do sleep 1; done
          ip link add vx0 mtu 1450 type vxlan id 200 remote "${found%% *}" dstport 4789 nolearning
          ip addr add 192.0.2.11/24 dev vx0
          ip addr add 192.0.2.12/24 dev vx0
          ip link set vx0 up
  containers:
    - name: web
      image: nginxinc/nginx-unprivileged:1.28
---
# It gives the server a name for the egress port's `remote`.
apiVersion: v1
kind: Service
metadata: {name: gateway-server}
spec:
  selector: {app: gateway-server}
  ports: [{protocol: UDP, port: 4789}]
