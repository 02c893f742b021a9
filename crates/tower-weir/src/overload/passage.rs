//! The controller on Tokio's clock, and one request's way through it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use futures_util::future::BoxFuture;
use http::StatusCode;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::control::{Controller, Fate, Sample, Seconds, Ticket};
use crate::decide::{Claim, End, Settled, Work};
use crate::model::outcome::Outcome;
use crate::model::status;

/// The controller, which a policy hands on to its replacement.
pub(super) struct Shared {
    controller: Mutex<Controller>,
    started: Instant,
    /// Whether there is a limit. Without one, a request is admitted without taking the lock.
    is_limiting: AtomicBool,
}

impl Shared {
    pub(super) fn new(is_shadow: bool) -> Self {
        Self {
            controller: Mutex::new(Controller::new(is_shadow)),
            started: Instant::now(),
            is_limiting: AtomicBool::new(false),
        }
    }

    pub(super) fn now(&self) -> Seconds {
        self.started.elapsed().as_secs_f64()
    }

    pub(super) fn is_limiting(&self) -> bool {
        self.is_limiting.load(Relaxed)
    }

    /// Calls `act` with the controller and the time, which is read under the lock so that it only rises.
    pub(super) fn with<T>(&self, act: impl FnOnce(&mut Controller, Seconds) -> T) -> T {
        let mut controller = self.controller.lock();
        let result = act(&mut controller, self.now());
        self.is_limiting
            .store(controller.state().is_some(), Relaxed);
        result
    }
}

/// One request's place in the queue or its slot, if it needs either, and the timing of its work.
///
/// It ends with the response's head, so streams, upgraded connections and slow readers hold nothing.
pub(super) struct Passage {
    pub(super) shared: Arc<Shared>,
    pub(super) route: u64,
    pub(super) ticket: Option<Ticket>,
    /// How long the request waited for the runtime once it had its slot. That is part of its latency.
    pub(super) lag: Seconds,
    sample: Option<Sample>,
}

impl Passage {
    pub(super) fn new(shared: &Arc<Shared>, route: u64) -> Self {
        Self {
            shared: Arc::clone(shared),
            route,
            ticket: None,
            lag: 0.0,
            sample: None,
        }
    }
}

impl Claim for Passage {
    fn begin(&mut self, work: &mut Work<'_>) {
        self.sample = Some(Sample {
            route: self.route,
            start: self.shared.now() - self.lag,
            may_upload: matches!(work, Work::Request(request) if !request.method.is_safe()),
            // This stands if the client hangs up, or an outer layer's time-out drops the request.
            fate: Fate::Failed,
        });
    }

    /// The claim is dropped next, since it does not outlast the head.
    fn answer(&mut self, end: &mut End<'_>) -> Option<BoxFuture<'static, Settled>> {
        self.sample.as_mut()?.fate = match end {
            End::Response(head) | End::UpstreamResponse(head) => {
                fate_of(status::of_head(head).unwrap_or(head.status))
            }
            End::Error | End::UpstreamError => Fate::Failed,
            End::Refused(_) | End::Shed | End::Stated(Outcome::Ignored) => Fate::Rejected,
            End::Stated(_) | End::Done => Fate::Answered,
        };
        None
    }
}

impl Drop for Passage {
    fn drop(&mut self) {
        if self.ticket.is_some() || self.sample.is_some() {
            self.shared
                .with(|it, now| it.finish(self.ticket, self.sample, now));
        }
    }
}

/// A client's mistake is an answer like any other: checking a wrong password is as much work as checking
/// a right one, and the controller sees through answers that skip the work.
fn fate_of(status: StatusCode) -> Fate {
    match status {
        StatusCode::TOO_MANY_REQUESTS => Fate::Rejected,
        _ if status == StatusCode::REQUEST_TIMEOUT || status.is_server_error() => Fate::Failed,
        _ => Fate::Answered,
    }
}
