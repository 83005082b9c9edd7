//! A Community's spec turns on each kind of public data.

use std::fs;

use lofleet_tests::User;
use lofleet_tests::cluster::{Cluster, community, eventually};
use serde_json::json;

use super::{assert_names, patch};
use crate::cluster::member::Member;
use crate::distribution::peers::{IMAGE, Origin, Place, Registry, Relay, frames, make_film, pull};
use crate::distribution::publisher::{Publisher, data_hash};

/// Runs the program on the node.
fn on_node(cluster: &Cluster, user: &User, line: &str) -> Result<String, String> {
    let (program, home) = (lofleet_tests::binary(), user.home());
    cluster.try_run(&format!("{} --home {} {line}", program.display(), home.display()))
}

#[test]
fn a_spec_turns_on_blobs_releases_seeding_images_and_video() {
    let Some(cluster) = Cluster::start() else { return };
    let (node, publisher) = (Place::Node(&cluster), Publisher::new());
    let (release, Publisher { user, channel }) = (publisher.release(1), &publisher);
    let film = user.path("film.mp4");
    let (Some(relay), Some(origin), Some(registry), Some(())) = (
        Relay::start(node),
        Origin::start(node, &release),
        Registry::start(node),
        make_film(&film),
    ) else {
        return;
    };
    cluster.helm_install();
    cluster.apply(&community("makers", json!({})));
    let (ada, image) = (Member::start(&cluster, "ada"), registry.push(node, "1"));
    cluster.wait_for("makers", "Serving");
    let put = "echo public >note.txt; lofleet blob put note.txt --server http://makers:3012";
    eventually("the Service", || match ada.try_sh(put) {
        Err(error) if error.contains("serves no public data") => Ok(()),
        other => Err(format!("{other:?}")),
    });

    patch(&cluster, "community/makers", json!({"distribution": {"blossomUploaders": ["nobody"]}}));
    assert_names(&cluster.wait_for("makers", "InvalidSpec"), "distribution.blossomUploaders[0]");
    let author = user.run(["blob", "key"]).ok();
    let distribution = json!({
        "blossomUploaders": [ada.sh("lofleet blob key"), author],
        "releases": [{"channel": channel, "url": origin.url}],
        "registries": [{"name": "hub", "url": format!("http://{}", registry.address)}],
        "videoPublishers": [author],
        "nostrRelays": [relay.url],
        "quota": "100Mi",
        "retention": "1d",
    });
    patch(&cluster, "community/makers", json!({"distribution": distribution}));
    cluster.wait_for("makers", "Serving");
    let key = cluster.run("kubectl exec makers-0 -- lofleet admin blob key");
    assert_eq!(cluster.get("community/makers")["status"]["nostrKey"], key.trim());

    let url = eventually("an upload", || ada.try_sh(put));
    ada.sh(&format!("lofleet blob get {url} -o got; cmp got note.txt"));
    let fetch = format!("lofleet release fetch {channel} app --url http://makers:3012");
    eventually("the release", || ada.try_sh(&fetch));
    drop(origin);
    let (hash, swarm) =
        (data_hash(&release), format!("--nostr-relay {} --fetch-allow 10.0.0.0/8", relay.url));
    eventually("the seed", || ada.try_sh(&format!("lofleet blob get {hash} {swarm}")));
    ada.sh(&format!("cmp {hash} app/data"));

    let pod = cluster.get("pod/makers-0")["status"]["podIP"].take();
    let address = format!("{}:3012", pod.as_str().unwrap());
    assert_eq!(pull(node, &format!("{address}/{IMAGE}:1")).unwrap(), image);

    let server = format!("--server http://{address}");
    let id = on_node(&cluster, user, &format!("video publish {} --copy {server}", film.display()));
    let player = user.path("player");
    fs::write(&player, "#!/bin/sh\nexec ffmpeg -v error -i \"$1\" -c copy \"$0.ts\"\n").unwrap();
    fs::set_permissions(&player, std::os::unix::fs::PermissionsExt::from_mode(0o755)).unwrap();
    let play = format!("video play {} {server} --player {}", id.unwrap().trim(), player.display());
    on_node(&cluster, user, &play).unwrap();
    let [played, original] = [player.with_extension("ts"), film]
        .map(|path| frames(Place::Loopback, &format!("-i {}", path.display())).unwrap());
    assert_eq!(played, original);
}
