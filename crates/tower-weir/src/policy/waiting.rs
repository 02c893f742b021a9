//! Waiting until a policy admits a caller.

use std::sync::Arc;
use std::time::Duration;

use super::handle::Policy;
use super::reservation::Reservation;
use super::target::Target;
use crate::client::{Destination, Pauses};
use crate::decide::{Decider, Patience, Permit, Waiter};
use crate::model::decision::Decision;
use crate::model::error::{Error, check_period};
use crate::request::caller::Caller;
use crate::request::context::Mode;
use crate::response::Refusal;

/// These are for a program that calls someone else's API. For a Tower client, the
/// [`ClientRateLimitLayer`](crate::ClientRateLimitLayer) calls them for you.
impl Policy {
    /// Does what [`check`](Self::check) does, but waits up to `max_wait` for the caller to be admitted.
    ///
    /// ```
    /// use std::time::Duration;
    /// use tower_weir::{Caller, Limiter, Rate, Rule, key};
    ///
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let limiter = Limiter::builder().build()?;
    /// let geocoder = limiter
    ///     .policy("geocoder")
    ///     .rule(Rule::new("calls", key::global(), Rate::per_second(10)))
    ///     .build()?;
    ///
    /// geocoder.wait(&Caller::new(), Duration::from_secs(30)).await?;
    /// // Call the geocoder here.
    /// # Ok(())
    /// # }
    /// ```
    ///
    /// Calls that wait for the same key on one instance are admitted in their order of arrival. No
    /// more than a rate's limit is admitted in any one period, although a token bucket by itself
    /// would allow nearly twice that. A rate with a larger burst, fixed windows or a meter is taken
    /// at its word.
    ///
    /// It is safe to cancel. A call holds no quota while it waits, and the next one takes its place.
    /// If the store was being asked at that moment, the call may have been charged.
    ///
    /// # Errors
    ///
    /// Returns the [`Refusal`] once it is clear that the caller will not be admitted in time, which
    /// may be at once. It also refuses if 10,000 calls are waiting for the same key, or 50,000 in all.
    ///
    /// # Panics
    ///
    /// Panics if it has to wait outside a Tokio runtime that has timers.
    pub async fn wait(&self, caller: &Caller, max_wait: Duration) -> Result<Decision, Refusal> {
        let reservation = self.wait_to_reserve(caller, max_wait).await?;
        Ok(reservation.release().await)
    }

    /// Does what [`reserve`](Self::reserve) does, but waits as [`wait`](Self::wait) does. The
    /// [`Reservation`] holds the call's in-flight slots, and takes its real cost.
    ///
    /// # Errors
    ///
    /// Fails as [`wait`](Self::wait) does.
    pub async fn wait_to_reserve(
        &self,
        caller: &Caller,
        max_wait: Duration,
    ) -> Result<Reservation, Refusal> {
        let (decision, permit) = self
            .wait_for_permit(caller, Destination::default(), max_wait)
            .await?;
        Ok(Reservation::new(decision, permit))
    }

    /// Holds back the calls that wait with the same keys as `caller`, on every instance, as an
    /// upstream's `Retry-After` asks. It never shortens a pause, and does not affect
    /// [`check`](Self::check) or the server's layer.
    ///
    /// # Errors
    ///
    /// Fails if no rule counts by one of the caller's keys, or if `duration` is over 400 days. It also
    /// fails if the store does not answer, and the pause may then hold on this instance only.
    pub async fn pause(&self, caller: &Caller, duration: Duration) -> Result<(), Error> {
        let span = check_period("for", duration.max(Duration::from_millis(1)))?;
        let policy = self.snapshot();
        let caller = &*policy.identify(caller).await?;
        let target = Target::new(&policy, caller)?;
        let step = Pauses::new(&policy.set, &target.context, None).start(span);
        target.run([step].into_iter().collect()).await.map(drop)
    }

    /// Decides a call, waiting for quota.
    pub(crate) async fn wait_for_permit(
        &self,
        caller: &Caller,
        destination: Destination,
        max_wait: Duration,
    ) -> Result<(Decision, Permit), Refusal> {
        let (waiter, policy) = (Waiter::new(&self.0.queue, max_wait), self.clone());
        let mut patience = Patience::new(waiter, Arc::new(destination), move || policy.pipeline());
        let pipeline = self.pipeline();
        let deciding = Decider::decide(&pipeline, caller, Mode::Wait, Some(&mut patience));
        Box::pin(deciding).await
    }
}
