//! Data for stdout and messages for stderr. Neither lets other people's text control the terminal.

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;

pub(crate) use lofleet_apps::rfc3339 as time;
use serde::Serialize;

use crate::Global;

/// Prints a line of data: `value` with `--json`, and `text` without.
pub(crate) fn data(global: &Global, value: &impl Serialize, text: impl Display) -> io::Result<()> {
    let line =
        if global.json { harmless(&serde_json::to_string(value)?) } else { text.to_string() };
    crate::progress::clear();
    if line.is_empty() { Ok(()) } else { writeln!(io::stdout(), "{line}") }
}

/// Prints a line for each item, or with `--json` one array.
pub(crate) fn list<T: Serialize>(
    global: &Global,
    items: &[T],
    line: impl Fn(&T) -> String,
) -> io::Result<()> {
    data(global, &items, items.iter().map(line).collect::<Vec<_>>().join("\n"))
}

/// Prints progress or advice.
pub(crate) fn note(text: impl Display) {
    crate::progress::clear();
    // With stderr closed there is nobody to tell.
    let _ = writeln!(io::stderr(), "{text}");
}

/// Text from someone else, with control and direction characters written as escapes.
pub(crate) fn printable(text: &str) -> String {
    let mut printable = String::new();
    for c in text.chars() {
        if steers_a_terminal(c) {
            printable.extend(c.escape_default());
        } else {
            printable.push(c);
        }
    }
    printable
}

fn steers_a_terminal(c: char) -> bool {
    c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// The same JSON, with the escapes that it allows and does not require.
fn harmless(json: &str) -> String {
    let mut escaped = String::with_capacity(json.len());
    for c in json.chars() {
        match steers_a_terminal(c) {
            true => escaped += &format!("\\u{:04x}", u32::from(c)),
            false => escaped.push(c),
        }
    }
    escaped
}

/// Like [`printable`], but with line breaks and tabs left as they are.
pub(crate) fn printable_lines(text: &str) -> String {
    let line = |line: &str| line.split('\t').map(printable).collect::<Vec<_>>().join("\t");
    text.split('\n').map(line).collect::<Vec<_>>().join("\n")
}

/// A failure that scripts can tell from others.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub(crate) struct Exit {
    pub(crate) code: u8,
    pub(crate) message: &'static str,
}

/// Reports an error and its causes on one line. A reader that stopped reading is no failure.
pub(crate) fn failure(error: &anyhow::Error) -> ExitCode {
    let direct = error.chain().next().and_then(|first| first.downcast_ref::<io::Error>());
    if direct.is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    let mut line = lofleet_apps::describe(error.as_ref());
    let mut causes = error.chain().filter_map(|cause| cause.downcast_ref::<io::Error>());
    if causes.any(|cause| cause.kind() == io::ErrorKind::ConnectionRefused) {
        line += "; check that it is running, and at that address";
    }
    note(printable(&format!("error: {line}")));
    error.downcast_ref().map_or(ExitCode::FAILURE, |exit: &Exit| exit.code.into())
}
