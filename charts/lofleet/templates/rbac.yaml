{{- define "lofleet.rules" -}}
# The operator can delete no volume, Secret or ConfigMap, and cannot list Secrets.
rules:
  - apiGroups: [lofleet.io]
    resources: [communities, overlays, gateways]
    verbs: [get, list, watch]
  - apiGroups: [lofleet.io]
    resources: [communities/status, overlays/status, gateways/status]
    verbs: [patch]
  - apiGroups: [""]
    resources: [secrets]
    verbs: [get, create, patch]
  - apiGroups: [""]
    resources: [configmaps, persistentvolumeclaims]
    verbs: [get, list, watch, create, patch]
  - apiGroups: [""]
    resources: [pods]
    # A gateway's pod is deleted when it has lost its radio.
    verbs: [list, watch, delete]
  - apiGroups: [""]
    resources: [services]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [apps]
    resources: [deployments, statefulsets]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [batch]
    resources: [cronjobs, jobs]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [networking.k8s.io]
    resources: [ingresses, networkpolicies]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [policy]
    resources: [poddisruptionbudgets]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [gateway.networking.k8s.io]
    resources: [httproutes]
    verbs: [get, create, patch, delete]
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [create, patch]
{{- end }}

{{- define "lofleet.electionRules" -}}
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [{{ include "lofleet.name" . }}]
    verbs: [get, update]
{{- end }}

{{- define "lofleet.definitionRules" -}}
rules:
  - apiGroups: [apiextensions.k8s.io]
    resources: [customresourcedefinitions]
    resourceNames: [communities.lofleet.io, overlays.lofleet.io, gateways.lofleet.io]
    verbs: [get]
{{- end -}}

apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "lofleet.metadata" . | nindent 2 }}
{{- $grants := list (list "definitions" "" "lofleet.definitionRules") (list "election" .Release.Namespace "lofleet.electionRules") }}
{{- range .Values.watchNamespaces | default (list "") }}
{{- $grants = append $grants (list "resources" . "lofleet.rules") }}
{{- end }}
{{- range $grants }}
{{- $name := printf "%s-%s-%s" $.Release.Namespace (include "lofleet.name" $) (index . 0) }}
{{- $namespace := index . 1 }}
{{- $kind := empty $namespace | ternary "ClusterRole" "Role" }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}
metadata:
  name: {{ $name }}
  {{- with $namespace }}
  namespace: {{ quote . }}
  {{- end }}
  labels:
    {{- include "lofleet.labels" $ | nindent 4 }}
{{ include (index . 2) $ }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata:
  name: {{ $name }}
  {{- with $namespace }}
  namespace: {{ quote . }}
  {{- end }}
  labels:
    {{- include "lofleet.labels" $ | nindent 4 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: {{ $kind }}
  name: {{ $name }}
subjects:
  - kind: ServiceAccount
    name: {{ include "lofleet.name" $ }}
    namespace: {{ $.Release.Namespace | quote }}
{{- end }}
