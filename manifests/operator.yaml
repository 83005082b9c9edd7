# Generated from charts/lofleet; do not edit.
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: lofleet-operator
  namespace: "lofleet-system"
  labels:
    app.kubernetes.io/name: lofleet
    app.kubernetes.io/component: operator
    app.kubernetes.io/instance: "lofleet"
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: lofleet-operator
  labels:
    app.kubernetes.io/name: lofleet
    app.kubernetes.io/component: operator
    app.kubernetes.io/instance: "lofleet"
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
  name: lofleet-operator
  labels:
    app.kubernetes.io/name: lofleet
    app.kubernetes.io/component: operator
    app.kubernetes.io/instance: "lofleet"
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: lofleet-operator
subjects:
  - kind: ServiceAccount
    name: lofleet-operator
    namespace: "lofleet-system"
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: lofleet-operator
  namespace: "lofleet-system"
  labels:
    app.kubernetes.io/name: lofleet
    app.kubernetes.io/component: operator
    app.kubernetes.io/instance: "lofleet"
spec:
  # Two operators of different versions would undo each other's work.
  replicas: 1
  strategy:
    type: Recreate
  selector:
    matchLabels:
      app.kubernetes.io/name: lofleet
      app.kubernetes.io/component: operator
      app.kubernetes.io/instance: "lofleet"
  template:
    metadata:
      labels:
        app.kubernetes.io/name: lofleet
        app.kubernetes.io/component: operator
        app.kubernetes.io/instance: "lofleet"
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "3013"
    spec:
      serviceAccountName: lofleet-operator
      # A Service named `lofleet` would otherwise set LOFLEET_* variables.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: operator
          image: "lofleet:0.1.0"
          imagePullPolicy: IfNotPresent
          args: [operator]
          env:
            - name: LOFLEET_BROKER_IMAGE
              value: "lofleet:0.1.0"
            - name: LOFLEET_IMAGE_PULL_POLICY
              value: IfNotPresent
            - name: LOFLEET_CLUSTER_DOMAIN
              value: "cluster.local"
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
            limits:
              memory: 256Mi
            requests:
              cpu: 10m
              memory: 32Mi
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
