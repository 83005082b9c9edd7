//! The `lofleet` program: arguments and output for every role.

mod examples;
mod lenient;
mod member;
mod output;
mod progress;
mod secrets;
#[cfg(target_os = "linux")]
mod services;
mod values;

use std::io::{IsTerminal, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use clap::builder::BoolishValueParser;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use tracing_subscriber::EnvFilter;

/// End-to-end encrypted repositories, and the brokers that store and forward them.
#[derive(Parser)]
#[command(name = "lofleet", version, max_term_width = 100)]
struct Cli {
    #[command(flatten)]
    global: Global,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Global options")]
struct Global {
    /// The folder with your keys and repositories [default: ~/.local/share/lofleet/home]
    #[arg(long, global = true, env = "LOFLEET_HOME", value_name = "DIR")]
    home: Option<PathBuf>,
    /// Print data as JSON
    #[arg(long, global = true, env = "LOFLEET_JSON", value_parser = BoolishValueParser::new())]
    json: bool,
    /// A file with your password, for commands that would ask for it
    #[arg(long, global = true, env = "LOFLEET_PASSWORD_FILE", value_name = "FILE")]
    password_file: Option<PathBuf>,
    /// What to log: error, warn, info, debug, or a filter such as lofleet_store=debug
    #[arg(long, global = true, env = "LOFLEET_LOG", default_value = "warn,lofleet=info")]
    #[arg(value_name = "FILTER", value_parser = values::log_filter)]
    log: String,
}

#[derive(Subcommand)]
enum Command {
    #[command(flatten)]
    Member(member::Command),
    /// Get the file that a link from `lofleet share` gives; it needs no account
    Fetch(member::share::FetchArgs),
    #[cfg(target_os = "linux")]
    #[command(flatten)]
    Service(services::Command),
    /// Print a script that completes commands in your shell
    Completions {
        /// Your shell
        shell: clap_complete::Shell,
    },
}

impl Global {
    fn home(&self) -> anyhow::Result<PathBuf> {
        match &self.home {
            Some(home) => Ok(home.clone()),
            None => default_folder("home").context("there is no home folder; pass --home"),
        }
    }
}

/// A folder below the user's data folder.
fn default_folder(name: &str) -> Option<PathBuf> {
    let data = std::env::var_os("XDG_DATA_HOME").map(PathBuf::from).filter(|p| p.is_absolute());
    let data = data.or_else(|| Some(std::env::home_dir()?.join(".local/share")))?;
    Some(data.join("lofleet").join(name))
}

async fn run(Cli { global, command }: Cli) -> anyhow::Result<()> {
    tracing_subscriber::fmt()
        .with_env_filter(EnvFilter::try_new(&global.log).context("--log is not a valid filter")?)
        .with_writer(std::io::stderr)
        .with_ansi(std::io::stderr().is_terminal())
        .init();
    match command {
        Command::Member(command) => member::run(command, &global).await,
        Command::Fetch(args) => member::share::fetch(args, &global).await,
        #[cfg(target_os = "linux")]
        Command::Service(command) => services::run(command, &global).await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "lofleet", &mut script);
            Ok(std::io::stdout().write_all(&script)?)
        }
    }
}

#[tokio::main]
async fn main() -> ExitCode {
    let matches = lenient::apply_to(examples::add_to(Cli::command())).get_matches();
    match run(Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit())).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => output::failure(&error),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_flag_has_a_variable_and_every_argument_has_help() {
        Cli::command().debug_assert();
        let mut commands = vec![Cli::command()];
        while let Some(command) = commands.pop() {
            for flag in command.get_arguments().filter(|arg| !arg.is_positional()) {
                let variable = flag.get_env().and_then(|name| name.to_str()).unwrap_or_default();
                assert!(variable.starts_with("LOFLEET_"), "{command} {}", flag.get_id());
            }
            for arg in command.get_arguments() {
                assert!(arg.get_help().is_some(), "{command} {}", arg.get_id());
            }
            commands.extend(command.get_subcommands().cloned());
        }
    }
}
