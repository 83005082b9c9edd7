//! Chooses how `lofleet admin` reaches a broker: beside it with its secret, or with a login.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};

use lofleet_api::{AdminClient, AdminError, Http, Secret, Transport};
use lofleet_client::{SyncError, admin_call};
use lofleet_wire::{AdminCall, AdminReply};

use crate::Global;
use crate::services::storage::Place;

const NO_BROKER: &str = "no broker is known; start `lofleet broker`, name a running one's folder with --data, or `lofleet login` as an admin";

pub(super) enum Route {
    Beside(Http),
    Login { home: PathBuf },
}

impl Transport for Route {
    async fn call(&self, call: AdminCall) -> Result<AdminReply, AdminError> {
        match self {
            Self::Beside(http) => http.call(call).await,
            Self::Login { home } => admin_call(home, call).await.map_err(|error| match error {
                SyncError::NoBroker => AdminError::Unreachable(NO_BROKER.into()),
                error => AdminError::Unreachable(error.into()),
            }),
        }
    }
}

/// A named secret or data folder wins, then a named home, then a broker in the default folder.
pub(super) fn client(place: &Place, global: &Global) -> anyhow::Result<AdminClient<Route>> {
    let secret_file = match (&place.secret_file, &place.data, &global.home) {
        (Some(_), _, _) | (_, Some(_), _) => Some(place.secret_path()?),
        (None, None, Some(_)) => None,
        (None, None, None) => place.secret_path().ok().filter(|file| file.exists()),
    };
    Ok(AdminClient::new(match secret_file {
        Some(file) => beside(&file, place.admin_listen)?,
        None => Route::Login { home: global.home()? },
    }))
}

pub(super) fn client_at(url: &str, place: &Place) -> anyhow::Result<AdminClient<Route>> {
    anyhow::ensure!(url.trim().starts_with("http://"), "--admin-url must start with http://");
    let secret = Secret::read(&place.secret_path()?)?;
    Ok(AdminClient::new(Route::Beside(Http::new(url.trim(), &secret))))
}

fn beside(secret_file: &Path, mut address: SocketAddr) -> anyhow::Result<Route> {
    if address.ip().is_unspecified() {
        let v4 = address.is_ipv4();
        address.set_ip(if v4 { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() });
    }
    Ok(Route::Beside(Http::new(&format!("http://{address}"), &Secret::read(secret_file)?)))
}
