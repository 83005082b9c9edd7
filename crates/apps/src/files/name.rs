//! A [`Name`]: a path within a repository, which cannot lead out of a folder that it is joined to.

use std::fmt;
use std::str::FromStr;

/// What common file systems allow.
pub(crate) const MAX_PART_BYTES: usize = 255;
const MAX_NAME_BYTES: usize = 4096;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NameError {
    #[error("a name is a relative path such as notes/today.txt, with no empty, `.` or `..` part")]
    NotPlain,
    #[error("a name has at most {MAX_NAME_BYTES} bytes, and {MAX_PART_BYTES} in each part")]
    TooLong,
    #[error("a name must be UTF-8, with no NUL character")]
    NotText,
}

/// Parts joined by `/`, compared byte for byte.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name(String);

impl Name {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub(crate) fn join(&self, part: &str) -> Result<Self, NameError> {
        format!("{self}/{part}").parse()
    }

    /// A part within `folder`, or else at the top.
    pub(crate) fn below(folder: Option<&Self>, part: &str) -> Result<Self, NameError> {
        folder.map_or_else(|| part.parse(), |folder| folder.join(part))
    }

    pub(crate) fn parent(&self) -> Option<Self> {
        self.0.rsplit_once('/').map(|(parent, _)| Self(parent.into()))
    }

    pub fn last_part(&self) -> &str {
        self.0.rsplit('/').next().unwrap_or_default()
    }

    /// The folders that hold it, outermost first.
    pub(crate) fn ancestors(&self) -> impl Iterator<Item = Self> {
        self.0.match_indices('/').map(|(end, _)| Self(self.0[..end].into()))
    }

    /// Those, and then itself.
    pub(crate) fn path(&self) -> impl Iterator<Item = Self> {
        self.ancestors().chain([self.clone()])
    }

    /// The rest of this name, if it lies within `folder`.
    pub(crate) fn within(&self, folder: &Self) -> Option<Self> {
        Some(Self(self.0.strip_prefix(&folder.0)?.strip_prefix('/')?.into()))
    }

    pub(crate) fn is_at_or_within(&self, folder: &Self) -> bool {
        self.0.strip_prefix(&folder.0).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
    }

    /// What it is called once `old`, which is or holds it, is called `new`. `None` if that is too long.
    pub(crate) fn moved(&self, old: &Self, new: &Self) -> Option<Self> {
        let rest = self.0.strip_prefix(&old.0).filter(|_| self.is_at_or_within(old))?;
        format!("{new}{rest}").parse().ok()
    }

    /// The old and new names of the folders whose renaming would give this name the name `new`.
    pub(crate) fn renamed_folders(&self, new: &Self) -> impl Iterator<Item = (Self, Self)> + use<> {
        let parents = |(old, new): &(Self, Self)| {
            let pair = (old.parent()?, new.parent()?);
            (old.last_part() == new.last_part() && pair.0 != pair.1).then_some(pair)
        };
        std::iter::successors(Some((self.clone(), new.clone())), parents).skip(1)
    }

    /// The range that holds exactly the names within this folder, since `0` follows `/`.
    pub(crate) fn descendants(&self) -> std::ops::Range<Self> {
        Self(format!("{self}/"))..Self(format!("{self}0"))
    }
}

impl FromStr for Name {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        if text.contains('\0') {
            Err(NameError::NotText)
        } else if text.split('/').any(|part| matches!(part, "" | "." | "..")) {
            Err(NameError::NotPlain)
        } else if text.len() > MAX_NAME_BYTES || text.split('/').any(|p| p.len() > MAX_PART_BYTES) {
            Err(NameError::TooLong)
        } else {
            Ok(Self(text.into()))
        }
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_plain_relative_paths_are_names() {
        for text in ["", "/etc/passwd", "..", "a/../b", "./a", "a//b", "a/"] {
            assert_eq!(text.parse::<Name>(), Err(NameError::NotPlain), "{text}");
        }
        assert_eq!("a\0".parse::<Name>(), Err(NameError::NotText));
        assert_eq!("é".repeat(128).parse::<Name>(), Err(NameError::TooLong));
        assert_eq!("..a/é b/...".parse::<Name>().unwrap().last_part(), "...");
    }

    #[test]
    fn a_folder_holds_no_name_that_merely_starts_like_it() {
        let folder: Name = "a".parse().unwrap();
        for (text, is_within) in [("a/b", true), ("a", false), ("a b", false), ("a0", false)] {
            let name: Name = text.parse().unwrap();
            assert_eq!(folder.descendants().contains(&name), is_within, "{text}");
            assert_eq!(name.within(&folder).is_some(), is_within, "{text}");
        }
    }
}
