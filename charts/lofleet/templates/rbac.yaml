apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ include "lofleet.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "lofleet.labels" . | nindent 4 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ include "lofleet.name" . }}
  labels:
    {{- include "lofleet.labels" . | nindent 4 }}
# The operator can delete nothing, and can neither list nor change a Secret.
rules:
  - apiGroups: [lofleet.io]
    resources: [communities]
    verbs: [get, list, watch]
  - apiGroups: [lofleet.io]
    resources: [communities/status]
    verbs: [patch]
  - apiGroups: [apps]
    resources: [statefulsets]
    verbs: [get, list, watch, create, patch]
  - apiGroups: [""]
    resources: [services, persistentvolumeclaims]
    verbs: [get, list, watch, create, patch]
  - apiGroups: [""]
    resources: [pods]
    verbs: [get, list, watch]
  - apiGroups: [""]
    resources: [secrets]
    verbs: [get, create]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: {{ include "lofleet.name" . }}
  labels:
    {{- include "lofleet.labels" . | nindent 4 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: {{ include "lofleet.name" . }}
subjects:
  - kind: ServiceAccount
    name: {{ include "lofleet.name" . }}
    namespace: {{ .Release.Namespace | quote }}
