# For a Prometheus without its operator. It gives the labels that the chart's ServiceMonitor does,
# which the dashboards and the alerts use.
scrape_configs:
  - job_name: lofleet
    kubernetes_sd_configs:
      - role: pod
    relabel_configs:
      - source_labels: [__meta_kubernetes_pod_label_app_kubernetes_io_name, __meta_kubernetes_pod_container_port_name]
        regex: lofleet;admin
        action: keep
      - {source_labels: [__meta_kubernetes_namespace], target_label: namespace}
      - {source_labels: [__meta_kubernetes_pod_name], target_label: pod}
      - {source_labels: [__meta_kubernetes_pod_label_app_kubernetes_io_component], target_label: component}
      - {source_labels: [__meta_kubernetes_pod_label_lofleet_io_community], target_label: community}
      - {source_labels: [__meta_kubernetes_pod_label_lofleet_io_gateway], target_label: gateway}
