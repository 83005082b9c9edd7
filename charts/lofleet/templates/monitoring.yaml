{{- if .Values.monitoring.serviceMonitor }}
apiVersion: v1
kind: Service
metadata:
  {{- include "lofleet.metadata" . | nindent 2 }}
spec:
  clusterIP: None
  selector:
    {{- include "lofleet.labels" . | nindent 4 }}
  ports:
    - {name: admin, port: 3013, targetPort: admin}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- include "lofleet.metadata" . | nindent 2 }}
    {{- range $name, $value := .Values.monitoring.labels }}
    {{ quote $name }}: {{ quote $value }}
    {{- end }}
spec:
  namespaceSelector:
    {{- if .Values.watchNamespaces }}
    matchNames: {{ append .Values.watchNamespaces .Release.Namespace | uniq | toJson }}
    {{- else }}
    any: true
    {{- end }}
  selector:
    matchLabels:
      app.kubernetes.io/name: lofleet
  endpoints:
    - port: admin
      relabelings:
        - {sourceLabels: [__meta_kubernetes_pod_label_app_kubernetes_io_component], targetLabel: component}
        - {sourceLabels: [__meta_kubernetes_pod_label_lofleet_io_community], targetLabel: community}
        - {sourceLabels: [__meta_kubernetes_pod_label_lofleet_io_gateway], targetLabel: gateway}
        - {targetLabel: job, replacement: lofleet}
{{- end }}
{{- if .Values.monitoring.prometheusRule }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "lofleet.metadata" . | nindent 2 }}
    {{- range $name, $value := .Values.monitoring.labels }}
    {{ quote $name }}: {{ quote $value }}
    {{- end }}
spec:
  {{- .Files.Get "alerts.yaml" | replace "docs/runbooks.md" .Values.monitoring.runbookUrl | nindent 2 }}
{{- end }}
