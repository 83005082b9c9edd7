//! A real [`Prometheus`] with the configuration that comes with the dashboards.

use std::fs;

use lofleet_tests::Process;
use serde_json::Value;

use lofleet_tests::cluster::{Cluster, eventually, repository};

/// Loopback of the cluster's own network namespace.
const ADDRESS: &str = "127.0.0.1:9090";

pub(crate) struct Prometheus<'a> {
    cluster: &'a Cluster,
    _process: Process,
}

impl<'a> Prometheus<'a> {
    pub(crate) fn start(cluster: &'a Cluster) -> Self {
        let state = cluster.state();
        let config = fs::read_to_string(repository().join("dashboards/scrape.yaml")).unwrap();
        let outside = format!("role: pod\n        kubeconfig_file: {}/kubeconfig", state.display());
        let config =
            format!("global: {{scrape_interval: 2s}}\n{}", config.replace("role: pod", &outside));
        fs::write(state.join("prometheus.yml"), config).unwrap();
        let process = cluster.serve(&format!(
            "prometheus --web.listen-address {ADDRESS} --config.file prometheus.yml \
             --storage.tsdb.path prometheus"
        ));
        Self { cluster, _process: process }
    }

    /// Waits until `query` returns a sample, and gives its value.
    #[track_caller]
    pub(crate) fn value(&self, query: &str) -> f64 {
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
