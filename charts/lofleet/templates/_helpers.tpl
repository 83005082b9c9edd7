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

{{- define "lofleet.pluginLabels" -}}
app.kubernetes.io/name: lofleet
app.kubernetes.io/component: device-plugin
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "lofleet.metadata" -}}
name: {{ include "lofleet.name" . }}
namespace: {{ .Release.Namespace | quote }}
labels:
  {{- include "lofleet.labels" . | nindent 2 }}
{{- end }}

{{- /* What the operator's pod and the test's have in common. */}}
{{- define "lofleet.pod" -}}
serviceAccountName: {{ include "lofleet.name" . }}
# A Service named `lofleet` would otherwise set LOFLEET_* variables.
enableServiceLinks: false
{{- with .Values.image.pullSecrets }}
imagePullSecrets:
  {{- range . }}
  - name: {{ quote . }}
  {{- end }}
{{- end }}
{{- with .Values.nodeSelector }}
nodeSelector:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- with .Values.tolerations }}
tolerations:
  {{- toYaml . | nindent 2 }}
{{- end }}
securityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  seccompProfile:
    type: RuntimeDefault
{{- end }}

{{- define "lofleet.container" -}}
image: {{ include "lofleet.image" . | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
env:
  - name: LOFLEET_BROKER_IMAGE
    value: {{ include "lofleet.image" . | quote }}
  - name: LOFLEET_GATEWAY_IMAGE
    value: "{{ .Values.gatewayImage.repository }}:{{ .Values.gatewayImage.tag | default .Chart.AppVersion }}"
  - name: LOFLEET_IMAGE_PULL_POLICY
    value: {{ .Values.image.pullPolicy }}
  {{- with .Values.image.pullSecrets }}
  - name: LOFLEET_IMAGE_PULL_SECRET
    value: {{ join "," . | quote }}
  {{- end }}
  - name: LOFLEET_CLUSTER_DOMAIN
    value: {{ .Values.clusterDomain | quote }}
  {{- with .Values.watchNamespaces }}
  - name: LOFLEET_WATCH_NAMESPACE
    value: {{ join "," . | quote }}
  {{- end }}
  - name: LOFLEET_OWN_NAMESPACE
    valueFrom:
      fieldRef: {fieldPath: metadata.namespace}
  - name: LOFLEET_LEASE
    value: {{ include "lofleet.name" . }}
  - name: LOFLEET_OPERATOR_ADMIN_LISTEN
    value: 0.0.0.0:3013
resources:
  {{- toYaml .Values.resources | nindent 2 }}
terminationMessagePolicy: FallbackToLogsOnError
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]
{{- end }}
