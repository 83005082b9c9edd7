//! Two emulated [`Radios`] on the node, the plugin that offers them, and what befalls both.

use std::fs;
use std::path::PathBuf;

use lofleet_tests::cluster::{Cluster, OPERATOR_NAMESPACE, eventually};
use lofleet_tests::{Process, binary};
use rustix::process::Signal;
use serde_json::Value;

use super::{BARN, ROOF, wait_for};

const PLUGIN: &str = "-n kube-system daemonset/lofleet-device-plugin";
const POD: &str = "pod/roof-gateway-0";

pub(super) struct Radios<'a> {
    cluster: &'a Cluster,
    folder: PathBuf,
    emulator: Process,
}

impl<'a> Radios<'a> {
    pub(super) fn start(cluster: &'a Cluster) -> Self {
        let folder = cluster.state().join("radios");
        fs::create_dir(&folder).unwrap();
        let line = format!("{} gateway emulate-radio radios/a radios/b", binary().display());
        Self { cluster, folder, emulator: cluster.serve(&line) }
    }

    pub(super) fn install_plugin(&self) {
        self.cluster.run(&format!(
            "helm upgrade lofleet charts/lofleet -n {OPERATOR_NAMESPACE} --wait --set \
             devicePlugin.enabled=true,devicePlugin.namespace=kube-system --set \
             devicePlugin.ports[0].path={}/chosen-*",
            self.folder.display()
        ));
    }

    /// Gives a radio a second name, which the plugin's pattern matches.
    pub(super) fn offer(&self, name: &str) {
        std::os::unix::fs::symlink(name, self.folder.join(format!("chosen-{name}"))).unwrap();
    }

    pub(super) fn unplugging_shows_and_replugging_heals(&self) {
        let (cluster, before) = (self.cluster, self.pod_uid());
        for name in ["a", "b"] {
            fs::remove_file(self.folder.join(name)).unwrap();
        }
        // That reason lasts only until the pod is replaced, but its Event stays.
        self.wait_for_event("RadioLost");
        for gateway in [ROOF, BARN] {
            wait_for(cluster, gateway, "WaitingForRadio");
        }
        self.emulator.signal(Signal::HUP);
        for gateway in [ROOF, BARN] {
            wait_for(cluster, gateway, "Serving");
        }
        assert_ne!(self.pod_uid(), before);
    }

    pub(super) fn a_restart_of_the_kubelet_or_the_node_heals(&self) {
        let cluster = self.cluster;
        let registrations = || {
            let log = cluster.try_run(&format!("kubectl logs {PLUGIN}"));
            log.map(|it| it.matches("registered with the kubelet").count())
        };
        let (count, before) = (registrations().unwrap(), self.pod_uid());
        cluster.restart("kubelet");
        eventually("the plugin to register again", || {
            (registrations()? > count).then_some(()).ok_or("it has not".into())
        });
        assert_eq!(self.pod_uid(), before);
        cluster.run(&format!("kubectl delete {POD}"));
        self.wait_for_a_ready_pod_after(&before);

        // The kubelet admits the pod before the plugin runs, and so refuses it for good.
        let before = self.pod_uid();
        cluster.restart("node");
        self.wait_for_event("UnexpectedAdmissionError");
        self.wait_for_a_ready_pod_after(&before);
        for gateway in [ROOF, BARN] {
            wait_for(cluster, gateway, "Serving");
        }
        assert_eq!(
            cluster.run("kubectl get pods -A -o name --field-selector status.phase=Failed"),
            ""
        );
    }

    fn pod_uid(&self) -> Value {
        self.cluster.get(POD)["metadata"]["uid"].take()
    }

    fn wait_for_a_ready_pod_after(&self, uid: &Value) {
        eventually("a new pod to be ready", || {
            let pod = self.cluster.try_run(&format!("kubectl get -o json {POD}"))?;
            let pod: Value = serde_json::from_str(&pod).unwrap();
            let is_ready = pod["status"]["containerStatuses"][0]["ready"] == true;
            (is_ready && pod["metadata"]["uid"] != *uid)
                .then_some(())
                .ok_or(pod["status"].to_string())
        });
    }

    fn wait_for_event(&self, reason: &str) {
        eventually(reason, || {
            let events = self.cluster.get(&format!("events --field-selector reason={reason}"));
            events["items"].get(0).map(drop).ok_or("there is no such Event".into())
        });
    }
}
