//! The arguments of `lofleet repo`.

use clap::builder::BoolishValueParser;
use lofleet_client::BrokerUrl;
use lofleet_wire::{Peer, PubKey};

#[cfg(target_os = "linux")]
use crate::member::manifest;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Make a repository on the broker that you last logged in to
    Create {
        /// Your name for it
        name: String,
    },
    /// List your repositories
    List,
    /// List a repository's members and their roles
    Members {
        /// The repository, by your name for it
        name: String,
    },
    /// Let someone read and write, and print a link that only they can open
    Invite {
        /// The repository, by your name for it
        name: String,
        /// What `lofleet id` prints for them
        key: PubKey,
        /// Let them read, and not write
        #[arg(long, env = "LOFLEET_INVITE_READ_ONLY", value_parser = BoolishValueParser::new())]
        read_only: bool,
        /// Let them invite, revoke and compact too
        #[arg(long, env = "LOFLEET_INVITE_OWNER", value_parser = BoolishValueParser::new())]
        owner: bool,
    },
    /// Join a repository with a link that was made for you
    Join {
        /// What `lofleet repo invite` printed
        link: String,
        /// Your own name for it [default: the inviter's]
        #[arg(long, env = "LOFLEET_JOIN_NAME")]
        name: Option<String>,
    },
    /// Make a member a reader, a writer or an owner
    Role {
        /// The repository, by your name for it
        name: String,
        /// The member's key, from `lofleet repo members`
        key: PubKey,
        /// What they are from now on
        #[arg(ignore_case = true)]
        role: RoleName,
    },
    /// Give a repository another name, on all your devices
    Rename {
        /// The repository, by your name for it
        name: String,
        /// Your new name for it
        new_name: String,
    },
    /// Make a new repository of your own with the same files, documents and history
    Copy {
        /// The repository, by your name for it
        name: String,
        /// Your name for the copy
        new_name: String,
    },
    /// Stop being a member, and delete this device's copy
    Leave {
        /// The repository, by your name for it
        name: String,
        /// Go ahead even if changes of yours are lost, or no broker can be told
        #[arg(long, env = "LOFLEET_LEAVE_DISCARD", value_parser = BoolishValueParser::new())]
        discard: bool,
    },
    /// Delete a repository from its brokers, for everyone and for good
    Delete {
        /// The repository, by your name for it
        name: String,
        /// Go ahead
        #[arg(long, env = "LOFLEET_DELETE_YES", value_parser = BoolishValueParser::new())]
        yes: bool,
    },
    /// List the links from `lofleet share` that still work
    Links {
        /// The repository, by your name for it
        name: String,
    },
    /// End a link from `lofleet share`
    Withdraw {
        /// The repository, by your name for it
        name: String,
        /// The link, or its id from `lofleet repo links`
        #[arg(value_name = "ID|LINK")]
        link: String,
    },
    /// Remove a member, and change the keys so that they read nothing new
    Revoke {
        /// The repository, by your name for it
        #[arg(required_unless_present = "everywhere", requires = "key")]
        name: Option<String>,
        /// The member's key, from `lofleet repo members`
        key: Option<PubKey>,
        /// Remove this member from every repository that you own
        #[arg(
            long,
            env = "LOFLEET_REVOKE_EVERYWHERE",
            value_name = "KEY",
            conflicts_with = "name"
        )]
        everywhere: Option<PubKey>,
    },
    /// Drop old versions of files and the history of documents, for everyone and for good
    Compact {
        /// The repository, by your name for it
        name: String,
        /// Go ahead with no broker. What this device has not seen is then not compacted
        #[arg(long, env = "LOFLEET_COMPACT_OFFLINE", value_parser = BoolishValueParser::new())]
        offline: bool,
    },
    /// Say whether members may give files to outsiders with `lofleet share`; at first they may
    Sharing {
        /// The repository, by your name for it
        name: String,
        /// Whether they may
        #[arg(value_name = "on|off", action = clap::ArgAction::Set, value_parser = BoolishValueParser::new())]
        #[arg(hide_possible_values = true)]
        is_allowed: bool,
    },
    /// Also keep a repository on another broker that you have logged in to
    AddBroker {
        /// The repository, by your name for it
        name: String,
        /// The broker's address
        url: BrokerUrl,
    },
    /// Stop using one of a repository's brokers; an owner does so for all members
    RemoveBroker {
        /// The repository, by your name for it
        name: String,
        /// The broker's address
        url: BrokerUrl,
    },
    /// Have your broker share a repository with other communities' brokers
    Federate {
        /// The repository, by your name for it
        name: String,
        /// A broker that has it, as `lofleet admin overlay address` prints it there
        #[arg(long, env = "LOFLEET_FEDERATE_PEER", value_name = "KEY@ADDR", value_delimiter = ',')]
        #[arg(value_parser = crate::values::direct_peer)]
        peer: Vec<Peer>,
        /// Take the request back
        #[arg(long, env = "LOFLEET_FEDERATE_STOP", value_parser = BoolishValueParser::new())]
        #[arg(conflicts_with = "peer")]
        stop: bool,
    },
    /// Print what an admin needs for `lofleet admin overlay add`. It reads no content
    Token {
        /// The repository, by your name for it
        name: String,
    },
    /// Print a Secret and an Overlay, for `kubectl apply -f -`. They read no content
    #[cfg(target_os = "linux")]
    Manifest {
        /// The repository, by your name for it
        name: String,
        #[command(flatten)]
        args: manifest::Args,
    },
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub(crate) enum RoleName {
    Reader,
    Writer,
    Owner,
}
