//! The example of a Gateway with a Radicle seed, and a member whose node has no IP route to the pod.

use lofleet_api::gateway::radicle::BridgeState;
use lofleet_tests::cluster::{Cluster, eventually, repository};
use lofleet_tests::program;
use lofleet_tests::radicle::{Site, hub};
use serde_json::json;

use super::{assert_names, monitoring, patch, status};
use crate::cluster::prometheus::Prometheus;

const GATEWAY: &str = "gateway/forge";
const PROGRAMS: [&str; 4] = ["git", "rad", "radicle-node", "git-remote-rad"];

#[test]
fn the_example_seeds_a_members_repository_and_keeps_it_and_its_key() {
    let Some((mut ada, programs)) = Site::new(1).zip(PROGRAMS.map(program).into_iter().collect())
    else {
        return;
    };
    let (programs, cluster): (Vec<_>, _) = (programs, Cluster::start());
    let programs = Vec::from_iter(programs.iter().map(|it: &std::path::PathBuf| it.as_path()));
    let Some(cluster) = cluster.filter(|it| it.load_gateway_image(&programs)) else { return };
    cluster.helm_install();
    cluster.run(&format!(
        "kubectl apply -f {}",
        repository().join("manifests/examples/radicle.yaml").display()
    ));
    patch(&cluster, GATEWAY, json!({"radicle": {"seed": ["notes"]}}));
    assert_names(&cluster.wait_for_condition(GATEWAY, "Ready", "InvalidSpec"), "rad ls");
    let repo = ada.init("public");
    patch(&cluster, GATEWAY, json!({"radicle": {"seed": [repo]}}));
    cluster.wait_for_condition(GATEWAY, "Ready", "Serving");
    cluster.wait_for_condition(GATEWAY, "Seeding", "Seeding");
    let prometheus = Prometheus::start(&cluster);

    // A relay on the node is all that either side reaches.
    let mut hub = hub().unwrap();
    let service = cluster.get("service/forge-backbone")["spec"]["clusterIP"].take();
    hub.config["backbone"]["peers"] = json!([format!("{}:4242", service.as_str().unwrap())]);
    hub.namespace = Some(cluster.network([10, 78, 0, 1]));
    hub.start();
    ada.wire_to(&hub);
    ada.start_bridge();
    let exec = |line: &str| cluster.try_run(&format!("kubectl exec forge-gateway-0 -- {line}"));
    let has = |commit: String| {
        let storage = format!("/data/gateway/radicle/home/storage/{}", &repo[4..]);
        eventually("the commit", || {
            let head = exec(&format!("git --git-dir {storage} rev-parse main"))?;
            if head.trim() == commit { Ok(()) } else { Err(head) }
        });
    };
    has(ada.push(1000));
    let node = exec("rad self --did").unwrap().trim().replace("did:key:", "");
    let wanted = json!({"node": node, "repositories": 1, "bridges": [{"node": ada.id, "state": "Connected"}]});
    eventually("the status", || {
        let report = cluster.get(GATEWAY)["status"]["radicle"].take();
        if report == wanted { Ok(()) } else { Err(report.to_string()) }
    });
    assert_names(&status(&cluster, "").0, "1 repositories seeded");
    assert_names(&exec("lofleet radicle doctor").unwrap(), "is connected");
    monitoring::the_radicle_row_has_data(&prometheus);

    cluster.run("kubectl delete pod forge-gateway-0");
    has(ada.push(1000));
    eventually("the same node", || {
        let bridges = ada.status().unwrap().bridges;
        let seen = Vec::from_iter(bridges.iter().map(|it| (it.node.to_string(), it.state)));
        if seen == [(node.clone(), BridgeState::Connected)] {
            Ok(())
        } else {
            Err(format!("{seen:?}"))
        }
    });
}
