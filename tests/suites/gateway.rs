//! Suite `gateway`: real gateways with the real Reticulum stack. Only the radios are emulated, and
//! they run in real time.

mod backbone;
mod commands;
mod communities;
mod failover;
mod radio;
mod reticulum;
mod signals;
mod yggdrasil;

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};

use lofleet_tests::gateway::Gateway;
use lofleet_tests::{free_port, samples};
use serde_json::json;

/// A tunnel for a service, and a server at its far end.
struct Tunnel {
    port: u16,
    server: TcpListener,
}

impl Tunnel {
    fn new(near: &mut Gateway, far: &mut Gateway) -> Self {
        let (port, server) = (free_port(), TcpListener::bind("127.0.0.1:0").unwrap());
        near.add_tunnel(json!({"service": "test", "listen": format!("127.0.0.1:{port}")}));
        far.add_tunnel(json!({"service": "test", "forward": server.local_addr().unwrap()}));
        Self { port, server }
    }

    fn dial(&self) -> TcpStream {
        let near = TcpStream::connect(("127.0.0.1", self.port)).unwrap();
        near.set_read_timeout(Some(std::time::Duration::from_secs(600))).unwrap();
        near
    }

    /// Both ends of one stream.
    fn connect(&self) -> (TcpStream, TcpStream) {
        let (near, mut far) = (self.dial(), None);
        self.server.set_nonblocking(true).unwrap();
        lofleet_tests::gateway::patiently("the stream arrives", || {
            assert!(near.take_error().unwrap().is_none(), "the tunnel refused it");
            far = self.server.accept().ok();
            far.is_some()
        });
        let (far, _) = far.unwrap();
        far.set_read_timeout(near.read_timeout().unwrap()).unwrap();
        (near, far)
    }

    /// Sends bytes each way on a new stream, each followed by its end.
    fn exchange(&self, length: usize) {
        let (near, far) = self.connect();
        for (mut from, mut to) in [(&near, &far), (&far, &near)] {
            let (sent, mut received) = (samples::bytes(length), Vec::new());
            from.write_all(&sent).and_then(|()| from.shutdown(Shutdown::Write)).unwrap();
            to.read_to_end(&mut received).unwrap();
            assert!(received == sent);
        }
    }
}

#[track_caller]
fn assert_reset(mut stream: &TcpStream) {
    let outcome = stream.read_to_end(&mut Vec::new()).map_err(|error| error.kind());
    assert_eq!(outcome, Err(std::io::ErrorKind::ConnectionReset));
}

fn problem(gateway: &Gateway) -> String {
    gateway.status().peers[0].problem.clone().unwrap_or_default()
}
