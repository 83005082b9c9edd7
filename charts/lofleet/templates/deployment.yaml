apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "lofleet.metadata" . | nindent 2 }}
spec:
  replicas: {{ .Values.replicas }}
  selector:
    matchLabels:
      {{- include "lofleet.labels" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "lofleet.labels" . | nindent 8 }}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "3013"
    spec:
      {{- include "lofleet.pod" . | nindent 6 }}
      containers:
        - name: operator
          args: [operator]
          {{- include "lofleet.container" . | nindent 10 }}
          ports:
            - name: admin
              containerPort: 3013
          startupProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 1
            failureThreshold: 60
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            timeoutSeconds: 5
