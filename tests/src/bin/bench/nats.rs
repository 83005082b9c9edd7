//! A real [`Nats`] server with its default settings, spoken to over WebSocket.

use std::process::Command;

use futures::{SinkExt, StreamExt};
use lofleet_tests::{Process, free_port, program, wait_until};
use lofleet_wire::{Event, Raw};
use tempfile::TempDir;
use tokio_tungstenite::tungstenite::Message;

use crate::community::Requests;
use crate::socket::{Socket, frame};

pub(crate) struct Nats {
    pub(crate) process: Process,
    port: u16,
    _folder: TempDir,
}

impl Nats {
    pub(crate) fn start(has_jetstream: bool) -> Option<Self> {
        let (folder, port) = (TempDir::new().unwrap(), free_port());
        let jetstream = if has_jetstream { "jetstream { store_dir: data }" } else { "" };
        let config = format!(
            "listen: 127.0.0.1:{}\n{jetstream}\nwebsocket {{ listen: \"127.0.0.1:{port}\", no_tls: true }}",
            free_port()
        );
        std::fs::write(folder.path().join("nats.conf"), config).unwrap();
        let mut command = Command::new(program("nats-server")?);
        let process = Process::spawn(command.args(["-c", "nats.conf"]).current_dir(&folder));
        wait_until("NATS is ready", || process.log().contains("Server is ready"));
        Some(Self { process, port, _folder: folder })
    }

    /// Connects and subscribes.
    pub(crate) async fn client(&self, subject: &str) -> Client {
        let url = format!("ws://127.0.0.1:{}", self.port);
        let (mut socket, _) =
            tokio_tungstenite::connect_async_with_config(url, None, true).await.unwrap();
        let hello = format!("CONNECT {{\"verbose\":false}}\r\nSUB {subject} 1\r\nPING\r\n");
        socket.send(Message::binary(hello)).await.unwrap();
        while !socket
            .next()
            .await
            .unwrap()
            .unwrap()
            .into_data()
            .windows(4)
            .any(|word| word == b"PONG")
        {}
        Client { socket: Socket::take(socket), partial: Vec::new() }
    }
}

/// `subjects` may name a second one, for the reply.
fn publication(subjects: &str, payload: &[u8]) -> Vec<u8> {
    frame(&[format!("PUB {subjects} {}\r\n", payload.len()).as_bytes(), payload, b"\r\n"].concat())
}

pub(crate) fn publishing(subjects: &str, events: &[Raw<Event>]) -> Requests {
    Requests::new(events.iter().map(|event| publication(subjects, event.bytes())))
}

pub(crate) struct Client {
    pub(crate) socket: Socket,
    /// The start of a message that the last frame cut.
    partial: Vec<u8>,
}

impl Client {
    /// Calls the JetStream API. The client must be subscribed to `inbox`.
    pub(crate) async fn call(&mut self, subject: &str, request: serde_json::Value) {
        let subjects = format!("$JS.API.{subject} inbox");
        self.socket.send(&publication(&subjects, request.to_string().as_bytes())).await;
        self.acknowledgement().await;
    }

    pub(crate) async fn acknowledgement(&mut self) {
        self.messages(1, |answer| assert!(!answer.windows(7).any(|word| word == b"\"error\"")))
            .await;
    }

    /// Requires exactly these events, in order.
    pub(crate) async fn receive(&mut self, events: &[Raw<Event>]) {
        let mut expected = events.iter();
        self.messages(events.len(), |payload| assert!(payload == expected.next().unwrap().bytes()))
            .await;
    }

    async fn messages(&mut self, mut count: usize, mut check: impl FnMut(&[u8])) {
        while count > 0 {
            let mut text = self.socket.message().await;
            if !self.partial.is_empty() {
                text = [&self.partial[..], &text].concat().into();
            }
            let mut rest = &text[..];
            while let Some(end) = rest.iter().position(|&byte| byte == b'\n') {
                let (line, mut next) = (&rest[..end - 1], end + 1);
                if line.starts_with(b"MSG ") {
                    let digits = line.rsplit(|&byte| byte == b' ').next().unwrap();
                    let length =
                        digits.iter().fold(0, |sum, digit| sum * 10 + usize::from(digit - b'0'));
                    let Some(payload) = rest.get(next..next + length + 2) else { break };
                    check(&payload[..length]);
                    (count, next) = (count - 1, next + length + 2);
                } else if line == b"PING" {
                    self.socket.send(&frame(b"PONG\r\n")).await;
                } else {
                    assert!(!line.starts_with(b"-ERR"), "{}", line.escape_ascii());
                }
                rest = &rest[next..];
            }
            self.partial = rest.to_vec();
        }
    }
}
