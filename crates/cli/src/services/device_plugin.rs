//! `lofleet device-plugin`: offers a node's radios to the kubelet.

use std::path::PathBuf;

use lofleet_operator::device_plugin::{self, Config, Selector};

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// Offer the serial ports that match; may be repeated [default: none]
    ///
    /// One or more of usb=10c4:ea60, serial=TEXT, usbPath=1-1.2 and path=/dev/ttyUSB*, with commas
    /// between them. With resource=DOMAIN/NAME, pods ask for that in place of lofleet.io/rnode.
    #[arg(
        long,
        env = "LOFLEET_DEVICE_PLUGIN_PORT",
        value_name = "SELECTOR",
        value_delimiter = ';'
    )]
    port: Vec<Selector>,

    /// The kubelet's folder for device plugins
    #[arg(long, env = "LOFLEET_SOCKET_DIR", value_name = "DIR")]
    #[arg(default_value = "/var/lib/kubelet/device-plugins")]
    socket_dir: PathBuf,

    /// The folder in which the node's /dev, and any other folder of a path, is seen
    #[arg(long, env = "LOFLEET_HOST_ROOT", value_name = "DIR", default_value = "/")]
    host_root: PathBuf,

    /// Where sysfs is mounted
    #[arg(long, env = "LOFLEET_SYSFS", value_name = "DIR", default_value = "/sys")]
    sysfs: PathBuf,
}

pub(crate) async fn run(args: Args) -> anyhow::Result<()> {
    let Args { port: selectors, socket_dir, host_root, sysfs } = args;
    Ok(device_plugin::run(Config { selectors, socket_dir, host_root, sysfs }).await?)
}
