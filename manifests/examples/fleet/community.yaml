apiVersion: lofleet.io/v1alpha1
kind: Community
metadata:
  name: makers
spec:
  replicas: 3
  database:
    urlFrom: {name: pg-app}
  storage:
    s3:
      bucket: makers
      endpoint: https://s3.example.org
      credentialsFrom: {name: s3}
  backup:
    s3:
      bucket: makers-backups
      endpoint: https://s3.example.net
      credentialsFrom: {name: backups}
  httpRoute:
    host: makers.example.org
    parentRefs: [{name: public, namespace: gateways}]
  peers:
    service: {type: LoadBalancer}
    allow: [public]
  networkPolicy:
    metricsFrom:
      - namespaceSelector:
          matchLabels: {kubernetes.io/metadata.name: monitoring}
  resources:
    requests: {cpu: 250m, memory: 256Mi}
    limits: {memory: 1Gi}
---
apiVersion: lofleet.io/v1alpha1
kind: Overlay
metadata:
  name: notes
spec:
  secretFrom: {name: notes-overlay}
  quota: 50Gi
  peers:
    - {community: farmers, namespace: valley}
    # - {key: <the other community's status.brokerKey>, address: "peers.example.com:3014"}
