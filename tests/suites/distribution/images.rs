//! skopeo pulls through mirrors of a real registry.

use std::fs;

use lofleet_tests::{Broker, Proxy, http_client};

use super::peers::{IMAGE, Place, Registry, Relay, ask, get, pull};
use super::{seeding, sha256, wait_for_seeds, web_url, with_flags};

fn pull_from(broker: &Broker, reference: &str) -> Result<[String; 3], String> {
    pull(Place::Loopback, &format!("127.0.0.1:{}/{reference}", broker.port()))
}

fn fetched(broker: &Broker) -> [bool; 2] {
    let of = |source| format!("lofleet_public_fetched_bytes_total{{way=\"{source}\"");
    ["swarm", "origin"].map(|source| broker.metric(&of(source)) >= 3_000_000.0)
}

#[test]
fn an_image_comes_through_a_mirror_and_then_through_another_with_the_registry_stopped() {
    let Some(mut registry) = Registry::start(Place::Loopback) else { return };
    let Some(relay) = Relay::start(Place::Loopback) else { return };
    let (image, tagged) = (registry.push(Place::Loopback, "1"), format!("{IMAGE}:1"));
    assert_eq!(get(&format!("http://{}/v2/{IMAGE}/manifests/1", registry.address)).status, 401);
    let mirror = format!("--mirror-registry hub=http://{}", registry.address);
    let first = seeding(&relay, &mirror).start();
    assert_eq!(pull_from(&first, &tagged).unwrap(), image);
    assert_eq!(fetched(&first), [false, true]);
    image.iter().for_each(|blob| wait_for_seeds(&relay, blob, 1));

    // With the registry up, layers come from the swarm without trust.
    let near = with_flags(&format!("{mirror} {}", super::in_swarm(&relay))).start();
    assert_eq!(pull_from(&near, &format!("hub/{tagged}")).unwrap(), image);
    assert_eq!(fetched(&near), [true, false]);

    registry.process.kill();
    let stranger = seeding(&relay, &mirror).start();
    assert!(pull_from(&stranger, &tagged).unwrap_err().contains("502"));
    let key = first.admin(["blob", "key"]).ok();
    let second = seeding(&relay, &format!("{mirror} --trusted-broker {key}")).start();
    assert_eq!(pull_from(&second, &tagged).unwrap(), image);
    assert_eq!(fetched(&second), [true, false]);
    drop((first, relay));
    assert_eq!(pull_from(&second, &format!("{IMAGE}@sha256:{}", image[0])).unwrap(), image);
    assert_eq!(pull_from(&second, &tagged).unwrap(), image);
}

#[test]
fn a_moved_tag_is_followed_and_a_wrong_layer_is_never_kept() {
    let Some(registry) = Registry::start(Place::Loopback) else { return };
    let broker = with_flags(&format!("--mirror-registry http://{}", registry.address)).start();
    let (tagged, base) = (format!("{IMAGE}:1"), format!("{}/v2/{IMAGE}", web_url(&broker)));
    let old = registry.push(Place::Loopback, "1");
    assert_eq!(pull_from(&broker, &tagged).unwrap(), old);

    let new = registry.push(Place::Loopback, "1");
    let path = format!("data/docker/registry/v2/blobs/sha256/{}/{}/data", &new[2][..2], new[2]);
    let path = registry.folder.path().join(path);
    let right = fs::read(&path).unwrap();
    fs::write(&path, [&right[1..], &right[..1]].concat()).unwrap();
    get(&format!("{base}/blobs/sha256:{}", new[2])).is_refusal(502, "changed bytes");
    fs::write(&path, right).unwrap();
    assert_eq!(pull_from(&broker, &tagged).unwrap(), new);

    get(&format!("{base}/manifests/2")).is_refusal(404, "MANIFEST_UNKNOWN");
    get(&format!("{base}/manifests/1?ns=example.org")).is_refusal(404, "does not mirror");
    assert!(String::from_utf8(get(&format!("{base}/tags/list")).body).unwrap().contains("[\"1\"]"));
    ask("POST", &format!("{base}/blobs/uploads/"), &[], b"").is_refusal(405, "read-only");

    let flags = format!("--mirror-registry http://{} --public-quota 2MB", registry.address);
    let small = with_flags(&flags).start();
    assert_eq!(get(&format!("{}/v2/{IMAGE}/blobs/sha256:{}", web_url(&small), new[2])).status, 413);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_slow_layer_is_passed_on_as_it_comes() {
    let Some(registry) = Registry::start(Place::Loopback) else { return };
    let ([.., layer], proxy) =
        (registry.push(Place::Loopback, "1"), Proxy::to(registry.port).await);
    let broker = with_flags(&format!("--mirror-registry http://127.0.0.1:{}", proxy.port)).start();
    proxy.stall_after(Some(1_000_000));
    let url = format!("{}/v2/{IMAGE}/blobs/sha256:{layer}", web_url(&broker));
    let mut answer = http_client().get(url).send().await.unwrap();
    let start = answer.chunk().await.unwrap().unwrap();
    proxy.stall_after(None);
    assert_eq!(sha256(&[start, answer.bytes().await.unwrap()].concat()), layer);
}
