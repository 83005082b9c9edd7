//! The example of a Gateway with an archive and its Kubo, beside a real PDS on the node.

use std::fs;

use lofleet_tests::cluster::{Cluster, eventually, repository};
use lofleet_tests::{program, wait_until};
use serde_json::{Value, json};

use super::{assert_names, monitoring, patch, secret, status};
use crate::archive::pds;
use crate::cluster::prometheus::Prometheus;

const GATEWAY: &str = "gateway/library";

/// A POST on the node.
fn post(cluster: &Cluster, url: &str, token: Option<&Value>, input: Value) -> Value {
    let bearer = token.map(|it| format!("authorization: Bearer {}", it.as_str().unwrap()));
    let mut words = vec!["curl", "-sS", "--fail-with-body", "--json", "@-", url];
    words.extend(bearer.iter().flat_map(|header| ["-H", header]));
    serde_json::from_str(&cluster.try_words(&words, &input.to_string()).unwrap()).unwrap()
}

/// Makes an admin who is allowed and has published `cid`, and gives the DID.
fn admin_with_item(cluster: &Cluster, cid: &str) -> Value {
    let call = |name: &str, token, input| {
        post(cluster, &format!("http://127.0.0.1:2583/xrpc/com.atproto.{name}"), token, input)
    };
    let wish = json!({"handle": "keeper.test", "email": "keeper@lofleet.io", "password": "keeper"});
    let session = call("server.createAccount", None, wish);
    let item =
        json!({"cid1": cid, "cid2": cid, "title": "A note", "createdAt": "2025-01-01T00:00:00Z"});
    let did = &session["did"];
    for (name, record) in [("auth.allowlist", json!({"did": did})), ("archive.item", item)] {
        let input =
            json!({"repo": did, "collection": format!("net.dmrg.{name}"), "record": record});
        call("repo.createRecord", Some(&session["accessJwt"]), input);
    }
    let place = json!({"did": did, "url": "https://10.99.0.1"});
    post(cluster, "http://127.0.0.1:2584/move", None, place);
    did.clone()
}

#[test]
fn the_example_pins_what_its_admin_allows_and_says_what_keeps_it_from_that() {
    let Some((ipfs, cluster)) = program("ipfs").zip(Cluster::start()) else { return };
    let folder = cluster.state().join("pds");
    fs::create_dir(&folder).unwrap();
    let Some(line) = pds::command_line(&folder).filter(|_| cluster.load_gateway_image(&[])) else {
        return;
    };
    let servers = cluster.serve(&line);
    cluster.load_image_of("ipfs/kubo:v0.40.1", &[&ipfs]);
    cluster.helm_install();
    let example = fs::read_to_string(repository().join("manifests/examples/archive.yaml")).unwrap();
    // This Kubo must look for no peers, and this gateway for no public directory.
    let example = example.replace("--init-profile=server", "'--init-profile=test,autoconf-off'");
    let example = example.replace("quota: 10Gi", "plcDirectory: http://10.99.0.1:2582");
    let apply = |text: &str| cluster.try_words(&["kubectl", "apply", "-f", "-"], text);
    let by_handle = apply(&example.replace(&format!("did:plc:{}", "a".repeat(24)), "keeper.test"));
    assert_names(&by_handle.unwrap_err(), "write a DID, not a handle");
    apply(&example).unwrap();
    let kubo = |line: &str, input| {
        let line = format!("kubectl exec -i kubo-0 -- ipfs --api=/ip4/127.0.0.1/tcp/5001 {line}");
        cluster.try_words(&Vec::from_iter(line.split(' ')), input)
    };
    let cid = eventually("Kubo", || kubo("add -Q --pin=false --cid-version=1", "public"));
    wait_until("the PDS runs", || servers.log().contains("ready\n"));

    let certificate = fs::read_to_string(folder.join("cert.pem")).unwrap();
    cluster.apply(&secret("roots", json!({"pem": certificate})));
    let pod = json!({
        "env": [{"name": "SSL_CERT_FILE", "value": "/roots/pem"}],
        "volumes": [{"name": "roots", "secret": {"secretName": "roots"}}],
        "volumeMounts": [{"name": "roots", "mountPath": "/roots"}],
    });
    let admin = admin_with_item(&cluster, cid.trim());
    patch(&cluster, GATEWAY, json!({"archive": {"admin": admin}, "pod": pod}));
    let wait_for = |reason| cluster.wait_for_condition(GATEWAY, "Archiving", reason);
    cluster.wait_for_condition(GATEWAY, "Ready", "Serving");
    assert_names(&wait_for("AllowlistUnavailable"), "10.99.0.1 is not within archive.allow");
    patch(&cluster, GATEWAY, json!({"archive": {"allow": ["10.99.0.0/24"]}}));
    let prometheus = Prometheus::start(&cluster);
    wait_for("Following");
    eventually("the item to be held", || match status(&cluster, "") {
        (report, true) if report.contains("1 items held") => Ok(()),
        (report, _) => Err(report),
    });
    assert_names(&kubo("pin ls", "").unwrap(), cid.trim());
    let service = cluster.get("service/library-archive")["spec"]["clusterIP"].take();
    let page = format!("curl -fsS http://{}:3017/", service.as_str().unwrap());
    assert_names(&eventually("the page", || cluster.try_run(&page)), "A note");
    monitoring::the_archives_row_has_data(&prometheus);

    cluster.run("kubectl delete statefulset kubo");
    wait_for("KuboUnavailable");
    cluster.wait_for_condition(GATEWAY, "Ready", "Serving");
    patch(&cluster, GATEWAY, json!({"archive": null}));
    cluster.wait_until_gone("services --field-selector metadata.name=library-archive");
}
