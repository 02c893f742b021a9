//! What each kind of challenge implements.

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tower_weir_core::Micros;

/// How many calls to a service can run at once, for one policy.
const MOST_CALLS: usize = 128;
const MOST_WAITING: usize = 1_024;

pub(super) type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// The id of a right answer, or `None` for a wrong one. An answer has the same id however it is encoded.
/// An error is the fault of the service or the set-up, and is logged.
pub(super) type Checked = Result<Option<String>, BoxError>;

/// One kind of challenge, at work for one policy.
pub(super) trait Checker: Send + Sync {
    /// Returns a new challenge as JSON, unless the client gets its challenges elsewhere.
    fn issue(&self, _occasion: Occasion<'_>) -> Option<String> {
        None
    }

    fn check<'a>(
        &'a self,
        answer: ChallengeAnswer,
        occasion: Occasion<'a>,
    ) -> BoxFuture<'a, Checked>;

    /// Returns how many [slots](Occasion::slots) a policy has.
    fn most_at_once(&self) -> usize {
        MOST_CALLS
    }
}

/// What a checker is told of a request and its policy.
#[derive(Clone, Copy)]
#[cfg_attr(
    not(all(feature = "altcha", feature = "captcha")),
    allow(dead_code, reason = "only the built-in checkers read all of it")
)]
pub(super) struct Occasion<'a> {
    /// The account's folded name, framed. It is empty if there is none.
    pub(super) account: &'a [u8],
    /// The store's time.
    pub(super) now: Micros,
    pub(super) is_surging: bool,
    /// The policy's key for signing. It is the same on every instance that has the limiter's secret.
    pub(super) key: &'a [u8; 32],
    /// A check takes one before it does anything slow.
    pub(super) slots: &'a Slots,
    pub(super) timeout: Duration,
}

/// Bounds the checks that are running, and those that wait to.
pub(super) struct Slots {
    running: Arc<Semaphore>,
    waiting: Semaphore,
}

impl Slots {
    pub(super) fn new(count: usize) -> Self {
        Self {
            running: Arc::new(Semaphore::new(count)),
            waiting: Semaphore::new(MOST_WAITING),
        }
    }

    /// Waits for a slot, in order of arrival. Fails at once if too many checks are waiting.
    pub(super) async fn take(&self) -> Result<OwnedSemaphorePermit, BoxError> {
        let place = self.waiting.try_acquire();
        let _place = place.map_err(|_| "too many answers are waiting to be checked")?;
        Ok(Arc::clone(&self.running).acquire_owned().await?)
    }
}

/// A client's answer to a challenge.
#[derive(Clone)]
pub struct ChallengeAnswer {
    pub(super) token: String,
    pub(super) client_ip: Option<IpAddr>,
}

impl ChallengeAnswer {
    /// Returns the answer, as the client sent it. It is never empty.
    pub fn token(&self) -> &str {
        &self.token
    }

    /// Returns the client's address, which most services ask for.
    pub fn client_ip(&self) -> Option<IpAddr> {
        self.client_ip
    }
}

impl fmt::Debug for ChallengeAnswer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ChallengeAnswer")
            .field("client_ip", &self.client_ip)
            .finish_non_exhaustive()
    }
}
