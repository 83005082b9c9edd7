//! What the client takes from its host: the time, randomness, a place to block, and a way to a broker.
//!
//! Nothing else in the client asks the system for these, so a [`World`] can stand in for all of them.
//! Timers are Tokio's, which a simulation pauses.

use std::cell::RefCell;
use std::future::{Ready, ready};
use std::io;
use std::rc::Rc;
use std::time::SystemTime;

use futures::future::Either;
use lofleet_wire::BrokerUrl;
use rand::SeedableRng;
use rand::rngs::StdRng;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::task::{JoinError, JoinHandle};

use crate::StorageError;

/// A byte stream to a broker.
pub trait Transport: AsyncRead + AsyncWrite + Send + Sync + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin> Transport for T {}

/// A simulated host. On it, blocking work runs in place, nothing is flushed, and passwords are
/// hashed cheaply, so it must never hold real data.
pub trait World {
    fn now(&self) -> SystemTime;
    /// A new generator, which differs from each earlier one.
    fn rng(&self) -> StdRng;
    fn dial(&self, url: &BrokerUrl) -> io::Result<Box<dyn Transport>>;
    /// Whether the disk takes one more transaction.
    fn may_write(&self) -> bool;
}

thread_local! {
    static WORLD: RefCell<Option<Rc<dyn World>>> = const { RefCell::new(None) };
}

/// Replaces this thread's world, and gives the one that it had. `None` is the real one.
pub(crate) fn replace_world(world: Option<Rc<dyn World>>) -> Option<Rc<dyn World>> {
    WORLD.replace(world)
}

fn world() -> Option<Rc<dyn World>> {
    WORLD.with_borrow(Clone::clone)
}

pub(crate) fn is_simulated() -> bool {
    WORLD.with_borrow(Option::is_some)
}

pub(crate) fn may_write() -> bool {
    world().is_none_or(|world| world.may_write())
}

/// By the device's own clock, which may be wrong.
pub fn now() -> SystemTime {
    world().map_or_else(SystemTime::now, |world| world.now())
}

/// A generator that is fit for keys.
pub fn rng() -> StdRng {
    world().map_or_else(|| StdRng::from_rng(&mut rand::rng()), |world| world.rng())
}

pub(crate) async fn dial(url: &BrokerUrl) -> io::Result<Box<dyn Transport>> {
    if let Some(dialled) = world().map(|world| world.dial(url)) {
        return dialled;
    }
    let tcp = TcpStream::connect((url.host(), url.port())).await?;
    tcp.set_nodelay(true)?;
    Ok(Box::new(tcp))
}

/// Runs `work` on a thread that may block.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, StorageError> {
    Blocking::start(work).finish().await
}

/// Work that may block, which runs to its end whether or not anyone waits for it.
pub(crate) struct Blocking<T>(Either<Ready<Result<T, JoinError>>, JoinHandle<T>>);

impl<T: Send + 'static> Blocking<T> {
    pub(crate) fn start(work: impl FnOnce() -> T + Send + 'static) -> Self {
        Self(match is_simulated() {
            true => Either::Left(ready(Ok(work()))),
            false => Either::Right(tokio::task::spawn_blocking(work)),
        })
    }

    /// It may be cancelled and called again, but not once it has returned.
    pub(crate) async fn finish(&mut self) -> Result<T, StorageError> {
        (&mut self.0).await.map_err(|error| match error.try_into_panic() {
            Ok(panic) => std::panic::resume_unwind(panic),
            Err(shutdown) => StorageError::Database(shutdown.into()),
        })
    }
}
