//! Why a piece of the bridge's work has failed: a [`Failure`].

use std::io;
use std::path::{Path, PathBuf};

use lofleet_api::gateway::ConfigError;
use lofleet_wire::DecodeError;

/// Of what other programs and other bridges say.
const MAX_QUOTED_CHARS: usize = 300;

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error("cannot use {path}")]
    File { path: PathBuf, source: io::Error },
    #[error("cannot run {program}; is it installed, and on the PATH?")]
    Program { program: &'static str, source: io::Error },
    #[error("{program} has failed: {said}")]
    Failed { program: &'static str, said: String },
    #[error("{0}")]
    Setup(String),
    #[error("no Radicle node answers at {0}; `rad node start` starts it")]
    NoNode(PathBuf, #[source] io::Error),
    #[error("the node says: {0}")]
    Node(String),
    #[error("{0}")]
    Link(String),
    #[error("its bridge says: {0}")]
    Refused(String),
    #[error("its bridge has sent what this version does not know")]
    Malformed(#[from] DecodeError),
    #[error("its bundle was not taken: {0}")]
    Rejected(String),
}

impl Failure {
    pub(crate) fn file<E>(path: &Path) -> impl Fn(E) -> Self
    where
        E: Into<io::Error>,
    {
        move |source| Self::File { path: path.into(), source: source.into() }
    }

    pub(crate) fn content<E>(path: &Path) -> impl Fn(E) -> Self
    where
        E: Into<Box<dyn std::error::Error + Send + Sync>>,
    {
        move |why| Self::file(path)(io::Error::other(why))
    }

    pub(crate) fn link(_: impl std::error::Error) -> Self {
        Self::Link("the stream has ended early".into())
    }

    pub(crate) fn describe(&self) -> String {
        lofleet_wire::text::describe(self)
    }
}

/// Someone else's text, as one short line.
pub(crate) fn quoted(text: &str) -> String {
    let chars = text.trim().chars().take(MAX_QUOTED_CHARS);
    chars.map(|it| if it.is_control() { ' ' } else { it }).collect()
}
