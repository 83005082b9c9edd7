//! A [`Selector`]: which ports to offer, as an admin writes it.

use std::path::PathBuf;
use std::str::FromStr;

use super::RESOURCE;
use super::ports::Usb;

const MAX_VALUE_LEN: usize = 253;

/// Written as `KEY=VALUE`s with commas between them. A port must match all that are given.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Selector {
    /// `VENDOR:PRODUCT`, in lower case.
    usb: Option<String>,
    serial: Option<String>,
    usb_path: Option<String>,
    /// A folder of the node, and a pattern for the names in it.
    pub(super) path: Option<(PathBuf, String)>,
    pub(super) resource: String,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SelectorError {
    #[error(
        "expected one or more of usb=10c4:ea60, serial=TEXT, usbPath=1-1.2 and path=/dev/NAME, \
         each once, with commas between them, and maybe resource=DOMAIN/NAME"
    )]
    Form,
    #[error("usb must be a vendor and a product of four hex digits each, as `lsusb` prints them")]
    Usb,
    #[error("usbPath must be a name in /sys/bus/usb/devices, such as 1-1.2")]
    UsbPath,
    #[error("path must start with /, and may have * and ? only in its file name")]
    Path,
    #[error("resource must be a name such as lofleet.io/rnode-roof")]
    Resource,
}

impl FromStr for Selector {
    type Err = SelectorError;

    fn from_str(text: &str) -> Result<Self, SelectorError> {
        const KEYS: [&str; 5] = ["usb", "serial", "usbPath", "path", "resource"];
        let mut values = [None; KEYS.len()];
        for part in text.split(',') {
            let (key, value) = part.split_once('=').ok_or(SelectorError::Form)?;
            let index = KEYS.iter().position(|it| it.eq_ignore_ascii_case(key.trim()));
            let (slot, value) = (&mut values[index.ok_or(SelectorError::Form)?], value.trim());
            if slot.replace(value).is_some() || !(1..=MAX_VALUE_LEN).contains(&value.len()) {
                return Err(SelectorError::Form);
            }
        }
        let [usb, serial, usb_path, path, resource] = values;
        usb.or(serial).or(usb_path).or(path).ok_or(SelectorError::Form)?;
        let is_id = |it: &str| it.len() == 4 && it.bytes().all(|c| c.is_ascii_hexdigit());
        let is_number = |it: &str| it.parse::<u8>().is_ok();
        let is_name = |it: &str| {
            it.bytes().all(|c| matches!(c, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'.'))
                && it.starts_with(char::is_alphanumeric)
                && it.ends_with(char::is_alphanumeric)
        };
        let is_pair = |text: Option<&str>, mark, check: &dyn Fn(&str, &str) -> bool| {
            text.is_none_or(|it| it.rsplit_once(mark).is_some_and(|(a, b)| check(a, b)))
        };
        if !is_pair(usb, ':', &|vendor, product| is_id(vendor) && is_id(product)) {
            return Err(SelectorError::Usb);
        }
        if !is_pair(usb_path, '-', &|bus, ports| is_number(bus) && ports.split('.').all(is_number))
        {
            return Err(SelectorError::UsbPath);
        }
        if !is_pair(path, '/', &|folder, name| {
            folder.starts_with('/') && !folder.contains(['*', '?']) && !name.is_empty()
        }) {
            return Err(SelectorError::Path);
        }
        if !is_pair(resource, '/', &|domain, name| is_name(domain) && is_name(name)) {
            return Err(SelectorError::Resource);
        }
        Ok(Self {
            usb: usb.map(str::to_ascii_lowercase),
            serial: serial.map(String::from),
            usb_path: usb_path.map(String::from),
            path: path.and_then(|it| it.rsplit_once('/')).map(|(a, b)| (a.into(), b.into())),
            resource: resource.unwrap_or(RESOURCE).into(),
        })
    }
}

impl Selector {
    /// All but the path.
    pub(super) fn allows(&self, usb: Option<&Usb>) -> bool {
        let is_met = |wanted: &Option<String>, found| wanted.is_none() || wanted.as_ref() == found;
        is_met(&self.usb, usb.map(|it| &it.identity))
            && is_met(&self.serial, usb.and_then(|it| it.serial.as_ref()))
            && is_met(&self.usb_path, usb.map(|it| &it.path))
    }
}

/// `*` stands for any bytes and `?` for one. It takes the product of the two lengths at most.
pub(super) fn fits(pattern: &str, name: &str) -> bool {
    // For each length, whether the pattern so far fits that much of the name.
    let mut fitting = Vec::from_iter((0..=name.len()).map(|length| length == 0));
    for mark in pattern.bytes() {
        let mut next = vec![mark == b'*' && fitting[0]];
        for (index, byte) in name.bytes().enumerate() {
            next.push(match mark {
                b'*' => next[index] || fitting[index + 1],
                _ => fitting[index] && (mark == b'?' || mark == byte),
            });
        }
        fitting = next;
    }
    fitting[name.len()]
}

#[test]
fn a_selector_is_read_as_typed_and_a_wrong_one_says_which_part() {
    use SelectorError::*;
    let read = str::parse::<Selector>;
    assert_eq!(read(" USB = 10C4:EA60 , usbpath=1-1.2"), read("usbPath=1-1.2,usb=10c4:ea60"));
    assert_eq!(read("serial=0001").unwrap().resource, RESOURCE);
    for (text, error) in [
        ("", Form),
        ("/dev/ttyUSB0", Form),
        ("serial=", Form),
        ("serial=1,serial=2", Form),
        ("resource=lofleet.io/all", Form),
        ("vendor=10c4", Form),
        ("usb=10c4", Usb),
        ("usb=0x10c4:0xea60", Usb),
        ("usbPath=1-1.2:1.0", UsbPath),
        ("path=ttyUSB0", Path),
        ("path=/dev/*/radio", Path),
        ("path=/dev/", Path),
        ("serial=1,resource=rnode", Resource),
    ] {
        assert_eq!(read(text), Err(error), "{text}");
    }
}

#[test]
fn a_pattern_fits_the_whole_name() {
    for (pattern, name, wanted) in [
        ("ttyUSB*", "ttyUSB", true),
        ("*CP210?*-port0", "usb-CP2102-x-port0", true),
        ("ttyUSB?", "ttyUSB10", false),
        ("ttyUSB1", "ttyUSB10", false),
        ("USB*", "ttyUSB0", false),
    ] {
        assert_eq!(fits(pattern, name), wanted, "{pattern} {name}");
    }
}
