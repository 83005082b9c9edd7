//! `lofleet cluster`.

use anyhow::ensure;
use clap::builder::BoolishValueParser;
use lofleet_operator::{Health, Namespaces};

use crate::output::printable;
use crate::{Global, output};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Show the Communities, Overlays and Gateways, and what to do about any that is unhealthy
    Status {
        /// [default: that of your kubectl context]
        #[arg(short, long, env = "LOFLEET_NAMESPACE", value_name = "NAME")]
        namespace: Option<String>,
        /// Look in every namespace
        #[arg(short = 'A', long, env = "LOFLEET_ALL_NAMESPACES", value_parser = BoolishValueParser::new())]
        all_namespaces: bool,
    },
}

pub(crate) async fn run(command: Command, global: &Global) -> anyhow::Result<()> {
    let Command::Status { namespace, all_namespaces } = command;
    let namespaces = match namespace {
        _ if all_namespaces => Namespaces::All,
        Some(name) => Namespaces::One(name),
        None => Namespaces::Current,
    };
    let all = lofleet_operator::survey(namespaces).await?;
    if all.is_empty() {
        output::note(
            "There is no Community, Overlay or Gateway here; -A looks in every namespace.",
        );
    }
    let name = |it: &Health| format!("{} {}/{}", it.kind, it.namespace, it.name);
    let width = all.iter().map(|it| name(it).len()).max().unwrap_or(0);
    output::list(global, &all, |it| {
        let mut lines = vec![format!("{:width$}  {}  {}", name(it), it.state, it.summary)];
        for trouble in &it.troubles {
            lines.push(format!("  {}: {}", trouble.reason, trouble.message));
            lines.push(format!("    To do: {}", trouble.advice));
        }
        Vec::from_iter(lines.iter().map(|line| printable(line.trim_end()))).join("\n")
    })?;
    let unhealthy = all.iter().filter(|it| !it.troubles.is_empty()).count();
    ensure!(unhealthy == 0, "unhealthy: {unhealthy} of {}", all.len());
    Ok(())
}
