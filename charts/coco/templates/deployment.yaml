apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "coco.name" . }}
  namespace: {{ .Release.Namespace }}
  labels: {{- include "coco.labels" . | nindent 4 }}
spec:
  replicas: {{ int .Values.replicas }}
  # One more pod could take the CPU that a core needs. Packets flow while there is no operator.
  strategy: {type: RollingUpdate, rollingUpdate: {maxSurge: 0, maxUnavailable: 1}}
  selector:
    matchLabels: {{- include "coco.selector" . | nindent 6 }}
  template:
    metadata:
      labels: {{- include "coco.labels" . | nindent 8 }}
      {{- with .Values.podAnnotations }}
      annotations: {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      serviceAccountName: {{ include "coco.name" . }}
      enableServiceLinks: false
      # Process 1 ignores SIGTERM until it has a handler.
      shareProcessNamespace: true
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      {{- range $key := list "imagePullSecrets" "nodeSelector" "tolerations" "affinity" "priorityClassName" }}
      {{- with get $.Values $key }}
      {{ $key }}: {{ toJson . }}
      {{- end }}
      {{- end }}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- include "coco.selector" . | nindent 14 }}
      containers:
        - name: operator
          image: {{ include "coco.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args:
            - operator
            - --namespace={{ .Release.Namespace }}
            - --image={{ include "coco.image" . }}
            - --image-pull-policy={{ .Values.image.pullPolicy }}
            - --max-cores={{ int .Values.maxCores }}
            - --headroom={{ .Values.headroom }}
            - --core-memory={{ int .Values.coreMemoryMiB }}
            - --cooldown={{ .Values.scaling.cooldownSeconds }}
            - --quiet={{ .Values.scaling.quietSeconds }}
            {{- if .Values.scaling.trustProfiles }}
            - --trust-profiles
            {{- end }}
            {{- with .Values.prometheus.url }}
            - {{ printf "--prometheus-url=%s" . | quote }}
            {{- end }}
            - --log-level={{ .Values.logLevel }}
            - --log-format={{ .Values.logFormat }}
            {{- range .Values.watchNamespaces }}
            - --watch={{ . }}
            {{- end }}
            {{- range .Values.allowedImages }}
            - {{ printf "--allow-image=%s" . | quote }}
            {{- end }}
            {{- if (.Values.agent).enabled }}
            - --agent
            {{- end }}
            {{- if not .Values.networkPolicy.enabled }}
            - --no-network-policy
            {{- end }}
            {{- with .Values.networkPolicy.metricsFrom }}
            - {{ printf "--metrics-from=%s" (toJson .) | quote }}
            {{- end }}
            - --health-address=$(POD_IP)
            - --identity=$(POD_NAME)
          env:
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: POD_IP
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
          ports:
            - {name: health, containerPort: 8080}
          startupProbe:
            httpGet: {path: /healthz, port: health}
            periodSeconds: 1
            failureThreshold: 120
          livenessProbe:
            httpGet: {path: /healthz, port: health}
            timeoutSeconds: 10
          resources: {{- toYaml .Values.resources | nindent 12 }}
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
