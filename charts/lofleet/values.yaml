# One image runs the operator and every broker.
image:
  repository: lofleet
  # The chart's appVersion if empty.
  tag: ""
  pullPolicy: IfNotPresent
  # Names of Secrets. They must exist in this namespace and in each Community's.
  pullSecrets: []

crds:
  # Install and upgrade the CustomResourceDefinitions with the chart. Uninstalling keeps them.
  install: true

# The cluster's DNS suffix.
clusterDomain: cluster.local

# These apply to the operator's pod, not to brokers.
resources:
  requests: {cpu: 10m, memory: 32Mi}
  limits: {memory: 256Mi}
nodeSelector: {}
tolerations: []
