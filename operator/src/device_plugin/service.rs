//! The gRPC [`Service`] that the kubelet calls for one resource, and the call that registers it.

use std::error::Error;
use std::future::{Ready, ready};
use std::path::Path;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::uri::PathAndQuery;
use futures::{Stream, stream};
use lofleet_wire::text::describe;
use tokio::net::UnixListener;
use tokio::sync::watch;
use tonic::codegen::{Context, Poll};
use tonic::server::Grpc;
use tonic::transport::{Endpoint, Server};
use tonic::{Response, Status};
use tonic_prost::ProstCodec;
use tracing::info;

use super::PORT_PATH;
use super::messages::*;
use super::ports::Ports;

const MAX_MESSAGE_BYTES: usize = 64 * 1024;
const MAX_CONCURRENT_CALLS: u32 = 64;

#[derive(Clone)]
pub(super) struct Service {
    ports: watch::Receiver<Ports>,
    /// Each open `ListAndWatch` holds a receiver.
    watchers: Arc<watch::Sender<()>>,
}

impl Service {
    pub(super) fn new(ports: watch::Receiver<Ports>) -> Self {
        Self { ports, watchers: Arc::default() }
    }

    pub(super) fn is_watched(&self) -> bool {
        !self.watchers.is_closed()
    }

    /// Gives why it had to stop.
    pub(super) async fn serve(&self, listener: UnixListener) -> String {
        let incoming = stream::poll_fn(move |task| {
            listener.poll_accept(task).map(|accepted| Some(accepted.map(|(stream, _)| stream)))
        });
        let routes = axum::Router::new().fallback(handle_call).with_state(self.clone());
        let mut server = Server::builder().max_concurrent_streams(MAX_CONCURRENT_CALLS);
        let outcome = server.add_routes(routes.into()).serve_with_incoming(incoming).await;
        outcome.map_or_else(|error| describe(&error), |()| "its socket has closed".into())
    }

    /// The whole list now, and again after each change. A port that has gone is left out.
    fn lists(&self) -> impl Stream<Item = Result<ListAndWatchResponse, Status>> + use<> {
        let mut ports = self.ports.clone();
        ports.mark_changed();
        stream::unfold((ports, self.watchers.subscribe()), async |(mut ports, watcher)| {
            ports.changed().await.ok()?;
            let device = |id: &String| Device { id: id.clone(), health: HEALTHY.into() };
            let devices = ports.borrow_and_update().keys().map(device).collect();
            Some((Ok(ListAndWatchResponse { devices }), (ports, watcher)))
        })
    }

    fn allocate(&self, request: AllocateRequest) -> Result<AllocateResponse, Status> {
        let ports = self.ports.borrow();
        let each = request.container_requests.iter().map(|it| hand_over(&ports, &it.devices_ids));
        Ok(AllocateResponse { container_responses: each.collect::<Result<_, _>>()? })
    }
}

fn hand_over(ports: &Ports, ids: &[String]) -> Result<ContainerAllocateResponse, Status> {
    let [id] = ids else {
        let message = format!("a container can have one radio, at {PORT_PATH}; ask for 1");
        return Err(Status::invalid_argument(message));
    };
    let port = ports.get(id).ok_or_else(|| Status::not_found(format!("{id} is unplugged")))?;
    info!("handing over {port}");
    let (container_path, host_path) = (PORT_PATH.into(), port.path.clone());
    let mut response = ContainerAllocateResponse::default();
    // A pty opens only through the file system that made it, so a copy of its node is useless.
    match port.is_pty() {
        true => response.mounts.push(Mount { container_path, host_path }),
        false => response.devices.push(DeviceSpec {
            container_path,
            host_path,
            permissions: "rw".into(),
        }),
    }
    Ok(response)
}

async fn handle_call(
    State(service): State<Service>,
    request: Request,
) -> axum::http::Response<tonic::body::Body> {
    fn grpc<T, U>() -> Grpc<ProstCodec<T, U>>
    where
        T: prost::Message + 'static,
        U: prost::Message + Default + 'static,
    {
        Grpc::new(ProstCodec::default()).max_decoding_message_size(MAX_MESSAGE_BYTES)
    }
    match request.uri().path().strip_prefix("/v1beta1.DevicePlugin/") {
        // With every option false, the kubelet makes neither of the two other calls.
        Some("GetDevicePluginOptions") => grpc().unary(Method(|(): ()| Ok(())), request).await,
        Some("ListAndWatch") => {
            grpc().server_streaming(Method(|(): ()| Ok(service.lists())), request).await
        }
        Some("Allocate") => grpc().unary(Method(|asked| service.allocate(asked)), request).await,
        _ => Status::unimplemented("the device plugin has no such call").into_http(),
    }
}

/// A function that answers at once.
struct Method<F>(F);

impl<F: Fn(T) -> Result<U, Status>, T, U> tonic::codegen::Service<tonic::Request<T>> for Method<F> {
    type Response = Response<U>;
    type Error = Status;
    type Future = Ready<Result<Response<U>, Status>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Status>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: tonic::Request<T>) -> Self::Future {
        ready(self.0(request.into_inner()).map(Response::new))
    }
}

/// Tells the kubelet that `resource` is served on the socket named `endpoint`, beside its own.
pub(super) async fn register(
    kubelet: &Path,
    endpoint: String,
    resource: &str,
) -> Result<(), Box<dyn Error>> {
    let channel = Endpoint::from_shared(format!("unix:{}", kubelet.display()))?.connect().await?;
    let mut client = tonic::client::Grpc::new(channel);
    client.ready().await?;
    let request =
        RegisterRequest { version: VERSION.into(), endpoint, resource_name: resource.into() };
    let call = PathAndQuery::from_static("/v1beta1.Registration/Register");
    client.unary(tonic::Request::new(request), call, ProstCodec::<_, ()>::default()).await?;
    Ok(())
}

#[test]
fn a_serial_port_goes_as_a_device_and_a_pty_as_a_mount() {
    let port = |path: &str| super::ports::Port { path: path.into(), usb: None };
    let ports = Ports::from([("a".into(), port("/dev/ttyUSB0")), ("b".into(), port("/dev/pts/3"))]);
    let ask = |ids: &[&str]| hand_over(&ports, &Vec::from_iter(ids.iter().map(|&id| id.into())));
    let (serial, pty) = (ask(&["a"]).unwrap(), ask(&["b"]).unwrap());
    let [container_path, host_path, permissions] =
        ["/dev/rnode", "/dev/ttyUSB0", "rw"].map(String::from);
    let mount = Mount { container_path: container_path.clone(), host_path: "/dev/pts/3".into() };
    assert_eq!(serial.devices, [DeviceSpec { container_path, host_path, permissions }]);
    assert_eq!((serial.mounts, pty.mounts, pty.devices), (vec![], vec![mount], vec![]));
    assert_eq!(ask(&["c"]).unwrap_err().message(), "c is unplugged");
    assert_eq!(ask(&["a", "b"]).unwrap_err().code(), tonic::Code::InvalidArgument);
}
