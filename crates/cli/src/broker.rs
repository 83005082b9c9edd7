//! `lofleet broker`.

use std::io::IsTerminal;
use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::Context;
use lofleet_api::{BrokerConfig, S3Config, TlsFiles};
use lofleet_broker::Broker;
use lofleet_wire::{BrokerUrl, PubKey};
use tokio::signal::unix::{SignalKind, signal};

use crate::output;

/// Where a broker keeps its secret and listens for its admin; `lofleet admin` needs the same.
#[derive(clap::Args)]
pub(crate) struct Place {
    /// The broker's data folder [default: ~/.local/share/lofleet/broker]
    #[arg(long, global = true, env = "LOFLEET_DATA", value_name = "DIR")]
    pub(crate) data: Option<PathBuf>,
    /// A file with the broker's secret, 64 hex digits [default: `secret` in the data folder]
    #[arg(long, global = true, env = "LOFLEET_SECRET_FILE", value_name = "FILE")]
    pub(crate) secret_file: Option<PathBuf>,
    /// The broker's address for health checks, metrics and the admin API
    #[arg(long, global = true, env = "LOFLEET_ADMIN_LISTEN", value_name = "ADDR")]
    #[arg(default_value = "127.0.0.1:3013", value_parser = socket_address)]
    pub(crate) admin_listen: SocketAddr,
}

impl Place {
    pub(crate) fn data(&self) -> anyhow::Result<PathBuf> {
        let data = self.data.clone().or_else(|| crate::default_folder("broker"));
        data.context("there is no home folder; pass --data")
    }
}

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    place: Place,
    /// The address for members' clients
    #[arg(long, env = "LOFLEET_LISTEN", value_name = "ADDR")]
    #[arg(default_value = "127.0.0.1:3012", value_parser = socket_address)]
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
    /// Keep packs in this bucket; credentials come by the AWS default chain
    #[arg(long, env = "LOFLEET_S3_BUCKET", value_name = "BUCKET")]
    s3_bucket: Option<String>,
    /// The object store's address [default: AWS]
    #[arg(long, env = "LOFLEET_S3_ENDPOINT", value_name = "URL", requires = "s3_bucket")]
    s3_endpoint: Option<String>,
    /// Put the bucket in the path, not the host name [default: true with --s3-endpoint]
    #[arg(long, env = "LOFLEET_S3_PATH_STYLE", value_name = "BOOL", requires = "s3_bucket")]
    s3_path_style: Option<bool>,
}

fn socket_address(text: &str) -> Result<SocketAddr, &'static str> {
    let text = text.trim().replacen("localhost:", "127.0.0.1:", 1);
    text.parse().map_err(|_| "expected an IP address and a port, such as 0.0.0.0:3012")
}

impl Args {
    fn config(self) -> anyhow::Result<BrokerConfig> {
        let (endpoint, path_style) = (self.s3_endpoint, self.s3_path_style);
        Ok(BrokerConfig {
            data: self.place.data()?,
            listen: self.listen,
            admin_listen: self.place.admin_listen,
            admins: self.admin,
            members: self.member,
            tls: self.tls_cert.zip(self.tls_key).map(|(cert, key)| TlsFiles { cert, key }),
            public_urls: self.public_url,
            s3: self.s3_bucket.map(|bucket| S3Config { bucket, endpoint, path_style }),
            secret_file: self.place.secret_file,
        })
    }
}

pub(crate) async fn run(args: Args) -> anyhow::Result<()> {
    let broker = Broker::start(args.config()?).await?;
    let mut terminate = signal(SignalKind::terminate())?;
    // An invitation is a secret, so it must not reach a log file.
    if std::io::stderr().is_terminal() {
        if let Some(invitation) = broker.first_invitation().await? {
            output::note("\nThis community has no admin yet. To become its admin, run:\n");
            output::note(format_args!("  lofleet login {invitation}\n"));
        }
    } else if !broker.has_admin() {
        tracing::info!("there is no admin yet; `lofleet admin invite NAME --admin` invites one");
    }
    let stop = async {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = tokio::signal::ctrl_c() => {}
        }
    };
    Ok(broker.run(stop).await?)
}
