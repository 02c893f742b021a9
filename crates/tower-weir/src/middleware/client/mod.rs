//! The layer for HTTP clients, which waits for quota and never answers in the upstream's place.

#[cfg(feature = "reqwest")]
mod reqwest_support;
pub(super) mod service;

use std::sync::Arc;
use std::time::Duration;

use crate::client::LastResponses;
use crate::policy::Policy;

const DEFAULT_MAX_PAUSE: Duration = Duration::from_secs(5 * 60);

/// Makes an HTTP client [wait](Policy::wait) until a [`Policy`] admits each request.
///
/// It wraps hyper's client, a tonic channel or any other Tower service of `http` messages, and with
/// the feature `reqwest` a `reqwest::Client`. On Redis, all instances share the quota.
///
/// ```
/// use std::time::Duration;
/// use tower::ServiceBuilder;
/// use tower_weir::{ClientRateLimitLayer, Limiter, Rate, Rule, key};
///
/// # let http_client = ();
/// let limiter = Limiter::builder().build()?;
/// let policy = limiter
///     .policy("geocoder")
///     .rule(Rule::new("calls", key::global(), Rate::per_second(10)))
///     .build()?;
/// let client = ServiceBuilder::new()
///     .layer(ClientRateLimitLayer::new(policy, Duration::from_secs(30)))
///     .service(http_client);
/// # Ok::<(), tower_weir::BuildError>(())
/// ```
///
/// The upstream's response is passed on as it came, even a 429. If its headers
/// [ask for a pause](crate::guide::waiting#when-the-upstream-says-to-wait), later requests to the same
/// host with the same keys wait, on every instance. The layer never retries, so put a layer that does
/// outside it.
///
/// A request that cannot be admitted in time is not sent. Its error is a boxed
/// [`Refusal`](crate::Refusal), which `downcast_ref` finds. With the feature `tonic`, a gRPC call
/// fails with a status such as `RESOURCE_EXHAUSTED`, whose source is that refusal.
///
/// Keys and costs are read from the request's head. To give others, put a
/// [`Caller`](crate::Caller) in its extensions. If a rule has a meter, report the real cost to the
/// [`Meters`](crate::Meters) in the response's extensions.
#[derive(Clone, Debug)]
#[must_use]
pub struct ClientRateLimitLayer {
    policy: Policy,
    max_wait: Duration,
    max_pause: Duration,
    last_responses: LastResponses,
}

impl ClientRateLimitLayer {
    /// Applies `policy` to every request, and lets each wait up to `max_wait`.
    pub fn new(policy: Policy, max_wait: Duration) -> Self {
        Self {
            policy,
            max_wait,
            max_pause: DEFAULT_MAX_PAUSE,
            last_responses: Arc::default(),
        }
    }

    /// Sets the longest pause that one response can cause. Zero ignores the upstream's headers.
    ///
    /// The default is five minutes, so that one wrong header cannot stop every instance for days.
    /// An upstream that means a longer pause will ask again.
    pub fn max_pause(mut self, max_pause: Duration) -> Self {
        self.max_pause = max_pause;
        self
    }
}
