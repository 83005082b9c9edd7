//! Shows transfers that take long: on a terminal in one line that is redrawn, and elsewhere in a line
//! now and then.

use std::io::{self, IsTerminal, Write};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytesize::ByteSize;
use lofleet_client::{Progress, Stage, Transfer};
use tokio::time::{Instant, sleep};
use tokio_util::task::AbortOnDropHandle;

const TICK: Duration = Duration::from_millis(200);
const QUIET_AT_FIRST: Duration = Duration::from_secs(1);
const LOG_INTERVAL: Duration = Duration::from_secs(5);
const CLEAR_LINE: &str = "\r\x1b[K";

static IS_DRAWN: AtomicBool = AtomicBool::new(false);

/// Until the result is dropped.
pub(crate) fn show(progress: Progress) -> AbortOnDropHandle<()> {
    AbortOnDropHandle::new(tokio::spawn(async move {
        let (is_terminal, mut due) = (io::stderr().is_terminal(), None);
        loop {
            sleep(TICK).await;
            let Some(transfer) = progress.transfers().pop().filter(|it| it.total_bytes != Some(0))
            else {
                due = None;
                clear();
                continue;
            };
            if Instant::now() < *due.get_or_insert(Instant::now() + QUIET_AT_FIRST) {
                continue;
            }
            if is_terminal {
                IS_DRAWN.store(true, Relaxed);
                let _ = write!(io::stderr(), "{CLEAR_LINE}{}", line(transfer));
            } else {
                due = Some(Instant::now() + LOG_INTERVAL);
                crate::output::note(line(transfer));
            }
        }
    }))
}

/// Before anything else is printed.
pub(crate) fn clear() {
    if IS_DRAWN.swap(false, Relaxed) {
        let _ = write!(io::stderr(), "{CLEAR_LINE}");
    }
}

fn line(Transfer { stage, done_bytes, total_bytes, .. }: Transfer) -> String {
    let verb = match stage {
        Stage::Reading => "Reading",
        Stage::Sending => "Sending",
        Stage::Receiving => "Receiving",
        _ => "Writing",
    };
    let share = total_bytes.map(|total| {
        format!(
            " of {} ({:.0} %)",
            ByteSize(total),
            (done_bytes as f64 * 100.0 / total as f64).floor()
        )
    });
    format!("{verb} {}{}", ByteSize(done_bytes), share.unwrap_or_default())
}
