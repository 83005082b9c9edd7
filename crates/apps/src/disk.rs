//! Reads and writes below a [`Folder`] and nowhere else.
//!
//! Each step is taken from an open folder and refuses links, so no name and no link that lies there,
//! or appears meanwhile, leads outside. A [`Tree`] finds the places of a repository's names.

mod holes;
#[cfg_attr(unix, path = "disk/unix.rs")]
#[cfg_attr(windows, path = "disk/windows.rs")]
mod native;
mod spelling;
mod tree;

use std::io;

pub(crate) use self::holes::append;
pub(crate) use self::native::{
    Folder, Permissions, flush, flush_data, is_executable, modified_unix_nanos,
};
pub(crate) use self::spelling::{ADAPTED_MARK, adapted, as_some_list_it, is_allowed, marked};
pub(crate) use self::tree::Tree;

/// What a file is opened for.
#[derive(Clone, Copy)]
pub(crate) enum Access {
    Read,
    Update,
    /// One that it makes is on Unix its owner's alone.
    UpdateOrMake,
}

/// Who may look into a new folder.
#[derive(Clone, Copy)]
pub(crate) enum Audience {
    Owner,
    Usual,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    File,
    Folder,
    /// On Windows, also a junction or a mounted volume.
    Link,
    Other,
}

/// Equal for all names of one file or folder.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Identity {
    pub(crate) device: u64,
    pub(crate) inode: u64,
}

pub(crate) struct Stat {
    pub(crate) kind: Kind,
    pub(crate) identity: Identity,
    pub(crate) bytes: u64,
    pub(crate) modified_unix_nanos: i64,
    /// On Windows, when it was made.
    pub(crate) changed_unix_nanos: i64,
    pub(crate) is_executable: bool,
}

pub(crate) fn in_the_way(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::AlreadyExists, format!("{what} is in the way"))
}
