//! `lofleet broker`.

use std::io::IsTerminal;
use std::net::SocketAddr;
use std::num::{NonZeroU32, NonZeroUsize};
use std::path::PathBuf;
use std::time::Duration;

use lofleet_api::{BrokerConfig, Limits, TlsFiles};
use lofleet_broker::Broker;
use lofleet_wire::{BrokerUrl, PubKey};

use crate::services::peers::Peers;
use crate::services::storage::{Place, Services};
use crate::{Global, output, values};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    place: Place,
    /// The address for members' clients
    #[arg(long, env = "LOFLEET_LISTEN", value_name = "ADDR")]
    #[arg(default_value = "127.0.0.1:3012", value_parser = values::socket_address)]
    listen: SocketAddr,
    /// Enrol this key as an admin
    #[arg(long, env = "LOFLEET_ADMIN", value_name = "KEY", value_delimiter = ',')]
    admin: Vec<PubKey>,
    /// Enrol this key as a member
    #[arg(long, env = "LOFLEET_MEMBER", value_name = "KEY", value_delimiter = ',')]
    member: Vec<PubKey>,
    /// An address that clients dial, when it is not the one that the broker listens on
    #[arg(long, env = "LOFLEET_PUBLIC_URL", value_name = "URL", value_delimiter = ',')]
    public_url: Vec<BrokerUrl>,
    /// Serve clients over TLS with this PEM certificate chain
    #[arg(long, env = "LOFLEET_TLS_CERT", value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The certificate's PEM private key
    #[arg(long, env = "LOFLEET_TLS_KEY", value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    #[command(flatten)]
    services: Services,
    /// The most that a member with no quota of their own may store [default: no limit]
    #[arg(long, env = "LOFLEET_MEMBER_QUOTA", value_name = "SIZE", value_parser = values::size)]
    member_quota: Option<u64>,
    /// The same for an overlay, which is one repository [default: no limit]
    #[arg(long, env = "LOFLEET_OVERLAY_QUOTA", value_name = "SIZE", value_parser = values::size)]
    overlay_quota: Option<u64>,
    /// Requests a second for each account; more are delayed
    #[arg(long, env = "LOFLEET_RATE_LIMIT", value_name = "COUNT", default_value = "200000")]
    rate_limit: NonZeroU32,
    /// Connections to the client port; more are closed
    #[arg(long, env = "LOFLEET_MAX_CONNECTIONS", value_name = "COUNT", default_value = "65536")]
    max_connections: NonZeroUsize,
    /// Memory for blocks that were read lately
    #[arg(long, env = "LOFLEET_CACHE_SIZE", value_name = "SIZE", default_value = "32MiB")]
    #[arg(value_parser = values::size)]
    cache_size: u64,
    /// How long a login's HTTP token works
    #[arg(long, env = "LOFLEET_TOKEN_LIFETIME", value_name = "TIME", default_value = "12h")]
    #[arg(value_parser = values::nonzero_duration)]
    token_lifetime: Duration,
    /// The pause between rounds of expiry, compaction and deletion
    #[arg(long, env = "LOFLEET_COLLECT_INTERVAL", value_name = "TIME", default_value = "1m")]
    #[arg(value_parser = values::nonzero_duration)]
    collect_interval: Duration,
    /// How long a pack is kept once nothing needs it
    #[arg(long, env = "LOFLEET_COLLECT_GRACE", value_name = "TIME", default_value = "1h")]
    #[arg(value_parser = values::duration)]
    collect_grace: Duration,
    #[command(flatten)]
    peers: Peers,
    #[command(flatten)]
    distribution: crate::services::public::flags::Distribution,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Print the key that peers know this broker by, without starting it
    Key,
}

impl Args {
    fn config(self) -> anyhow::Result<BrokerConfig> {
        Ok(BrokerConfig {
            storage: self.services.config(&self.place)?,
            listen: self.listen,
            admin_listen: self.place.admin_listen,
            admins: self.admin,
            members: self.member,
            tls: self.tls_cert.zip(self.tls_key).map(|(cert, key)| TlsFiles { cert, key }),
            public_urls: self.public_url,
            peers: self.peers.config(),
            distribution: self.distribution.config(),
            limits: Limits {
                member_quota: self.member_quota,
                overlay_quota: self.overlay_quota,
                requests_per_second: self.rate_limit,
                connections: self.max_connections.get(),
                cache_bytes: self.cache_size,
                token_lifetime: self.token_lifetime,
            },
            collect_interval: self.collect_interval,
            collect_grace: self.collect_grace,
        })
    }
}

pub(crate) async fn run(args: Args, global: &Global) -> anyhow::Result<()> {
    if let Some(Command::Key) = args.command {
        let key = lofleet_broker::key(&args.services.config(&args.place)?)?;
        return Ok(output::data(global, &serde_json::json!({"key": key}), key)?);
    }
    let broker = Broker::start(args.config()?).await?;
    let stop = crate::services::stop_signal()?;
    // An invitation is a secret, so it must not reach a log file.
    if std::io::stderr().is_terminal() {
        if let Some(invitation) = broker.first_invitation().await? {
            output::note("\nThis community has no admin yet. To become its admin, run:\n");
            output::note(format_args!("  lofleet login {invitation}\n"));
        }
    } else if !broker.has_admin() {
        tracing::info!("there is no admin yet; `lofleet admin invite NAME --admin` invites one");
    }
    Ok(broker.run(stop).await?)
}
