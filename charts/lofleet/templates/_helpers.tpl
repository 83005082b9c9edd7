{{- define "lofleet.name" -}}
{{ .Release.Name }}-operator
{{- end }}

{{- define "lofleet.image" -}}
{{ required "image.repository must name an image" .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{- /* Also the Deployment's selector, which can never change. */}}
{{- define "lofleet.labels" -}}
app.kubernetes.io/name: lofleet
app.kubernetes.io/component: operator
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}
