apiVersion: v1
kind: Pod
metadata:
  name: {{ include "lofleet.name" . }}-test
  namespace: {{ .Release.Namespace | quote }}
  annotations:
    helm.sh/hook: test
    helm.sh/hook-delete-policy: before-hook-creation
spec:
  restartPolicy: Never
  {{- include "lofleet.pod" . | nindent 2 }}
  containers:
    - name: check
      args: [operator, --check]
      {{- include "lofleet.container" . | nindent 6 }}
