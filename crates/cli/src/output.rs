//! Data for stdout and messages for stderr. Neither lets other people's text control the terminal.

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::Serialize;

use crate::Global;

/// Prints a line of data: `value` with `--json`, and `text` without.
pub(crate) fn data(global: &Global, value: &impl Serialize, text: impl Display) -> io::Result<()> {
    let line = if global.json { serde_json::to_string(value)? } else { text.to_string() };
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
    // With stderr closed there is nobody to tell.
    let _ = writeln!(io::stderr(), "{text}");
}

/// Text from someone else, with control and direction characters written as escapes.
pub(crate) fn printable(text: &str) -> String {
    let mut printable = String::new();
    for c in text.chars() {
        if c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}') {
            printable.extend(c.escape_default());
        } else {
            printable.push(c);
        }
    }
    printable
}

/// The same, but with line breaks and tabs left as they are.
pub(crate) fn printable_lines(text: &str) -> String {
    let line = |line: &str| line.split('\t').map(printable).collect::<Vec<_>>().join("\t");
    text.split('\n').map(line).collect::<Vec<_>>().join("\n")
}

/// RFC 3339, which ends with the year 9999.
pub(crate) fn time(time: SystemTime) -> String {
    let last = UNIX_EPOCH + Duration::from_secs(253_402_300_799);
    humantime::format_rfc3339_seconds(time.clamp(UNIX_EPOCH, last)).to_string()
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
    let mut line = String::from("error");
    for cause in error.chain().map(ToString::to_string) {
        // Some libraries repeat their cause in their own message.
        if !line.ends_with(&cause) {
            line = format!("{line}: {cause}");
        }
    }
    note(printable(&line));
    error.downcast_ref().map_or(ExitCode::FAILURE, |exit: &Exit| exit.code.into())
}

#[test]
fn the_latest_expiry_can_be_printed() {
    assert_eq!(time(lofleet_wire::Timestamp(u32::MAX).to_time()), "9999-12-31T23:59:59Z");
}
