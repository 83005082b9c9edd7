//! What Unix and Windows do differently with the files of a home. `lofleet-apps` uses it too.

#[cfg_attr(unix, path = "system/unix.rs")]
#[cfg_attr(windows, path = "system/windows.rs")]
mod native;

pub use self::native::*;
