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
  name: lofleet-system-lofleet-operator-definitions
  labels:
    app.kubernetes.io/name: lofleet
    app.kubernetes.io/component: operator
    app.kubernetes.io/instance: "lofleet"
rules:
  - apiGroups: [apiextensions.k8s.io]
    resources: [customresourcedefinitions]
    resourceNames: [communities.lofleet.io, overlays.lofleet.io, gateways.lofleet.io]
    verbs: [get]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: lofleet-system-lofleet-operator-resources
  labels:
    app.kubernetes.io/name: lofleet
    app.kubernetes.io/component: operator
    app.kubernetes.io/instance: "lofleet"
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
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: lofleet-system-lofleet-operator-definitions
  labels:
    app.kubernetes.io/name: lofleet
    app.kubernetes.io/component: operator
    app.kubernetes.io/instance: "lofleet"
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: lofleet-system-lofleet-operator-definitions
subjects:
  - kind: ServiceAccount
    name: lofleet-operator
    namespace: "lofleet-system"
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: lofleet-system-lofleet-operator-resources
  labels:
    app.kubernetes.io/name: lofleet
    app.kubernetes.io/component: operator
    app.kubernetes.io/instance: "lofleet"
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: lofleet-system-lofleet-operator-resources
subjects:
  - kind: ServiceAccount
    name: lofleet-operator
    namespace: "lofleet-system"
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: lofleet-system-lofleet-operator-election
  namespace: "lofleet-system"
  labels:
    app.kubernetes.io/name: lofleet
    app.kubernetes.io/component: operator
    app.kubernetes.io/instance: "lofleet"
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [lofleet-operator]
    verbs: [get, update]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: lofleet-system-lofleet-operator-election
  namespace: "lofleet-system"
  labels:
    app.kubernetes.io/name: lofleet
    app.kubernetes.io/component: operator
    app.kubernetes.io/instance: "lofleet"
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: lofleet-system-lofleet-operator-election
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
  replicas: 1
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
          args: [operator]
          image: "lofleet:0.1.0"
          imagePullPolicy: IfNotPresent
          env:
            - name: LOFLEET_BROKER_IMAGE
              value: "lofleet:0.1.0"
            - name: LOFLEET_GATEWAY_IMAGE
              value: "lofleet-gateway:0.1.0"
            - name: LOFLEET_IMAGE_PULL_POLICY
              value: IfNotPresent
            - name: LOFLEET_CLUSTER_DOMAIN
              value: "cluster.local"
            - name: LOFLEET_OWN_NAMESPACE
              valueFrom:
                fieldRef: {fieldPath: metadata.namespace}
            - name: LOFLEET_LEASE
              value: lofleet-operator
            - name: LOFLEET_OPERATOR_ADMIN_LISTEN
              value: 0.0.0.0:3013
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
