//! One HTTP/1.1 load generator for the broker and for MinIO.

use std::cell::Cell;
use std::time::SystemTime;

use bytes::{Bytes, BytesMut};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use lofleet_tests::{ACCESS_KEY, SECRET_KEY};
use ring::{digest, hmac};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::row::per_second;

/// A block's bytes. Blocks differ in their start and share the rest, so that many fit in memory.
#[derive(Clone, Default)]
pub(crate) struct Content {
    pub(crate) start: Vec<u8>,
    pub(crate) rest: Bytes,
}

impl Content {
    pub(crate) fn to_vec(&self) -> Vec<u8> {
        [&self.start[..], &self.rest].concat()
    }
}

pub(crate) struct Request {
    /// Its start includes the headers.
    sent: Content,
    expected: Content,
}

impl Request {
    /// `content` is the body of a `PUT`, or what a `GET` must return.
    pub(crate) fn new(
        method: &str,
        path: &str,
        port: u16,
        headers: &str,
        content: &Content,
    ) -> Self {
        let (mut sent, mut expected) = (content.clone(), Content::default());
        if method == "GET" {
            std::mem::swap(&mut sent, &mut expected);
        }
        let length = sent.start.len() + sent.rest.len();
        let head = format!(
            "{method} {path} HTTP/1.1\r\nhost: 127.0.0.1:{port}\r\ncontent-length: {length}\r\n{headers}\r\n"
        );
        sent.start.splice(..0, head.into_bytes());
        Self { sent, expected }
    }

    /// Signed with AWS Signature Version 4, body included, as the broker's own requests are.
    pub(crate) fn to_s3(method: &str, path: &str, port: u16, content: &Content) -> Self {
        let sha256 = |bytes: &[u8]| hex::encode(digest::digest(&digest::SHA256, bytes));
        let mac = |key: Vec<u8>, text: &str| {
            hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &key), text.as_bytes()).as_ref().to_vec()
        };
        let time = humantime::format_rfc3339_seconds(SystemTime::now())
            .to_string()
            .replace(['-', ':'], "");
        let (scope, names) = (
            format!("{}/us-east-1/s3/aws4_request", &time[..8]),
            "host;x-amz-content-sha256;x-amz-date",
        );
        let body = sha256(&if method == "GET" { Vec::new() } else { content.to_vec() });
        let headers = format!("x-amz-content-sha256:{body}\nx-amz-date:{time}\n");
        let canonical =
            format!("{method}\n{path}\n\nhost:127.0.0.1:{port}\n{headers}\n{names}\n{body}");
        let key = scope.split('/').fold(format!("AWS4{SECRET_KEY}").into_bytes(), mac);
        let signature = hex::encode(mac(
            key,
            &format!("AWS4-HMAC-SHA256\n{time}\n{scope}\n{}", sha256(canonical.as_bytes())),
        ));
        let headers = format!(
            "{headers}authorization: AWS4-HMAC-SHA256 Credential={ACCESS_KEY}/{scope}, \
             SignedHeaders={names}, Signature={signature}\n"
        );
        Self::new(method, path, port, &headers.replace('\n', "\r\n"), content)
    }

    async fn exchange(&self, stream: &mut TcpStream, answer: &mut BytesMut) {
        let mut sent = bytes::Buf::chain(&self.sent.start[..], &self.sent.rest[..]);
        stream.write_all_buf(&mut sent).await.unwrap();
        answer.clear();
        let (Content { start, rest }, mut body_from) = (&self.expected, None);
        while body_from.is_none_or(|from| answer.len() < from + start.len() + rest.len()) {
            assert!(stream.read_buf(answer).await.unwrap() > 0, "it closed");
            assert!(answer.len() < 10 || answer.starts_with(b"HTTP/1.1 2"), "{answer:?}");
            body_from = answer.windows(4).position(|bytes| bytes == b"\r\n\r\n").map(|at| at + 4);
        }
        assert!(answer[body_from.unwrap()..].split_at(start.len()) == (start, rest));
    }
}

/// Requests a second, with one in flight on each connection. `count` may go round the list.
pub(crate) async fn drive(
    port: u16,
    connections: usize,
    requests: &[Request],
    count: usize,
) -> f64 {
    let (next, workers) = (&Cell::new(0), FuturesUnordered::new());
    for _ in 0..connections {
        let mut stream = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
        stream.set_nodelay(true).unwrap();
        workers.push(async move {
            let mut answer = BytesMut::with_capacity(16 * 1024);
            while next.get() < count {
                let index = next.replace(next.get() + 1);
                requests[index % requests.len()].exchange(&mut stream, &mut answer).await;
            }
        });
    }
    per_second(count, workers.count()).await
}
