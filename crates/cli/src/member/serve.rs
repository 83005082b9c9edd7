//! `lofleet serve`.

use std::io::IsTerminal;
use std::net::SocketAddr;

use clap::builder::BoolishValueParser;
use lofleet_apps::serve::{ServeError, Server};
use lofleet_apps::service::Service;
use lofleet_client::Client;
use serde_json::json;

use super::service;
use crate::{Global, output, values};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A loopback address
    #[arg(
        long,
        env = "LOFLEET_SERVE_LISTEN",
        value_name = "ADDR",
        default_value = "127.0.0.1:3011"
    )]
    #[arg(value_parser = values::socket_address)]
    listen: SocketAddr,
    /// Run it in the background, now and after each reboot
    #[arg(long, env = "LOFLEET_SERVE_INSTALL", value_parser = BoolishValueParser::new())]
    install: bool,
    /// Undo --install
    #[arg(long, env = "LOFLEET_SERVE_UNINSTALL", value_parser = BoolishValueParser::new())]
    uninstall: bool,
}

pub(super) async fn run(
    Args { listen, install, uninstall }: Args,
    client: &Client,
    global: &Global,
) -> anyhow::Result<()> {
    if install || uninstall {
        let service = Service::new("serve", &[client.home()])?;
        if uninstall {
            return service::uninstall(&service, global);
        }
        match Server::bind(client, listen).await {
            // The service is running, and is started again below.
            Err(ServeError::Listen { .. }) if service.path.exists() => {}
            server => invite_to_page(&server?),
        }
        return service::install(
            &service,
            &["serve".into(), "--listen".into(), listen.to_string().into()],
            client,
            global,
        );
    }
    let server = Server::bind(client, listen).await?;
    let (url, token_file) =
        (format!("http://{}", server.address), server.token_file.to_string_lossy());
    let text = output::printable(&format!("Serving {url}; the token is in {token_file}"));
    output::data(global, &json!({"url": url, "tokenFile": token_file}), text)?;
    invite_to_page(&server);
    Ok(server.run().await?)
}

/// The token is a secret, so it must not reach a log file.
fn invite_to_page(Server { address, token, .. }: &Server) {
    if std::io::stderr().is_terminal() {
        output::note(format!(
            "\nOpen this in your browser:\n\n  http://{address}/#token={token}\n"
        ));
    }
}
