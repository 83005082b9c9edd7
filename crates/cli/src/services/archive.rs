//! `lofleet archive`.

use std::io::{IsTerminal, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use bytesize::ByteSize;
use clap::builder::BoolishValueParser;
use lofleet_api::WebUrl;
use lofleet_api::gateway::{Address, archive::DEFAULT_PORT, decode_text};
use lofleet_archive::{
    Client, ClientError, Entry, Instance, ItemId, ItemView, Login, State, Upload, WITHDRAWAL_NOTICE,
};

use crate::output::{printable, printable_lines};
use crate::{Global, output};

const MAX_TOKEN_BYTES: u64 = 4096;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The instance [default: the one that you signed in to, or else this machine's]
    #[arg(long, global = true, env = "LOFLEET_ARCHIVE_URL", value_name = "URL")]
    url: Option<WebUrl>,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Sign in through a browser, and paste the token that it shows
    Login {
        /// The instance's address [default: --url]
        #[arg(value_name = "URL")]
        instance: Option<WebUrl>,
    },
    /// End this command's session
    Logout,
    /// Publish a file, for anyone to read, and print the item's name
    Upload {
        /// The file to publish
        file: PathBuf,
        /// Its title [default: the one that it has, or else the file's name]
        #[arg(long, env = "LOFLEET_ARCHIVE_TITLE", value_name = "TEXT")]
        title: Option<String>,
        /// What it is, in plain text [default: the description that it has]
        #[arg(long, env = "LOFLEET_ARCHIVE_DESCRIPTION", value_name = "TEXT")]
        description: Option<String>,
        /// Erase the description that it has
        #[arg(long, env = "LOFLEET_ARCHIVE_NO_DESCRIPTION", value_parser = BoolishValueParser::new())]
        #[arg(conflicts_with = "description")]
        no_description: bool,
        /// A picture to show beside it
        #[arg(long, env = "LOFLEET_ARCHIVE_PREVIEW", value_name = "FILE")]
        preview: Option<PathBuf>,
    },
    /// List the items, the newest first
    List {
        /// The most to list
        #[arg(long, env = "LOFLEET_ARCHIVE_LIMIT", value_name = "COUNT", default_value_t = 1000)]
        limit: usize,
    },
    /// Show an item, and which instances hold it
    Show {
        /// The item, from `lofleet archive list`
        item: ItemId,
    },
    /// Save an item's file
    Get {
        /// The item, from `lofleet archive list`
        item: ItemId,
        /// Where to write it [default: its name, in this folder]
        #[arg(short, long, env = "LOFLEET_ARCHIVE_OUTPUT", value_name = "PATH")]
        output: Option<PathBuf>,
    },
    /// Ask every instance to stop holding an item of yours. It deletes nobody's copy
    Withdraw {
        /// The item, from `lofleet archive list`
        item: ItemId,
    },
    /// List who may publish, and the instances
    Roster,
    /// As the admin, let an account publish
    Allow {
        /// The ATProto account
        #[arg(value_name = "HANDLE|DID")]
        account: String,
        /// What pages call them [default: the handle]
        #[arg(long, env = "LOFLEET_ARCHIVE_ALLOW_NAME")]
        name: Option<String>,
    },
    /// As the admin, take an account off the allowlist. Every instance unpins its items
    Deny {
        /// The ATProto account
        #[arg(value_name = "HANDLE|DID")]
        account: String,
    },
    /// As the admin, make a gateway an instance, with which the others exchange signals
    Bind {
        /// What `lofleet gateway address` prints there
        gateway: Address,
        /// Its mirrorAccount, by which others see what it holds
        #[arg(value_name = "HANDLE|DID")]
        account: Option<String>,
        /// What pages call it
        #[arg(long, env = "LOFLEET_ARCHIVE_BIND_NAME")]
        name: Option<String>,
    },
    /// As the admin, undo `bind`
    Unbind {
        /// The instance's gateway address
        gateway: Address,
    },
}

pub(crate) async fn run(Args { url, command }: Args, global: &Global) -> anyhow::Result<()> {
    let home = global.home()?;
    let (login, url) = match &command {
        Command::Login { instance } => {
            (Login::load(&home).ok().flatten(), instance.clone().or(url))
        }
        _ => (Login::load(&home)?, url),
    };
    let local = || format!("127.0.0.1:{DEFAULT_PORT}").parse().map_err(anyhow::Error::msg);
    let url = url.or(login.as_ref().map(|it| it.url.clone())).map_or_else(local, Ok)?;
    // An instance on this machine calls itself by its number.
    let url =
        url.to_string().replace("http://localhost:", "http://127.0.0.1:").parse().unwrap_or(url);
    let client = Client::new(url.clone(), login.as_ref());
    match command {
        Command::Login { .. } => sign_in(url, login, &home, global).await?,
        Command::Logout => {
            ensure!(login.is_some_and(|it| it.url == url), "you are not signed in to {url}");
            let outcome = client.sign_out().await;
            Login::forget(&home)?;
            if !matches!(outcome, Err(ClientError::SignedOut(_))) {
                outcome.context("the token is forgotten here, but the instance still takes it")?;
            }
        }
        Command::Upload { file, title, description, no_description, preview } => {
            let (title, description, preview) =
                (title.as_deref(), description.as_deref(), preview.as_deref());
            let upload = Upload {
                title,
                description,
                clears_description: no_description,
                file: &file,
                preview,
            };
            let item = client.upload(upload).await?;
            output::data(global, &item, &item.id)?;
            output::note(format!("It is pinned, and its page is {}", client.page_of(&item.id)));
            if let Some(problem) = &item.problem {
                output::note(printable(&format!("Others will not see it yet: {problem}")));
            }
        }
        Command::List { limit } => output::list(global, &client.items(limit).await?, row)?,
        Command::Show { item } => {
            let item = client.item(&item).await?;
            output::data(global, &item, details(&item))?;
        }
        Command::Get { item, output } => get(&client, &item, output, global).await?,
        Command::Withdraw { item } => {
            client.withdraw(&item).await?;
            output::note(WITHDRAWAL_NOTICE);
        }
        Command::Roster => {
            let roster = client.roster().await?;
            let mut lines = vec![format!("admin     {}", roster.admin)];
            lines.extend(roster.allowed.iter().map(|it| entry("allowed", it)));
            lines.extend(roster.instances.iter().map(|it| instance("instance", it)));
            output::data(global, &roster, lines.join("\n"))?;
        }
        Command::Allow { account, name } => {
            let allowed = client.allow(&account, name).await?;
            output::data(global, &allowed, entry("allowed", &allowed))?;
        }
        Command::Deny { account } => {
            let denied = client.deny(&account).await?;
            output::data(global, &denied, entry("denied", &denied))?;
        }
        Command::Bind { gateway, account, name } => {
            let bound = client.bind(gateway, account, name).await?;
            output::data(global, &bound, instance("bound", &bound))?;
        }
        Command::Unbind { gateway } => {
            let unbound = client.unbind(gateway).await?;
            output::data(global, &unbound, instance("unbound", &unbound))?;
        }
    }
    Ok(())
}

async fn sign_in(
    url: WebUrl,
    earlier: Option<Login>,
    home: &Path,
    global: &Global,
) -> anyhow::Result<()> {
    Login::check_address(&url)?;
    output::note(format!("Open {url}/terminal, sign in, and make a token."));
    let token = if std::io::stdin().is_terminal() {
        rpassword::prompt_password("Token: ")?
    } else {
        let mut bytes = Vec::new();
        std::io::stdin().take(MAX_TOKEN_BYTES).read_to_end(&mut bytes)?;
        decode_text(&bytes)?
    };
    let login = Login::new(url.clone(), &token)?;
    let session = match Client::new(url.clone(), Some(&login)).session().await {
        Err(ClientError::SignedOut(_)) => anyhow::bail!("{url} does not know that token"),
        outcome => outcome?,
    };
    login.save(home)?;
    if let Some(earlier) = earlier.filter(|earlier| *earlier != login) {
        match Client::new(earlier.url.clone(), Some(&earlier)).sign_out().await {
            Ok(()) | Err(ClientError::SignedOut(_)) => {}
            Err(_) => output::note(format!("{} still takes your earlier token.", earlier.url)),
        }
    }
    Ok(output::data(global, &session, printable(&format!("Signed in as {}", session.name)))?)
}

async fn get(
    client: &Client,
    id: &ItemId,
    to: Option<PathBuf>,
    global: &Global,
) -> anyhow::Result<()> {
    ensure!(to.as_deref() != Some(Path::new("-")), "-o takes a file's name; `./-` is one");
    let item = client.item(id).await?;
    let is_held = matches!(item.state, State::Held | State::Publishing);
    ensure!(is_held, "it is {}; `show` lists the instances that hold it", item.state.label());
    // The name is the publisher's, and must not choose the folder or hide the file.
    let is_plain = |name: &String| {
        !name.is_empty()
            && !name.starts_with(['.', '-'])
            && !name.contains('/')
            && printable(name) == *name
    };
    let name = item.file_name.filter(is_plain).unwrap_or(item.cid1.to_string());
    let path = super::destination(to, &name)?;
    client.download(id, &path).await?;
    Ok(output::data(global, &serde_json::json!({"path": path.to_string_lossy()}), path.display())?)
}

fn row(item: &ItemView) -> String {
    let (day, state) = (item.created_at.strftime("%Y-%m-%d"), item.state.label());
    printable(&format!("{}  {day}  {state:21}  {}", item.id, item.title))
}

fn details(item: &ItemView) -> String {
    let mut rows = vec![
        ("title", item.title.clone()),
        ("by", item.by().into()),
        ("published", item.created_at.to_string()),
        ("file", format!("{} {}", item.cid1, item.file_name.as_deref().unwrap_or_default())),
    ];
    rows.extend((item.cid2 != item.cid1).then(|| ("preview", item.cid2.to_string())));
    rows.extend(item.bytes.map(|bytes| ("size", ByteSize(bytes).to_string())));
    rows.extend([("record", item.uri.clone()), ("state", item.state.label().into())]);
    rows.extend(item.problem.clone().map(|problem| ("problem", problem)));
    rows.extend(
        item.instances.iter().map(|it| ("instance", format!("{} {}", it.title(), it.verdict()))),
    );
    let lines = rows.iter().map(|(name, text)| format!("{name:10} {}\n", printable(text)));
    format!("{}\n{}", String::from_iter(lines), printable_lines(&item.description))
        .trim_end()
        .into()
}

fn entry(word: &str, Entry { did, name, .. }: &Entry) -> String {
    printable(format!("{word:9} {did}  {}", name.as_deref().unwrap_or_default()).trim_end())
}

fn instance(word: &str, Instance { gateway, did, name, .. }: &Instance) -> String {
    let account = did.as_ref().map_or("(no mirror account)", |did| did.as_str());
    let name = name.as_deref().unwrap_or_default();
    printable(format!("{word:9} {gateway}  {account}  {name}").trim_end())
}
