//! The examples that end each command's `--help`. They are the lines of `examples.txt`, and each goes
//! to the command that its first words name.

use clap::Command;

const EXAMPLES: &str = include_str!("examples.txt");

pub(crate) fn add_to(program: Command) -> Command {
    add_below(program, "lofleet")
}

fn add_below(command: Command, path: &str) -> Command {
    let is_own = |line: &&str| {
        let rest = line.strip_prefix(path).filter(|rest| rest.is_empty() || rest.starts_with(' '));
        let next = rest.map(|rest| rest.split(' ').nth(1).unwrap_or_default());
        next.is_some_and(|word| path != "lofleet" && command.find_subcommand(word).is_none())
    };
    let own: String = EXAMPLES.lines().filter(is_own).flat_map(|line| ["\n  ", line]).collect();
    let note = command.get_after_help().map(|note| format!("{note}\n\n")).unwrap_or_default();
    let command =
        if own.is_empty() { command } else { command.after_help(note + "Examples:" + &own) };
    command.mut_subcommands(|child| {
        let path = format!("{path} {}", child.get_name());
        add_below(child, &path)
    })
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;
    use crate::Cli;

    #[test]
    fn every_example_parses() {
        let key = "5866666666666666666666666666666666666666666666666666666666666666";
        let item = "at://did:plc:ewvi7nxzyoun6zhxrhs64oiz/net.dmrg.archive.item/3jzfcijpj2z2a";
        for line in EXAMPLES.lines() {
            let typed = line.split(['|', '>']).next().unwrap();
            let typed = ["KEY", "OVERLAY", "SHA256"]
                .iter()
                .fold(typed.to_owned(), |text, name| text.replace(name, key));
            let typed = typed.replace("GATEWAY", &key[..32]).replace("ITEM", item);
            let parsed = Cli::command().try_get_matches_from(shlex::split(&typed).unwrap());
            assert!(parsed.is_ok(), "{line}: {}", parsed.unwrap_err());
        }
    }

    #[test]
    fn every_command_has_an_example() {
        let mut commands = vec![add_to(Cli::command())];
        while let Some(command) = commands.pop() {
            let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
            assert!(
                command.has_subcommands() || help.contains("Examples:\n  lofleet "),
                "{command}"
            );
            commands.extend(command.get_subcommands().cloned());
        }
    }
}
