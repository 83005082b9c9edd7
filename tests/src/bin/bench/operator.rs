//! Rows `operator` and `operator-change`: its memory with many Communities, and how soon it acts.

use std::time::{Duration, Instant};

use lofleet_tests::cluster::{Cluster, OPERATOR_NAMESPACE, community, eventually, list};
use serde_json::json;

use crate::row::Row;

const COMMUNITIES: usize = 200;
const CHANGES: usize = 10;
/// Before each change. Together they reach into the operator's regular rounds.
const PAUSE: Duration = Duration::from_secs(5);
const ALLOWED_MIB: f64 = 64.0;
const ALLOWED_MILLIS: f64 = 2000.0;

pub(crate) fn operator() -> Option<[Row; 2]> {
    let cluster = Cluster::start()?;
    cluster.forbid_pods("town");
    cluster.helm_install();
    cluster
        .apply(&list((0..COMMUNITIES).map(|number| community(&format!("c{number}"), json!({})))));
    cluster.wait_until_observed("town");

    let change = |number: usize| {
        std::thread::sleep(PAUSE);
        let (name, start) = (format!("c{}", number * COMMUNITIES / CHANGES), Instant::now());
        cluster.run(&format!(
            r#"kubectl patch community {name} --type merge -p {{"spec":{{"image":"other"}}}}"#
        ));
        cluster.run(&format!(
            "kubectl wait statefulset/{name} --for \
            jsonpath={{.spec.template.spec.containers[0].image}}=other"
        ));
        start.elapsed().as_secs_f64() * 1000.0
    };
    let times = Vec::from_iter((0..CHANGES).map(change));
    eprintln!("  the changes took {times:.0?} ms");
    let worst = times.into_iter().fold(0.0, f64::max);

    let pod = cluster.get(&format!("pods -n {OPERATOR_NAMESPACE}"))["items"][0]["metadata"]["name"]
        .take();
    let read = format!(
        "kubectl exec -n {OPERATOR_NAMESPACE} {} -- busybox grep VmHWM /proc/1/status",
        pod.as_str().unwrap()
    );
    let peak = eventually("the operator's memory", || cluster.try_run(&read));
    let peak_mib = peak.split_whitespace().nth(1).unwrap().parse::<f64>().unwrap() / 1024.0;
    Some([
        Row::cost("operator", "MiB", [peak_mib, ALLOWED_MIB]),
        Row::cost("operator-change", "ms", [worst, ALLOWED_MILLIS]),
    ])
}
