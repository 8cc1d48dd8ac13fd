{{- if (.Values.agent).enabled }}
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: {{ include "coco.agent.name" . }}
  namespace: {{ .Release.Namespace }}
  labels: {{- include "coco.agent.labels" . | nindent 4 }}
spec:
  # Packets flow while there is no agent, so many may be replaced at once.
  updateStrategy: {type: RollingUpdate, rollingUpdate: {maxUnavailable: 25%}}
  selector:
    matchLabels: {{- include "coco.agent.selector" . | nindent 6 }}
  template:
    metadata:
      labels: {{- include "coco.agent.labels" . | nindent 8 }}
    spec:
      serviceAccountName: {{ include "coco.agent.name" . }}
      enableServiceLinks: false
      # It finds a pod's network namespace through the pod's processes.
      hostPID: true
      nodeSelector: {{ merge (dict "kubernetes.io/os" "linux") (.Values.agent.nodeSelector | default dict) | toJson }}
      # A selected pod may run on any node.
      tolerations: [{operator: Exists}]
      {{- with .Values.agent.priorityClassName }}
      priorityClassName: {{ quote . }}
      {{- end }}
      {{- with .Values.imagePullSecrets }}
      imagePullSecrets: {{ toJson . }}
      {{- end }}
      containers:
        - name: agent
          image: {{ include "coco.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          command: [python, -m, coco.agent]
          args:
            - --node=$(NODE_NAME)
            - --namespace={{ .Release.Namespace }}
            - --daemon-set={{ include "coco.agent.name" . }}
            - --log-level={{ .Values.logLevel }}
            - --log-format={{ .Values.logFormat }}
          env:
            - name: NODE_NAME
              valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
          resources: {{ .Values.agent.resources | default dict | toJson }}
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            runAsUser: 0
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            seccompProfile: {type: RuntimeDefault}
            # The runtimes' default profile forbids opening the namespace of some other processes.
            appArmorProfile: {type: Unconfined}
            capabilities:
              drop: [ALL]
              # To open a pod's network namespace, to enter it, and to change it.
              add: [SYS_PTRACE, SYS_ADMIN, NET_ADMIN]
{{- end }}
