{{- with .Values.devicePlugin }}
{{- if .enabled }}
{{- $selectors := list }}
{{- /* Folders outside /dev hold links to ports. */}}
{{- $folders := list "/dev" }}
{{- range .ports }}
  {{- $parts := list }}
  {{- range $key, $value := . }}
    {{- $parts = append $parts (printf "%s=%s" $key $value) }}
  {{- end }}
  {{- $selectors = append $selectors (join "," $parts) }}
  {{- if and .path (not (hasPrefix "/dev/" .path)) }}
    {{- $folders = append $folders (dir .path) | uniq }}
  {{- end }}
{{- end }}
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: {{ $.Release.Name }}-device-plugin
  namespace: {{ .namespace | default $.Release.Namespace | quote }}
  labels:
    {{- include "lofleet.pluginLabels" $ | nindent 4 }}
spec:
  selector:
    matchLabels:
      {{- include "lofleet.pluginLabels" $ | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "lofleet.pluginLabels" $ | nindent 8 }}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      {{- with .priorityClassName }}
      priorityClassName: {{ quote . }}
      {{- end }}
      {{- with $.Values.image.pullSecrets }}
      imagePullSecrets:
        {{- range . }}
        - name: {{ quote . }}
        {{- end }}
      {{- end }}
      {{- with .nodeSelector }}
      nodeSelector:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- with .tolerations }}
      tolerations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      securityContext:
        # The kubelet's folder belongs to root. No capability and no device is needed.
        runAsUser: 0
        runAsGroup: 0
        seccompProfile:
          type: RuntimeDefault
        {{- with .seLinuxOptions }}
        seLinuxOptions:
          {{- toYaml . | nindent 10 }}
        {{- end }}
      containers:
        - name: device-plugin
          image: {{ include "lofleet.image" $ | quote }}
          imagePullPolicy: {{ $.Values.image.pullPolicy }}
          args: [device-plugin]
          env:
            - name: LOFLEET_HOST_ROOT
              value: /host
            {{- with $selectors }}
            - name: LOFLEET_DEVICE_PLUGIN_PORT
              value: {{ join ";" . | replace "$" "$$" | quote }}
            {{- end }}
          resources:
            {{- toYaml .resources | nindent 12 }}
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: kubelet, mountPath: /var/lib/kubelet/device-plugins}
            {{- range $index, $folder := $folders }}
            - {name: host-{{ $index }}, mountPath: {{ printf "/host%s" $folder | quote }}, readOnly: true}
            {{- end }}
      volumes:
        - name: kubelet
          hostPath: {path: {{ quote .socketDir }}, type: Directory}
        {{- range $index, $folder := $folders }}
        - name: host-{{ $index }}
          hostPath: {path: {{ quote $folder }}, type: DirectoryOrCreate}
        {{- end }}
{{- end }}
{{- end }}
