//! Finds a [`Node`]'s serial ports, by reading folders, links and sysfs.
//!
//! Only a tty with hardware behind it, or a pty, is ever a [`Port`], whatever a pattern matches.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Component, Path, PathBuf};
use std::{fmt, fs};

use lofleet_wire::Digest;

use super::selector::{Selector, fits};

/// In one folder.
const MAX_ENTRIES: usize = 16 * 1024;
/// For one resource.
const MAX_PORTS: usize = 64;
/// On the way to one port, as in Linux.
const MAX_LINKS: usize = 40;
/// The kubelet's limit.
const MAX_ID_LEN: usize = 63;

/// By their ids.
pub(super) type Ports = BTreeMap<String, Port>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Port {
    /// On the node, with no link in it.
    pub(super) path: String,
    pub(super) usb: Option<Usb>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Usb {
    /// `VENDOR:PRODUCT`.
    pub(super) identity: String,
    pub(super) serial: Option<String>,
    /// The bus and the sockets that lead to it, such as `1-1.2`.
    pub(super) path: String,
    /// Which of the device's ports this is: its interface, and its number there.
    channel: String,
}

pub(super) struct Node {
    pub(super) root: PathBuf,
    pub(super) sysfs: PathBuf,
}

#[derive(Default)]
pub(super) struct Scan {
    /// By resource.
    pub(super) offered: BTreeMap<String, Ports>,
    /// The other USB ports, so that an admin can see what there is to choose.
    pub(super) passed_over: Vec<Port>,
}

impl Port {
    pub(super) fn is_pty(&self) -> bool {
        self.path.strip_prefix("/dev/pts/").is_some_and(|it| it.parse::<u32>().is_ok())
    }

    /// A USB port is known by where it is plugged in. Many boards share one serial number, and an id
    /// that changed when a twin came would let the kubelet hand out one port twice.
    fn id(&self) -> String {
        let id = match &self.usb {
            Some(usb) => format!("usb-{}", usb.channel),
            None => self.path.trim_start_matches('/').replace('/', "-"),
        };
        match id.len() <= MAX_ID_LEN {
            true => id,
            false => Digest::of(id.as_bytes()).to_string()[..MAX_ID_LEN].into(),
        }
    }
}

/// As a selector that matches it.
impl fmt::Display for Port {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(Usb { identity, serial, path, .. }) = &self.usb {
            write!(f, "usb={identity},")?;
            serial.iter().try_for_each(|serial| write!(f, "serial={},", serial.escape_debug()))?;
            write!(f, "usbPath={path},")?;
        }
        write!(f, "path={}", self.path)
    }
}

impl Node {
    pub(super) fn scan(&self, selectors: &[Selector]) -> Scan {
        let ttys = names_in(&self.sysfs.join("class/tty")).into_iter();
        let usb = ttys.filter_map(|name| self.port(&Path::new("/dev").join(name)));
        let usb = Vec::from_iter(usb.filter(|port| port.usb.is_some()));
        let (mut scan, mut taken) = (Scan::default(), BTreeSet::new());
        for selector in selectors {
            let candidates = match &selector.path {
                Some((folder, pattern)) => self.ports_in(folder, pattern),
                None => usb.clone(),
            };
            let offered = scan.offered.entry(selector.resource.clone()).or_default();
            for port in candidates.into_iter().filter(|it| selector.allows(it.usb.as_ref())) {
                if offered.len() < MAX_PORTS && taken.insert(port.path.clone()) {
                    offered.insert(port.id(), port);
                }
            }
        }
        scan.passed_over = usb.into_iter().filter(|it| !taken.contains(&it.path)).collect();
        scan
    }

    fn ports_in(&self, folder: &Path, pattern: &str) -> Vec<Port> {
        let names = self.resolve(folder).map(|it| names_in(&self.seen(&it))).unwrap_or_default();
        let fitting = names.iter().filter(|name| fits(pattern, name));
        fitting.filter_map(|name| self.port(&folder.join(name))).collect()
    }

    fn port(&self, path: &Path) -> Option<Port> {
        let mut port = Port { path: self.resolve(path)?.to_str()?.into(), usb: None };
        if !port.is_pty() {
            let name = port.path.strip_prefix("/dev/").filter(|name| !name.contains('/'))?;
            let hardware = self.sysfs.join("class/tty").join(name).join("device");
            port.usb = usb_above(&fs::canonicalize(hardware).ok()?);
        }
        Some(port)
    }

    /// Follows links as the node would, whose `/` is not ours. `None` if nothing is there.
    fn resolve(&self, path: &Path) -> Option<PathBuf> {
        let (mut done, mut rest, mut links) = (PathBuf::from("/"), path.to_owned(), 0);
        loop {
            let mut parts = rest.components();
            let Some(part) = parts.next() else { return Some(done) };
            let mut after = parts.as_path().to_owned();
            match part {
                Component::CurDir => {}
                Component::ParentDir => _ = done.pop(),
                _ => done.push(part),
            }
            if done.parent().is_some() && fs::symlink_metadata(self.seen(&done)).ok()?.is_symlink()
            {
                links = Some(links + 1).filter(|count| *count <= MAX_LINKS)?;
                after = fs::read_link(self.seen(&done)).ok()?.join(after);
                done.pop();
            }
            rest = after;
        }
    }

    fn seen(&self, path: &Path) -> PathBuf {
        self.root.join(path.strip_prefix("/").unwrap_or(path))
    }
}

/// `hardware` is a USB interface for a `ttyACM`, and a port below one for a `ttyUSB`.
fn usb_above(hardware: &Path) -> Option<Usb> {
    let read = |folder: &Path, name: &str| {
        Some(String::from_utf8_lossy(&fs::read(folder.join(name)).ok()?).trim().to_owned())
    };
    let interface = hardware.ancestors().take(2).find(|it| it.join("bInterfaceNumber").exists())?;
    let (device, number) = (interface.parent()?, read(hardware, "port_number"));
    Some(Usb {
        identity: format!("{}:{}", read(device, "idVendor")?, read(device, "idProduct")?),
        serial: read(device, "serial"),
        path: device.file_name()?.to_str()?.into(),
        channel: format!("{}-{}", interface.file_name()?.to_str()?, number.unwrap_or("0".into())),
    })
}

fn names_in(folder: &Path) -> BTreeSet<String> {
    let entries = fs::read_dir(folder).into_iter().flatten().take(MAX_ENTRIES);
    entries.filter_map(|entry| entry.ok()?.file_name().into_string().ok()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Plain files stand in for device nodes.
    struct Fake(tempfile::TempDir);

    impl Fake {
        fn new() -> Self {
            let fake = Self(tempfile::tempdir().unwrap());
            fake.plug("ttyUSB0", "1-1.2", "10c4:ea60", "0001");
            fake.plug("ttyACM0", "1-2", "303a:1001", "F4:12");
            for file in ["dev/sda", "dev/tty1", "dev/ttyAMA0", "dev/pts/3", "dev/pts/ptmx"] {
                fake.write(file, "");
            }
            fake.write("sys/class/tty/tty1/dev", "4:1");
            fake.write("sys/devices/uart/uevent", "");
            fake.link("sys/class/tty/ttyAMA0/device", "../../../devices/uart");
            fake
        }

        fn place(&self, path: &str) -> PathBuf {
            let path = self.0.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            let _ = fs::remove_file(&path);
            path
        }

        fn write(&self, path: &str, text: &str) {
            fs::write(self.place(path), format!("{text}\n")).unwrap();
        }

        fn link(&self, path: &str, target: &str) {
            std::os::unix::fs::symlink(target, self.place(path)).unwrap();
        }

        fn plug(&self, tty: &str, path: &str, identity: &str, serial: &str) {
            let device = format!("devices/usb1/{path}");
            let mut hardware = format!("{device}/{path}:1.0");
            self.write(&format!("sys/{device}/idVendor"), &identity[..4]);
            self.write(&format!("sys/{device}/idProduct"), &identity[5..]);
            self.write(&format!("sys/{device}/serial"), serial);
            self.write(&format!("sys/{hardware}/bInterfaceNumber"), "00");
            if tty.starts_with("ttyUSB") {
                hardware = format!("{hardware}/{tty}");
                self.write(&format!("sys/{hardware}/port_number"), "0");
            }
            self.link(&format!("sys/class/tty/{tty}/device"), &format!("../../../{hardware}"));
            self.write(&format!("dev/{tty}"), "");
        }

        fn scan(&self, selectors: &str) -> Scan {
            let selectors = selectors.split_terminator(';').map(|it| it.parse().unwrap());
            let node = Node { root: self.0.path().into(), sysfs: self.0.path().join("sys") };
            node.scan(&Vec::from_iter(selectors))
        }

        fn offered(&self, selectors: &str) -> Vec<String> {
            let all = self.scan(selectors).offered.into_values().flatten();
            all.map(|(id, port)| format!("{id} {}", port.path)).collect()
        }
    }

    const BRIDGE: &str = "usb-1-1.2:1.0-0 /dev/ttyUSB0";
    const NATIVE: &str = "usb-1-2:1.0-0 /dev/ttyACM0";

    #[test]
    fn nothing_is_offered_unless_chosen_and_what_is_passed_over_reads_as_a_selector() {
        let fake = Fake::new();
        let Scan { offered, passed_over } = fake.scan("");
        assert!(offered.is_empty());
        let described = Vec::from_iter(passed_over.iter().map(Port::to_string));
        assert_eq!(described[1], "usb=10c4:ea60,serial=0001,usbPath=1-1.2,path=/dev/ttyUSB0");
        assert_eq!(fake.offered(&described.join(";")), [BRIDGE, NATIVE]);
    }

    #[test]
    fn a_usb_identity_leads_to_its_tty_and_every_part_must_match() {
        let fake = Fake::new();
        for selector in ["usb=10C4:EA60", "serial=0001", "usbPath=1-1.2", "path=/dev/ttyUSB*"] {
            assert_eq!(fake.offered(selector), [BRIDGE], "{selector}");
        }
        assert_eq!(fake.offered("usb=303a:1001,serial=F4:12"), [NATIVE]);
        for selector in ["usb=303a:1001,serial=0001", "usbPath=1-1", "serial=1,path=/dev/tty*"] {
            assert!(fake.offered(selector).is_empty(), "{selector}");
        }
    }

    #[test]
    fn twins_are_told_apart_by_their_sockets_and_the_first_keeps_its_id() {
        let fake = Fake::new();
        fake.plug("ttyUSB1", "1-1.3", "10c4:ea60", "0001");
        let twin = "usb-1-1.3:1.0-0 /dev/ttyUSB1";
        assert_eq!(fake.offered("serial=0001"), [BRIDGE, twin]);
        assert_eq!(fake.offered("serial=0001,usbPath=1-1.3"), [twin]);
    }

    #[test]
    fn an_unplugged_port_goes_and_may_come_back_under_another_name() {
        let fake = Fake::new();
        fake.place("dev/ttyUSB0");
        assert!(fake.offered("serial=0001").is_empty());
        fake.plug("ttyUSB7", "1-1.2", "10c4:ea60", "0001");
        assert_eq!(fake.offered("serial=0001"), ["usb-1-1.2:1.0-0 /dev/ttyUSB7"]);
    }

    #[test]
    fn links_are_followed_within_the_node_and_only_serial_ports_are_offered() {
        let fake = Fake::new();
        fake.link("dev/serial/by-id/usb-Heltec", "../../ttyUSB0");
        fake.link("var/run", "/run");
        for (name, target) in
            [("a", "/dev/pts/3"), ("gone", "/dev/pts/4"), ("disk", "/dev/sda"), ("loop", "loop")]
        {
            fake.link(&format!("run/radios/{name}"), target);
        }
        assert_eq!(fake.offered("path=/dev/serial/by-id/*Heltec"), [BRIDGE]);
        for selector in ["path=/var/run/radios/*", "path=/dev/pts/*"] {
            assert_eq!(fake.offered(selector), ["dev-pts-3 /dev/pts/3"]);
        }
        assert_eq!(fake.offered("path=/dev/*"), ["dev-ttyAMA0 /dev/ttyAMA0", BRIDGE, NATIVE]);
    }

    #[test]
    fn a_port_that_two_selectors_match_is_offered_once_under_the_first_ones_resource() {
        let offered = Fake::new().scan("serial=0001,resource=a.org/b;path=/dev/tty???0").offered;
        let counts = Vec::from_iter(offered.iter().map(|(name, ports)| (&**name, ports.len())));
        assert_eq!(counts, [("a.org/b", 1), ("lofleet.io/rnode", 2)]);
    }
}
