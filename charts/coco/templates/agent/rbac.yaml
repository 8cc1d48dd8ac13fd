{{- if (.Values.agent).enabled }}
{{- $name := include "coco.agent.name" . }}
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace }}
  labels: {{- include "coco.agent.labels" . | nindent 4 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $name }}
  labels: {{- include "coco.agent.labels" . | nindent 4 }}
rules:
  - apiGroups: [coco-sfc.io]
    resources: [attachmentsets]
    verbs: [list, watch]
  - apiGroups: [coco-sfc.io]
    resources: [attachmentsets/status]
    verbs: [patch]
  # When it is stopped, it looks whether it is being restarted or uninstalled.
  - apiGroups: [apps]
    resources: [daemonsets]
    resourceNames: [{{ $name }}]
    verbs: [get]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: {{ $name }}
  labels: {{- include "coco.agent.labels" . | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: {{ $name }}}
subjects:
  - {kind: ServiceAccount, name: {{ $name }}, namespace: {{ .Release.Namespace }}}
{{- end }}
