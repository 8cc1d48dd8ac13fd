apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "coco.name" . }}
  namespace: {{ .Release.Namespace }}
  labels: {{- include "coco.labels" . | nindent 4 }}
spec:
  # Two operators must never run at once. Packets flow while there is none.
  replicas: 1
  strategy: {type: Recreate}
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
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      {{- range $key := list "imagePullSecrets" "nodeSelector" "tolerations" "affinity" "priorityClassName" }}
      {{- with get $.Values $key }}
      {{ $key }}: {{ toJson . }}
      {{- end }}
      {{- end }}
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
            - --health-address=$(POD_IP)
          env:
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
