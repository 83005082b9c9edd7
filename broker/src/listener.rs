//! Accepts connections on the two ports, and speaks HTTP/1.1 on them.

use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use hyper::Request;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::io::DuplexStream;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;
use tokio_util::either::Either;
use tower::ServiceExt;

use crate::budget::Pool;
use crate::context::Context;
use crate::gate::{Gate, Ticket};
use crate::tls::Tls;

const BACKLOG: u32 = 4096;
/// For the admin port, the database and packs.
const RESERVED_FILES: usize = 1024;
const MAX_ADMIN_CONNECTIONS: usize = 256;
/// Also how long an idle HTTP connection is kept.
const HEADER_DEADLINE: Duration = Duration::from_secs(75);
const MAX_HTTP_BUFFER_BYTES: usize = 128 * 1024;
/// Accepting fails when the process is out of files, which takes a moment to pass.
const WAIT_AFTER_FAILED_ACCEPT: Duration = Duration::from_millis(200);

/// A client's connection: plain TCP, or else TLS or a simulation's.
pub(crate) type Stream = Either<TcpStream, Box<Either<TlsStream<TcpStream>, DuplexStream>>>;

pub(crate) fn bind(address: SocketAddr) -> io::Result<(TcpListener, SocketAddr)> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    let address = socket.local_addr()?;
    Ok((socket.listen(BACKLOG)?, address))
}

/// Takes all the files that the system allows, and gives the most connections that fit in them.
pub(crate) fn most_connections(wanted: usize) -> usize {
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
    let files = getrlimit(Resource::Nofile).current.and_then(|files| usize::try_from(files).ok());
    let fit = files.map_or(wanted, |files| files - RESERVED_FILES.min(files / 2));
    if fit < wanted {
        tracing::info!("the limit on open files allows {fit} connections");
    }
    wanted.min(fit)
}

pub(crate) async fn accept(listener: &TcpListener) -> TcpStream {
    loop {
        match listener.accept().await {
            Ok((stream, _)) => {
                let _ = stream.set_nodelay(true);
                return stream;
            }
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(WAIT_AFTER_FAILED_ACCEPT).await;
            }
        }
    }
}

fn http() -> http1::Builder {
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(HEADER_DEADLINE);
    http.max_buf_size(MAX_HTTP_BUFFER_BYTES);
    http
}

/// Goes on through a drain, so that probes see it.
pub(crate) async fn serve_admins(listener: TcpListener, router: Router) {
    let places = Pool::new(MAX_ADMIN_CONNECTIONS);
    loop {
        let place = places.take(1).await;
        let stream = TokioIo::new(accept(&listener).await);
        let service = hyper_util::service::TowerToHyperService::new(router.clone());
        let connection = http().serve_connection(stream, service);
        tokio::spawn(async move { drop((connection.await, place)) });
    }
}

pub(crate) async fn serve_clients(
    listener: TcpListener,
    most: usize,
    router: Router,
    context: Arc<Context>,
) {
    let gate = Arc::new(Gate::default());
    let accepting = async {
        loop {
            gate.has_room().await;
            let stream = accept(&listener).await;
            if context.connections.len() >= most {
                context.metrics.turned_away.inc();
                continue;
            }
            let Ok(local) = stream.local_addr() else { continue };
            let ticket = gate.enter(local.ip().to_canonical());
            let tls = context.tls.as_deref().map(Tls::acceptor);
            let serving = serve(stream, tls, router.clone(), context.clone(), ticket.clone());
            context.connections.spawn(async move {
                tokio::select! {
                    _ = serving => {}
                    () = ticket.expired() => {}
                }
            });
        }
    };
    context.draining.run_until_cancelled(accepting).await;
    drop(listener);
    std::future::pending().await
}

async fn serve(
    stream: TcpStream,
    tls: Option<TlsAcceptor>,
    router: Router,
    context: Arc<Context>,
    ticket: Arc<Ticket>,
) -> io::Result<()> {
    let stream: Stream = match tls {
        Some(tls) => Either::Right(Box::new(Either::Left(Box::pin(tls.accept(stream)).await?))),
        None => Either::Left(stream),
    };
    serve_http(stream, router, context, ticket).await;
    Ok(())
}

pub(crate) async fn serve_http(
    stream: Stream,
    router: Router,
    context: Arc<Context>,
    ticket: Arc<Ticket>,
) {
    let service = hyper::service::service_fn(move |mut request: Request<Incoming>| {
        request.extensions_mut().insert(ticket.clone());
        router.clone().oneshot(request)
    });
    let mut connection =
        pin!(http().serve_connection(TokioIo::new(stream), service).with_upgrades());
    if context.draining.run_until_cancelled(connection.as_mut()).await.is_none() {
        connection.as_mut().graceful_shutdown();
        let _ = connection.await;
    }
}
