//! `--install` and `--uninstall`, for the commands that keep running.

use std::ffi::OsString;

use anyhow::Context;
use lofleet_apps::service::Service;
use lofleet_client::Client;
use serde_json::json;

use crate::{Global, output};

/// `args` follow the program and its home.
pub(super) fn install(
    service: &Service,
    args: &[OsString],
    client: &Client,
    global: &Global,
) -> anyhow::Result<()> {
    let program = std::env::current_exe().context("cannot find this program's own path")?;
    let command = [&[program.into(), "--home".into(), client.home().into()], args].concat();
    let starts_at_boot = service.install(&command)?;
    if !starts_at_boot && cfg!(target_os = "linux") {
        output::note(
            "It starts when you log in. To start it at boot, run `sudo loginctl enable-linger $USER`",
        );
    }
    let value = json!({"service": service.name, "file": service.path.to_string_lossy(), "startsAtBoot": starts_at_boot});
    Ok(output::data(global, &value, format!("Installed and started the service {}", service.name))?)
}

pub(super) fn uninstall(service: &Service, global: &Global) -> anyhow::Result<()> {
    service.uninstall()?;
    let text = format!("Stopped and removed the service {}; your files stay", service.name);
    Ok(output::data(global, &json!({"service": service.name}), text)?)
}
