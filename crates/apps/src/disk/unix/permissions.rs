//! Who may use a file or a folder on Unix: its [`Permissions`], which pass to what takes its place.
//!
//! Whatever cannot be passed on narrows the mode, so that nobody gains access.

use std::fs::File;
use std::io;

use rustix::fs::{self, Gid, Mode, RawMode, Uid, XattrFlags};
use rustix::io::Errno;

/// Linux's bound on a list of attributes, and on each value.
const MAX_ATTRIBUTE_BYTES: usize = 64 * 1024;
/// Access lists, in the order in which they are set. The first is a folder's, for what is made in it.
const LISTS: [&[u8]; 3] =
    [b"system.posix_acl_default", b"system.posix_acl_access", b"system.nfs4_acl"];
/// These vouch for the old content, so a write would drop them too.
const OF_CONTENT: [&[u8]; 3] = [b"security.capability", b"security.ima", b"security.evm"];
const GROUP: RawMode = 0o070;
const OTHERS: RawMode = 0o007;

type Attributes = Vec<(Vec<u8>, Vec<u8>)>;

#[derive(Clone)]
pub(crate) struct Permissions {
    mode: RawMode,
    owner: Uid,
    group: Gid,
    attributes: Attributes,
}

impl Permissions {
    /// `file` is `None` if it cannot be opened. It may then have any access list.
    pub(super) fn of(stat: &fs::Stat, file: Option<&File>) -> Self {
        let attributes = file.and_then(|file| attributes(file).ok());
        let hidden = if attributes.is_some() { 0 } else { GROUP | OTHERS };
        Self {
            mode: stat.st_mode & 0o7777 & !hidden,
            owner: Uid::from_raw(stat.st_uid),
            group: Gid::from_raw(stat.st_gid),
            attributes: attributes.unwrap_or_default(),
        }
    }

    /// Takes away what another file does not allow.
    pub(crate) fn narrow_to(&mut self, other: &Self) {
        self.mode &= other.mode | !(GROUP | OTHERS);
        if !self.has_group_of(other) {
            self.mode &= !GROUP | (other.mode & OTHERS) << 3;
        }
    }

    /// Whether others cannot enter this folder.
    pub(crate) fn is_private(&self) -> bool {
        self.mode & 0o001 == 0
    }

    /// Whether others cannot read this file.
    pub(crate) fn is_secret(&self) -> bool {
        self.mode & 0o004 == 0
    }

    /// Takes away the access of those who could not enter a folder that held it.
    pub(crate) fn confine_to(&mut self, folder: &Self) {
        if folder.is_private() {
            let admits_group = folder.mode & 0o010 != 0 && self.has_group_of(folder);
            self.mode &= !if admits_group { OTHERS } else { GROUP | OTHERS };
        }
    }

    /// For the file that they were read from, once they have been narrowed.
    pub(crate) fn restrict(&self, file: &File) -> io::Result<()> {
        let now = fs::fstat(file)?.st_mode & 0o7777;
        if now != self.mode {
            Ok(fs::fchmod(file, Mode::from_raw_mode(self.mode))?)
        } else {
            Ok(())
        }
    }

    /// `file` is new, and its owner's alone.
    pub(super) fn give_to_file(&self, file: &File, is_executable: bool) {
        self.give(file, file_mode(self.mode, is_executable).as_raw_mode());
    }

    /// The same. Its owner must be able to fill it.
    pub(super) fn give_to_folder(&self, folder: &File) {
        self.give(folder, self.mode | 0o700);
    }

    /// Some file systems keep none of this, so a failure only narrows the mode.
    fn give(&self, file: &File, mut mode: RawMode) {
        let _ = fs::fchown(file, None, Some(self.group));
        let has_group = fs::fstat(file).is_ok_and(|it| it.st_gid == self.group.as_raw());
        if !has_group {
            let common = mode >> 3 & mode & OTHERS;
            mode = mode & !(GROUP | OTHERS) | common << 3 | common;
        }
        let set = |name: &[u8], value: &[u8]| fs::fsetxattr(file, name, value, XattrFlags::empty());
        for (name, value) in self.attributes.iter().filter(|it| !LISTS.contains(&&it.0[..])) {
            let _ = set(name, value);
        }
        // A list brings its own mode, which may be wider than a narrowed one.
        let fits =
            move |list: &[u8], value: &[u8]| has_group && (list != LISTS[1] || allows(value, mode));
        for list in LISTS {
            match self.attribute(list) {
                // It may have inherited one.
                None => drop(fs::fremovexattr(file, list)),
                Some(value) if fits(list, value) && set(list, value).is_ok() => {}
                Some(_) => mode &= !(GROUP | OTHERS),
            }
        }
        let _ = fs::fchmod(file, Mode::from_raw_mode(mode));
        let _ = fs::fchown(file, Some(self.owner), None);
    }

    fn attribute(&self, name: &[u8]) -> Option<&[u8]> {
        self.attributes.iter().find(|it| it.0 == name).map(|it| &it.1[..])
    }

    /// Whether the group's bits of both modes are about the same people.
    fn has_group_of(&self, other: &Self) -> bool {
        self.group == other.group && self.attribute(LISTS[1]) == other.attribute(LISTS[1])
    }
}

/// Whether `mode` lets the group class and others read and write wherever a POSIX access list does.
fn allows(list: &[u8], mode: RawMode) -> bool {
    const MASK_TAG: u8 = 0x10;
    const OTHERS_TAG: u8 = 0x20;
    // A header of four bytes, and then a tag, permissions and an id for each entry, little-endian.
    list.get(4..).unwrap_or_default().chunks_exact(8).all(|entry| {
        let wanted = RawMode::from(entry[2]) & 0o6;
        match entry[0] {
            MASK_TAG => wanted & !(mode >> 3) == 0,
            OTHERS_TAG => wanted & !mode == 0,
            _ => true,
        }
    })
}

fn attributes(file: &File) -> io::Result<Attributes> {
    let [mut names, mut value] = [(); 2].map(|()| vec![0u8; MAX_ATTRIBUTE_BYTES]);
    let length = match fs::flistxattr(file, &mut names[..]) {
        Err(Errno::NOTSUP | Errno::NOSYS) => 0,
        listed => listed?,
    };
    let mut all = Vec::new();
    for name in names[..length].split(|byte| *byte == 0) {
        if name.is_empty() || OF_CONTENT.contains(&name) {
            continue;
        }
        match fs::fgetxattr(file, name, &mut value[..]) {
            Ok(length) => all.push((name.to_vec(), value[..length].to_vec())),
            Err(error) if LISTS.contains(&name) => return Err(error.into()),
            Err(_) => {}
        }
    }
    Ok(all)
}

/// Whoever may read a file that becomes executable may run it.
pub(super) fn file_mode(old: RawMode, is_executable: bool) -> Mode {
    Mode::from_raw_mode(match (is_executable, old & 0o100 != 0) {
        (true, true) => old & 0o777,
        (true, false) => old & 0o666 | (old & 0o444) >> 2,
        (false, _) => old & 0o666,
    })
}
