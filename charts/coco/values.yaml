# The image of the operator. Core pods use it too, unless their chain names another.
image:
  repository: coco-sfc
  tag: ""  # If empty, the chart's appVersion is used.
  pullPolicy: IfNotPresent
# The operator's pull secrets. Core pods use those of their namespace's default service account.
imagePullSecrets: []

# The number of operator pods. One is the leader, and the others stand by.
replicas: 1
# The namespaces that the operator serves and has rights in. An empty list means all namespaces.
watchNamespaces: []
# Patterns for the images that chains may name, such as "example.com/cores/*".
# An empty list allows every image.
allowedImages: []

# The most CPUs that the core pods of one namespace may have. A ResourceQuota can lower this.
maxCores: 64
# The fraction of each core that placement leaves free.
headroom: 0.2
# The memory limit of a core pod, for each of its CPUs.
coreMemoryMiB: 512
logLevel: info
logFormat: text  # or json

agent:
  # Whether to run the node agent, which chains with a pods port need. It is a privileged DaemonSet.
  enabled: false
  # Whether new selected pods wait until they are attached. This needs Kubernetes 1.36 or later.
  gate: true
  # It asks for no CPU, since it is idle unless pods come or go.
  resources:
    requests: {memory: 80Mi}
    limits: {memory: 256Mi}
  nodeSelector: {}
  priorityClassName: system-node-critical

networkPolicy:
  # Whether to create NetworkPolicies for the operator and for the core pods of each namespace.
  enabled: true
  # The NetworkPolicy peers that may read metrics. An empty list allows anyone.
  metricsFrom: []

monitoring:
  # Whether to install PodMonitors and alert rules. Both need the Prometheus Operator's CRDs.
  podMonitor: false
  alerts: false
  # Whether to install the dashboard, as a ConfigMap for Grafana's sidecar.
  dashboard: false
  # How often the PodMonitors have Prometheus scrape.
  interval: 15s
  # Labels for the PodMonitors, the rules and the dashboard, so that your Prometheus selects them.
  labels: {}

scaling:
  # After a move, the cores involved are not scaled up again for this long.
  cooldownSeconds: 5
  # Load must stay low for this long before replicas merge and cores are given back.
  quietSeconds: 300
  # Whether to scale by an element's profile even when its measured cost is lower.
  trustProfiles: false

prometheus:
  # If set, the operator reads the load from this Prometheus instead of directly from the cores.
  # It then reacts only as fast as Prometheus scrapes.
  url: ""

crds:
  install: true
  # Whether `helm uninstall` leaves the CRDs in place. Removing them deletes every chain.
  keep: true

# The remaining values apply to the operator's own pod.
resources:
  requests: {cpu: 100m, memory: 192Mi}
  limits: {memory: 1Gi}
nodeSelector: {}
tolerations: []
affinity: {}
podAnnotations: {}
priorityClassName: ""
