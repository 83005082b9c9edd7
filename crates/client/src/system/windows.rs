//! On Windows, a file is private by its access list, which then names this user and the system alone.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::windows::fs::{FileExt as _, OpenOptionsExt};
use std::path::Path;

use windows_permissions::constants::{SeObjectType, SecurityInformation};
use windows_permissions::utilities::current_process_sid;
use windows_permissions::wrappers::{
    ConvertSecurityDescriptorToStringSecurityDescriptor, GetNamedSecurityInfo, SetNamedSecurityInfo,
};
use windows_permissions::{LocalBox, SecurityDescriptor};

/// A folder cannot be opened without it.
pub const FILE_FLAG_BACKUP_SEMANTICS: u32 = 0x0200_0000;
const ERROR_INVALID_FUNCTION: i32 = 1;
const ERROR_ACCESS_DENIED: i32 = 5;
const ERROR_NOT_SUPPORTED: i32 = 50;

/// The methods that Unix has under this name. Here they move the file's cursor.
pub trait FileExt {
    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;
    fn write_all_at(&self, bytes: &[u8], offset: u64) -> io::Result<()>;
}

impl FileExt for File {
    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let mut done = 0;
        while done < buffer.len() {
            match self.seek_read(&mut buffer[done..], offset + done as u64)? {
                0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                count => done += count,
            }
        }
        Ok(())
    }

    fn write_all_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let mut done = 0;
        while done < bytes.len() {
            match self.seek_write(&bytes[done..], offset + done as u64)? {
                0 => return Err(io::ErrorKind::WriteZero.into()),
                count => done += count,
            }
        }
        Ok(())
    }
}

/// For writing a file that holds nothing until [`keep_private`] has followed.
pub(crate) fn for_writing() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.write(true);
    options
}

/// An empty file that is private from the start. It cannot be renamed until it is closed.
pub fn create_secret(path: &Path) -> io::Result<File> {
    // Access is checked on opening, so nobody else may have it open before its list is set.
    let file = for_writing().create(true).truncate(true).share_mode(0).open(path)?;
    keep_private(path).map(|()| file)
}

/// A folder that already holds something keeps its list, since it may serve other purposes.
pub fn make_private_folder(folder: &Path) -> io::Result<()> {
    fs::create_dir_all(folder)?;
    if fs::read_dir(folder)?.next().is_none() {
        // This fails in a folder that someone else owns, where the files' own lists must do.
        let _ = restrict(folder, "OICI");
    }
    Ok(())
}

/// A copy of a home has the list of the folder that it was copied to.
pub fn keep_private(file: &Path) -> io::Result<()> {
    restrict(file, "")
}

/// Gives `to` the entries that `from` has of its own. Unless `from` inherits none, `to` also gets those
/// of the folder that it is in now. Both paths are canonical.
pub fn copy_access(from: &Path, to: &Path) -> io::Result<()> {
    let part = SecurityInformation::Dacl;
    let descriptor = GetNamedSecurityInfo(from, SeObjectType::SE_FILE_OBJECT, part)?;
    let text = ConvertSecurityDescriptorToStringSecurityDescriptor(&descriptor, part)?;
    set_access(to, &text.to_string_lossy())
}

/// `inheritance` holds the flags by which a folder's entries pass to what is made in it.
fn restrict(path: &Path, inheritance: &str) -> io::Result<()> {
    let user = current_process_sid()?;
    let list = format!("D:P(A;{inheritance};FA;;;{})(A;{inheritance};FA;;;SY)", *user);
    // The canonical form may be longer than 260 characters.
    set_access(&path.canonicalize().unwrap_or_else(|_| path.into()), &list)
}

/// `list` is in the security descriptor definition language: `D:`, flags, and entries in brackets.
fn set_access(path: &Path, list: &str) -> io::Result<()> {
    let flags = list.split('(').next().unwrap_or_default();
    // FAT keeps no lists, and `dacl` would panic at what it gives instead.
    if !flags.starts_with("D:") || flags.contains("NO_ACCESS_CONTROL") {
        return Err(io::Error::new(io::ErrorKind::Unsupported, "there is no access list"));
    }
    let descriptor: LocalBox<SecurityDescriptor> = list.parse()?;
    let inheritance = match flags.contains('P') {
        true => SecurityInformation::ProtectedDacl,
        false => SecurityInformation::UnprotectedDacl,
    };
    let (kind, parts) = (SeObjectType::SE_FILE_OBJECT, SecurityInformation::Dacl | inheritance);
    SetNamedSecurityInfo(path, kind, parts, None, None, descriptor.dacl(), None)
}

/// Whether this is a regular file that has no other name.
pub(crate) fn is_lone_file(path: &Path) -> bool {
    let about = || File::open(path).and_then(winapi_util::file::information);
    fs::symlink_metadata(path).is_ok_and(|it| it.is_file())
        && about().is_ok_and(|it| it.number_of_links() == 1)
}

/// Its names then survive a power cut.
pub fn flush_folder(folder: &Path) -> io::Result<()> {
    let opened = for_writing().custom_flags(FILE_FLAG_BACKUP_SEMANTICS).open(folder);
    opened.and_then(|folder| folder.sync_all()).or_else(|error| match error.raw_os_error() {
        // Network shares cannot flush a folder, and it takes a right that changing its names does not.
        Some(ERROR_INVALID_FUNCTION | ERROR_NOT_SUPPORTED | ERROR_ACCESS_DENIED) => Ok(()),
        _ => Err(error),
    })
}
