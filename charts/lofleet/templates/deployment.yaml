apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "lofleet.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "lofleet.labels" . | nindent 4 }}
spec:
  # Two operators of different versions would undo each other's work.
  replicas: 1
  strategy:
    type: Recreate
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
        {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- with .Values.tolerations }}
      tolerations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: operator
          image: {{ include "lofleet.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args: [operator]
          env:
            - name: LOFLEET_BROKER_IMAGE
              value: {{ include "lofleet.image" . | quote }}
            - name: LOFLEET_IMAGE_PULL_POLICY
              value: {{ .Values.image.pullPolicy }}
            {{- with .Values.image.pullSecrets }}
            - name: LOFLEET_IMAGE_PULL_SECRET
              value: {{ join "," . | quote }}
            {{- end }}
            - name: LOFLEET_CLUSTER_DOMAIN
              value: {{ .Values.clusterDomain | quote }}
            - name: LOFLEET_ADMIN_LISTEN
              value: 0.0.0.0:3013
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
          resources:
            {{- toYaml .Values.resources | nindent 12 }}
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
