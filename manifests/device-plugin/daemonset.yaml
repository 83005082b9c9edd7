# Generated from charts/lofleet; do not edit.
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: lofleet-device-plugin
  namespace: "kube-system"
  labels:
    app.kubernetes.io/name: lofleet
    app.kubernetes.io/component: device-plugin
    app.kubernetes.io/instance: "lofleet"
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: lofleet
      app.kubernetes.io/component: device-plugin
      app.kubernetes.io/instance: "lofleet"
  template:
    metadata:
      labels:
        app.kubernetes.io/name: lofleet
        app.kubernetes.io/component: device-plugin
        app.kubernetes.io/instance: "lofleet"
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      priorityClassName: "system-node-critical"
      securityContext:
        # The kubelet's folder belongs to root. No capability and no device is needed.
        runAsUser: 0
        runAsGroup: 0
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: device-plugin
          image: "lofleet:0.1.0"
          imagePullPolicy: IfNotPresent
          args: [device-plugin]
          env:
            - name: LOFLEET_HOST_ROOT
              value: /host
          resources:
            limits:
              memory: 128Mi
            requests:
              cpu: 5m
              memory: 16Mi
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: kubelet, mountPath: /var/lib/kubelet/device-plugins}
            - {name: host-0, mountPath: "/host/dev", readOnly: true}
      volumes:
        - name: kubelet
          hostPath: {path: "/var/lib/kubelet/device-plugins", type: Directory}
        - name: host-0
          hostPath: {path: "/dev", type: DirectoryOrCreate}
