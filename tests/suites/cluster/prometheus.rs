//! A real [`Prometheus`] that finds its targets by the pods' `prometheus.io` annotations.

use std::fs;

use lofleet_tests::Process;
use serde_json::{Value, json};

use super::kubernetes::{Cluster, eventually};

/// Loopback of the cluster's own network namespace.
const ADDRESS: &str = "127.0.0.1:9090";

pub(super) struct Prometheus<'a> {
    cluster: &'a Cluster,
    _process: Process,
}

impl<'a> Prometheus<'a> {
    pub(super) fn start(cluster: &'a Cluster) -> Self {
        let state = cluster.state();
        let pod = |label: &str| format!("__meta_kubernetes_pod_{label}");
        let config = json!({"global": {"scrape_interval": "2s"}, "scrape_configs": [{
            "job_name": "pods",
            "kubernetes_sd_configs": [{"role": "pod", "kubeconfig_file": state.join("kubeconfig")}],
            "relabel_configs": [
                {"source_labels": [pod("annotation_prometheus_io_scrape")],
                 "action": "keep", "regex": "true"},
                {"source_labels": [pod("ip"), pod("annotation_prometheus_io_port")],
                 "separator": ":", "target_label": "__address__"},
                {"source_labels": [pod("label_app_kubernetes_io_component")],
                 "target_label": "component"},
            ],
        }]});
        fs::write(state.join("prometheus.yml"), config.to_string()).unwrap();
        let process = cluster.serve(&format!(
            "prometheus --web.listen-address {ADDRESS} --config.file prometheus.yml \
             --storage.tsdb.path prometheus"
        ));
        Self { cluster, _process: process }
    }

    /// Waits until `query` returns a sample, and gives its value.
    #[track_caller]
    pub(super) fn value(&self, query: &str) -> f64 {
        let (url, form) = (format!("http://{ADDRESS}/api/v1/query"), format!("query={query}"));
        eventually(query, || {
            let words = ["curl", "-fsS", "--noproxy", "*", "--data-urlencode", &form, &url];
            let answer = self.cluster.try_words(&words, "")?;
            let parsed: Value = serde_json::from_str(&answer).unwrap();
            let samples = &parsed["data"]["result"];
            samples[0]["value"][1].as_str().map(|value| value.parse().unwrap()).ok_or(answer)
        })
    }
}
