//! What holds for every argument: an empty variable is an unset one, and a path may start with `~`,
//! which shells leave alone after `=` and in service files.

use std::any::TypeId;
use std::env;
use std::path::PathBuf;

use clap::builder::{PathBufValueParser, TypedValueParser};
use clap::{Arg, Command};

pub(crate) fn apply_to(command: Command) -> Command {
    command.mut_args(adapt).mut_subcommands(apply_to)
}

fn adapt(mut arg: Arg) -> Arg {
    if arg.get_env().and_then(env::var_os).is_some_and(|value| value.is_empty()) {
        arg = arg.env(None);
    }
    if arg.get_value_parser().type_id() == TypeId::of::<PathBuf>() {
        arg = arg.value_parser(PathBufValueParser::new().map(from_home));
    }
    arg
}

pub(crate) fn from_home(path: PathBuf) -> PathBuf {
    match path.strip_prefix("~").ok().zip(env::home_dir()) {
        // A slash at the end says that it is a folder.
        Some((rest, home)) if path.to_string_lossy().ends_with('/') => home.join(rest).join(""),
        Some((rest, home)) => home.join(rest),
        None => path,
    }
}
