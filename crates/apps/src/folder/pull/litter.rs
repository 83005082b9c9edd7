//! Clears a deleted folder of what file managers leave, so that it can go.

use std::io;

use crate::disk::Kind;
use crate::files::{Name, sweep};
use crate::folder::{Round, rules};

/// They are made again when needed. An editor's swap file is not among them, since it may hold work.
const LITTER: [&str; 5] = [".DS_Store", "._.DS_Store", "Thumbs.db", "desktop.ini", ".directory"];

impl Round<'_> {
    /// Removes nothing of a folder that holds anything else.
    pub(super) fn clear_litter(&mut self, name: &Name) -> io::Result<()> {
        let folder = self.tree.open(Some(name))?;
        sweep(&folder);
        let is_litter = |part: &str| {
            let is_ignored = || name.join(part).is_ok_and(|it| self.rules.ignore(&it, false));
            let is_spare = part == rules::FILE && self.scan.copied_rules.contains(name);
            (is_spare || (LITTER.contains(&part) && is_ignored()))
                && matches!(folder.stat(part), Ok(Some(it)) if it.kind == Kind::File)
        };
        let parts = folder.list()?;
        if parts.iter().all(|part| part.to_str().is_some_and(is_litter)) {
            parts.iter().try_for_each(|part| folder.remove_file(part))?;
        }
        Ok(())
    }
}
