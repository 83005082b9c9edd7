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

# The namespaces to watch, which must exist. The operator gets rights in those alone. If empty, all.
watchNamespaces: []

# The cluster's DNS suffix.
clusterDomain: cluster.local

# These need the Prometheus operator's resource definitions.
monitoring:
  # Scrape the operator and every broker.
  serviceMonitor: false
  # Install the alerts.
  prometheusRule: false
  # Labels by which your Prometheus selects the two.
  labels: {}
  # Where your readers find docs/runbooks.md. Alerts link to it.
  runbookUrl: docs/runbooks.md

# These apply to the operator's pods, not to brokers. One of them leads, and the others stand by.
replicas: 1
resources:
  requests: {cpu: 10m, memory: 32Mi}
  limits: {memory: 256Mi}
nodeSelector: {}
tolerations: []
