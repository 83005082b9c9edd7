# One image runs the operator, the device plugin and every broker.
image:
  repository: lofleet
  # The chart's appVersion if empty.
  tag: ""
  pullPolicy: IfNotPresent
  # Names of Secrets. They must exist in this namespace and in each Community's or Gateway's.
  pullSecrets: []

# Gateways have their own, with Python and Reticulum. It is pulled as the other is.
gatewayImage:
  repository: lofleet-gateway
  # The chart's appVersion if empty.
  tag: ""

# Hands radios to Gateways. One without a radio does not need it.
devicePlugin:
  enabled: false
  # The serial ports to offer. Each entry has one or more of usb, serial, usbPath and path, and a port
  # must match them all. The plugin's log lists the USB ports that there are. For example:
  #   - {usb: "10c4:ea60", usbPath: "1-1.2"}
  #   - {path: /dev/serial/by-id/usb-RAKwireless*, resource: lofleet.io/rnode-roof}
  ports: []
  # It mounts folders of the node, so its namespace must allow the `privileged` Pod Security level.
  # The release's if empty.
  namespace: ""
  socketDir: /var/lib/kubelet/device-plugins
  priorityClassName: system-node-critical
  seLinuxOptions: {}
  resources:
    requests: {cpu: 5m, memory: 16Mi}
    limits: {memory: 128Mi}
  nodeSelector: {}
  tolerations: []

crds:
  # Install and upgrade the CustomResourceDefinitions with the chart. Uninstalling keeps them.
  install: true

# The namespaces to watch, which must exist. The operator gets rights in those alone. If empty, all.
watchNamespaces: []

# The cluster's DNS suffix.
clusterDomain: cluster.local

# These need the Prometheus operator's resource definitions.
monitoring:
  # Scrape the operator and every broker and gateway.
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
