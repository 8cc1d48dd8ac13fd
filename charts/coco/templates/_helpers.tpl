{{- define "coco.name" -}}
{{ printf "%s-operator" .Release.Name | trunc 63 | trimSuffix "-" }}
{{- end }}

{{- define "coco.selector" -}}
app.kubernetes.io/name: coco-sfc
app.kubernetes.io/component: operator
app.kubernetes.io/instance: {{ .Release.Name }}
{{- end }}

{{- define "coco.labels" -}}
{{ include "coco.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{- define "coco.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{- define "coco.agent.name" -}}
{{ printf "%s-agent" .Release.Name | trunc 63 | trimSuffix "-" }}
{{- end }}

{{- define "coco.agent.selector" -}}
{{ include "coco.selector" . | replace "component: operator" "component: agent" }}
{{- end }}

{{- define "coco.agent.labels" -}}
{{ include "coco.labels" . | replace "component: operator" "component: agent" }}
{{- end }}
