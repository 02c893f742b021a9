//! The guard for use inside a handler.

use http::{HeaderMap, HeaderName, HeaderValue};

use crate::decide::{End, Permit, Work};
use crate::model::decision::Decision;
use crate::model::outcome::Outcome;
use crate::response::{RateLimitHeaders, Theirs};

/// An admitted attempt, which holds its reservations until it is settled. Dropping it is a failure.
///
/// ```
/// use tower_weir::{Caller, Limiter, Outcome, key, presets};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let password_is_right = || true;
/// let limiter = Limiter::builder().build()?;
/// let login = limiter.preset(presets::adaptive_login(key::account("email"))).build()?;
///
/// let caller = Caller::new().ip([203, 0, 113, 7]).account("demo@example.com");
/// let attempt = login.begin(&caller).await?;
/// let outcome = if password_is_right() { Outcome::Success } else { Outcome::Failure };
/// let headers = attempt.settle(outcome).await;
///
/// let mut response = http::Response::new(());
/// headers.append_to(response.headers_mut());
/// assert!(response.headers().contains_key("set-cookie"));
/// # Ok(())
/// # }
/// ```
#[derive(Debug)]
#[must_use = "dropping an attempt counts it as a failure"]
pub struct Attempt {
    decision: Decision,
    permit: Permit,
}

impl Attempt {
    /// Returns what the policy found, such as whether a challenge is due.
    pub fn decision(&self) -> Decision {
        self.decision
    }

    /// Ends the attempt. Returns the headers for its response: the rate-limit headers, and after a
    /// success the [known device](crate::KnownDevices)'s cookie or header.
    pub async fn settle(mut self, outcome: Outcome) -> AttemptHeaders {
        let rate_limit = self.permit.headers().cloned().collect();
        let earned = self.permit.finish(End::Stated(outcome)).await.close().await;
        AttemptHeaders { earned, rate_limit }
    }

    /// Starts the attempt. It has no way to report costs, so each meter's reservation stands.
    pub(super) fn begin(decision: Decision, mut permit: Permit) -> Self {
        permit.begin(Work::Attempt);
        Self { decision, permit }
    }
}

/// The headers that an [`Attempt`] has for its response. In axum it can be part of the response,
/// after any part that sets a cookie.
#[derive(Clone, Debug)]
pub struct AttemptHeaders {
    earned: Vec<(HeaderName, HeaderValue)>,
    rate_limit: Vec<RateLimitHeaders>,
}

impl AttemptHeaders {
    pub(super) fn of_device(token: Option<(HeaderName, HeaderValue)>) -> Self {
        Self {
            earned: token.into_iter().collect(),
            rate_limit: Vec::new(),
        }
    }

    /// Adds the headers, and leaves the response's own cookies alone.
    pub fn append_to(self, headers: &mut HeaderMap) {
        for (name, value) in self.earned {
            let _ = headers.try_append(name, value);
        }
        for rate_limit in self.rate_limit {
            rate_limit.write_over(headers, Theirs::ADMISSION);
        }
    }
}
