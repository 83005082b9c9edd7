//! Keeps a changing list of events on one relay.
//!
//! A relay may forget everything when it restarts, so each new connection sends the whole list.

use std::collections::HashSet;
use std::convert::Infallible;
use std::time::Duration;

use lofleet_api::distribution::RelayUrl;
use lofleet_wire::text::describe;
use tokio::sync::watch;
use tokio::time::sleep;

use crate::RelayError;
use crate::events::Event;
use crate::relays::Connection;

/// Between pings, and before refused events are sent again.
const ROUND: Duration = Duration::from_secs(30);
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
/// A relay that limits its rate refuses all that follows too.
const MAX_REFUSALS_IN_A_ROUND: usize = 8;

/// Never ends. `report` hears how many of the events the relay lacks, or `None` if it is out of reach.
pub(crate) async fn keep_on(
    url: RelayUrl,
    mut list: watch::Receiver<Vec<Event>>,
    report: impl Fn(Option<usize>),
) {
    let mut pause = FIRST_PAUSE;
    loop {
        let start = tokio::time::Instant::now();
        let Err(error) = follow(&url, &mut list, &report).await;
        report(None);
        if start.elapsed() > LONGEST_PAUSE {
            pause = FIRST_PAUSE;
        }
        if pause == FIRST_PAUSE {
            tracing::warn!("{}", describe(&error));
        }
        sleep(pause).await;
        pause = LONGEST_PAUSE.min(pause * 2);
    }
}

async fn follow(
    url: &RelayUrl,
    list: &mut watch::Receiver<Vec<Event>>,
    report: &impl Fn(Option<usize>),
) -> Result<Infallible, RelayError> {
    let (mut connection, mut taken) = (Connection::open(url).await?, HashSet::new());
    let mut was_refused = false;
    loop {
        let (events, mut refusals) = (list.borrow_and_update().clone(), Vec::new());
        taken = events.iter().map(|event| event.id).filter(|id| taken.contains(id)).collect();
        for event in &events {
            if taken.contains(&event.id) || refusals.len() == MAX_REFUSALS_IN_A_ROUND {
                continue;
            }
            match connection.publish(event).await {
                Ok(()) => _ = taken.insert(event.id),
                Err(refusal @ RelayError::Refused { .. }) => refusals.push(refusal),
                Err(error) => return Err(error),
            }
        }
        if let Some(refusal) = refusals.first().filter(|_| !was_refused) {
            tracing::warn!("{:?}", refusal.to_string());
        }
        was_refused = !refusals.is_empty();
        report(Some(events.len() - taken.len()));
        tokio::select! {
            error = connection.ended() => return Err(error),
            Ok(()) = list.changed() => {}
            () = sleep(ROUND) => connection.ping().await?,
        }
    }
}
