# The image of the operator, and of core pods whose chain names none.
image:
  repository: coco-sfc
  tag: ""  # the chart's appVersion
  pullPolicy: IfNotPresent
# For the operator. Core pods use those of their namespace's default service account.
imagePullSecrets: []

# The most core pods in one namespace. A ResourceQuota can allow fewer.
maxCores: 64
# The part of each core that placement leaves free.
headroom: 0.2
# The memory limit of new core pods.
coreMemoryMiB: 512
logLevel: info

scaling:
  # After a move, the cores that it touched are not scaled up again for this long.
  cooldownSeconds: 5
  # Load must stay low for this long before replicas merge and cores are given back.
  quietSeconds: 300
  # Scale by an element's profile also where it is seen to cost less.
  trustProfiles: false

prometheus:
  # Read buffers from here, and not straight from the cores. Scaling then waits for scrapes.
  url: ""

crds:
  install: true
  # Removing a CRD deletes every chain, so `helm uninstall` leaves them.
  keep: true

resources:
  requests: {cpu: 100m, memory: 192Mi}
  limits: {memory: 1Gi}
nodeSelector: {}
tolerations: []
affinity: {}
podAnnotations: {}
priorityClassName: ""
