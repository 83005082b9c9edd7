//! Where a repository's names lie below one folder: the [`Tree`].
//!
//! A file system may refuse a part, or take it for another that differs in case or Unicode form. The
//! part then gets its adapted spelling. Nothing is assumed of the file system; it is asked.

use std::collections::{HashMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::sync::Arc;

use super::native::is_unusable;
use super::{Audience, Folder, Permissions, adapted};
use crate::files::Name;

pub(crate) struct Tree {
    pub(crate) top: Arc<Folder>,
    /// Names are mostly visited in order.
    last: Option<(Name, Arc<Folder>)>,
    /// The last part of each name whose spelling is known.
    pub(crate) spellings: HashMap<Name, String>,
    listings: HashMap<Option<Name>, HashSet<OsString>>,
    /// The names that this value has adapted.
    pub(crate) adapted: Vec<(Name, String)>,
    /// The permissions of folders that are to be made in the place of others.
    pub(crate) models: HashMap<Name, Permissions>,
    /// Whether [`Self::barrier`] does the flushing.
    is_wholesale: bool,
}

impl Tree {
    pub(crate) fn new(top: Folder) -> Self {
        let (last, spellings, listings, adapted, models, is_wholesale) = Default::default();
        Self { top: Arc::new(top), last, spellings, listings, adapted, models, is_wholesale }
    }

    /// What a name's last part is on disk, as far as is known.
    pub(crate) fn part(&self, name: &Name) -> String {
        self.spellings.get(name).cloned().unwrap_or_else(|| name.last_part().into())
    }

    /// Opens a folder that is there, or else the top.
    pub(crate) fn open(&mut self, name: Option<&Name>) -> io::Result<Arc<Folder>> {
        self.descend(name, |tree, folder, name| folder.child(&tree.part(name)))
    }

    /// The same, but it makes what is absent.
    pub(crate) fn make(&mut self, name: Option<&Name>) -> io::Result<Arc<Folder>> {
        self.descend(name, |tree, folder, name| {
            let model = tree.models.get(name).cloned();
            let (is_new, part) = tree.place(folder, name, |part| match &model {
                Some(model) => folder.make_child_like(part, model),
                None => folder.make_child(part, Audience::Usual),
            })?;
            if is_new {
                tree.flush_folder(folder)?;
            }
            tree.spellings.insert(name.clone(), part.clone());
            folder.child(&part)
        })
    }

    /// After a folder was removed or renamed.
    pub(crate) fn forget(&mut self, name: &Name) {
        self.last = None;
        self.spellings.remove(name);
        self.listings.remove(&name.parent());
    }

    /// The spelling under which `name` is, or would be, in `folder`, which is its parent.
    pub(crate) fn spell(&mut self, folder: &Folder, name: &Name) -> io::Result<String> {
        let part = name.last_part();
        if let Some(known) = self.spellings.get(name) {
            return Ok(known.clone());
        }
        match folder.stat(part) {
            Err(error) if is_unusable(&error) => return Ok(adapted(part)),
            Err(error) => return Err(error),
            Ok(None) => return Ok(part.into()),
            Ok(Some(_)) => {}
        }
        let listed = self.listings.entry(name.parent()).or_default();
        if !listed.contains(OsStr::new(part)) {
            *listed = folder.list()?.into_iter().collect();
        }
        Ok(if listed.contains(OsStr::new(part)) { part.into() } else { adapted(part) })
    }

    /// Has `make` put something under a spelling that works, and gives that too.
    pub(crate) fn place<T>(
        &mut self,
        folder: &Folder,
        name: &Name,
        make: impl Fn(&str) -> io::Result<T>,
    ) -> io::Result<(T, String)> {
        let mut part = self.spell(folder, name)?;
        let made = match make(&part) {
            Err(error) if is_unusable(&error) => {
                part = adapted(name.last_part());
                make(&part)?
            }
            made => made?,
        };
        if part != name.last_part() && self.spellings.insert(name.clone(), part.clone()).is_none() {
            self.adapted.push((name.clone(), part.clone()));
        }
        Ok((made, part))
    }

    /// Flushing a whole file system is quicker than flushing many files, and on these it is as sure.
    pub(crate) fn expect_many_writes(&mut self, are_many: bool) {
        self.is_wholesale = are_many && self.can_flush_wholesale();
    }

    #[cfg(target_os = "linux")]
    fn can_flush_wholesale(&self) -> bool {
        const EXT4_XFS_BTRFS: [u32; 3] = [0xef53, 0x5846_5342, 0x9123_683e];
        rustix::fs::fstatfs(&self.top.0)
            .is_ok_and(|it| EXT4_XFS_BTRFS.contains(&(it.f_type as u32)))
    }

    /// Only Linux has `syncfs`.
    #[cfg(not(target_os = "linux"))]
    fn can_flush_wholesale(&self) -> bool {
        false
    }

    /// The file survives a power cut once [`Self::barrier`] has followed.
    pub(crate) fn flush(&self, file: &File) -> io::Result<()> {
        match if self.is_wholesale { Ok(()) } else { super::flush(file) } {
            // Some file systems cannot flush at all.
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => Ok(()),
            flushed => flushed,
        }
    }

    /// The same, for the names in a folder.
    pub(crate) fn flush_folder(&self, folder: &Folder) -> io::Result<()> {
        if self.is_wholesale { Ok(()) } else { folder.flush() }
    }

    pub(crate) fn barrier(&self) -> io::Result<()> {
        #[cfg(target_os = "linux")]
        if self.is_wholesale {
            rustix::fs::syncfs(&self.top.0)?;
        }
        Ok(())
    }

    fn descend(
        &mut self,
        name: Option<&Name>,
        step: impl Fn(&mut Self, &Folder, &Name) -> io::Result<Folder>,
    ) -> io::Result<Arc<Folder>> {
        let mut folder = self.top.clone();
        let Some(name) = name else {
            // Windows would not let a folder at the top be removed or renamed while it is open.
            self.last = None;
            return Ok(folder);
        };
        if let Some((_, last)) = self.last.as_ref().filter(|(last, _)| last == name) {
            return Ok(last.clone());
        }
        for next in name.path() {
            folder = Arc::new(step(self, &folder, &next)?);
        }
        self.last = Some((name.clone(), folder.clone()));
        Ok(folder)
    }
}
