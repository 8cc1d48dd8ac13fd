# A kind cluster whose kubelets pin core pods. `make kind` uses it.
# kind applies the first node's KubeletConfiguration to every node. Every kind node also sees all
# of the host's CPUs, so a CPU is exclusive only within its node: that is why there is just one.
kind: Cluster
apiVersion: kind.x-k8s.io/v1alpha4
nodes:
  - role: control-plane
    kubeadmConfigPatches:
      - |
        kind: KubeletConfiguration
        cpuManagerPolicy: static
        cpuManagerReconcilePeriod: 5s
        reservedSystemCPUs: "0"
