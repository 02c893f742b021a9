//! The handle to a policy, and its use without the layer.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use arc_swap::{ArcSwap, Guard};
use parking_lot::Mutex;

use super::attempt::Attempt;
use super::builder::{PolicyBuilder, PolicySettings};
use super::compile::{Candidate, Placement};
use super::compiled::CompiledPolicy;
use super::limiter::Limiter;
use super::limiter_state::HasLimiter;
use crate::decide::{Decider, Permit, Pipeline, Queue};
use crate::model::decision::Decision;
use crate::model::error::BuildErrorKind::Contradictory;
use crate::model::error::{BuildError, ensure};
use crate::model::warning::Warning;
use crate::request::caller::Caller;
use crate::request::context::Mode;
use crate::response::Refusal;
use crate::telemetry::RefusedKey;

const MOST_WAITING_FOR_ONE_KEY: usize = 10_000;
const MOST_WAITING: usize = 50_000;

/// Named rules, decided together: a request is admitted only if every rule that applies admits it,
/// and a refused one is charged to none.
///
/// Cloning it is cheap, and clones share counters. Put it in a [`RateLimitLayer`](crate::RateLimitLayer), or
/// ask it yourself:
///
/// ```
/// use tower_weir::{Caller, Limiter, Rate, Rule, key};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let jobs = Limiter::builder()
///     .build()?
///     .policy("jobs")
///     .rule(Rule::new("per-tenant", key::named("tenant"), Rate::per_minute(10)))
///     .build()?;
///
/// let job = Caller::new().key("tenant", "acme").cost(6);
/// jobs.check(&job).await?;
/// let refusal = jobs.check(&job).await.unwrap_err();
/// assert_eq!(refusal.rule(), Some("per-tenant"));
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct Policy(pub(super) Arc<Handle>);

pub(super) struct Handle {
    pub(super) name: String,
    current: ArcSwap<CompiledPolicy>,
    limiter: Mutex<Limiter>,
    /// The calls that wait for quota. They keep their places when the policy is replaced.
    pub(super) queue: Arc<Queue>,
    /// Tells the set that the policy belongs to that it may have a gate.
    has_gates: Arc<AtomicBool>,
}

impl<L> PolicyBuilder<L> {
    /// Checks the settings and returns the policy.
    ///
    /// # Errors
    ///
    /// Fails if a setting is malformed, out of range, unsafe, without effect or at odds with another,
    /// or if the policy has no rule.
    pub fn build(self) -> Result<Policy, BuildError>
    where
        L: HasLimiter,
    {
        let candidate = self
            .settings
            .compile(self.limiter.into(), Placement::Layer)?;
        Ok(Policy::new(candidate, Arc::default()))
    }
}

impl Policy {
    /// Starts a policy with no rules and no limiter, for a set of [`Policies`](crate::Policies) or to
    /// [replace](Self::replace) one. A policy that stands alone starts at [`Limiter::policy`].
    ///
    /// The name keeps the policy's counters apart from other policies', and shows in logs and
    /// metrics. It takes letters, digits, `-`, `_` and `.`.
    pub fn builder(name: &str) -> PolicyBuilder {
        PolicyBuilder::new(name)
    }

    /// Returns the policy's name.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// Returns the policy's limiter.
    pub fn limiter(&self) -> Limiter {
        self.0.limiter.lock().clone()
    }

    /// Charges the caller, and returns the decision. Under a leaky bucket it waits for their turn.
    ///
    /// Rules that count failures or requests in flight can refuse the caller, but do not count this
    /// call. To be counted by those, [`begin`](Self::begin) an attempt.
    ///
    /// # Errors
    ///
    /// Returns the [`Refusal`] if the policy refuses the caller.
    pub async fn check(&self, caller: &Caller) -> Result<Decision, Refusal> {
        Ok(self.reserve(caller).await?.release().await)
    }

    /// Returns what [`check`](Self::check) would, and charges nothing. It calls no verifier.
    ///
    /// # Errors
    ///
    /// Returns the [`Refusal`] if the policy would refuse the caller.
    pub async fn peek(&self, caller: &Caller) -> Result<Decision, Refusal> {
        let (decision, _) = self.decide(caller, Mode::Peek).await?;
        Ok(decision)
    }

    /// Does what the layer does before a handler, for when only the handler knows the account.
    /// Returns the [`Attempt`], which must be settled once the password has been checked.
    ///
    /// # Errors
    ///
    /// Returns the [`Refusal`] if the policy refuses the caller.
    pub async fn begin(&self, caller: &Caller) -> Result<Attempt, Refusal> {
        let (decision, permit) = self.decide(caller, Mode::Charge).await?;
        Ok(Attempt::begin(decision, permit))
    }

    /// Replaces the policy's rules and settings at once, for all its clones and layers.
    ///
    /// Rules keep their counters by name, and the limiter stays unless `builder` gives another.
    ///
    /// # Errors
    ///
    /// Fails as [`PolicyBuilder::build`] does, or if `builder` has another name. Nothing changes then.
    pub fn replace(
        &self,
        builder: PolicyBuilder<impl Into<Option<Limiter>>>,
    ) -> Result<(), BuildError> {
        let limiter = builder.limiter.into().unwrap_or_else(|| self.limiter());
        let replaced = self.try_replace(builder.settings, limiter);
        self.limiter()
            .core()
            .telemetry
            .reloaded(Some(self.name()), replaced.as_ref().err());
        replaced
    }

    /// Returns the set-up [`Warning`]s that stand, for the policy and for its limiter's own settings.
    ///
    /// Some are found only from requests, so in a test, ask after sending some.
    pub fn warnings(&self) -> Vec<Warning> {
        [
            self.limiter().own_warnings(),
            self.current().set.telemetry.warnings.list(),
        ]
        .concat()
    }

    /// Returns the ten keys that each rule refused most in the last hour, the most refused first.
    ///
    /// This is what one instance has seen. It takes fixed memory, and outlives a
    /// [replacement](Self::replace) for each rule that keeps its name and its key.
    pub fn most_refused(&self) -> Vec<RefusedKey> {
        let set = &self.snapshot().set;
        set.telemetry.most_refused(set.backend().now())
    }

    /// Returns about how many different addresses this instance rate limited, blocked or denied in
    /// the last minute. The standard error is about 3%.
    pub fn refused_addresses(&self) -> u64 {
        let set = &self.snapshot().set;
        set.telemetry.refused_addresses(set.backend().now())
    }

    /// Returns the compiled policy, for a moment.
    #[inline]
    pub(crate) fn current(&self) -> Guard<Arc<CompiledPolicy>> {
        self.0.current.load()
    }

    /// Returns the compiled policy, for as long as it is needed.
    pub(crate) fn snapshot(&self) -> Arc<CompiledPolicy> {
        self.0.current.load_full()
    }

    pub(super) fn new(candidate: Candidate, has_gates: Arc<AtomicBool>) -> Self {
        let (policy, limiter) = candidate.install(None);
        has_gates.fetch_or(policy.pipeline.gate.is_some(), Relaxed);
        Self(Arc::new(Handle {
            name: policy.set.name.clone(),
            current: ArcSwap::new(policy),
            limiter: Mutex::new(limiter),
            queue: Queue::new(MOST_WAITING_FOR_ONE_KEY, MOST_WAITING),
            has_gates,
        }))
    }

    /// Puts `candidate` in the place of the compiled policy.
    pub(super) fn install(&self, candidate: Candidate) {
        let (policy, limiter) = candidate.install(Some(&self.snapshot()));
        self.0
            .has_gates
            .fetch_or(policy.pipeline.gate.is_some(), Relaxed);
        let mut current_limiter = self.0.limiter.lock();
        self.0.current.store(policy);
        *current_limiter = limiter;
    }

    pub(super) fn pipeline(&self) -> Arc<Pipeline> {
        Arc::clone(&self.current().pipeline)
    }

    pub(super) async fn decide(
        &self,
        caller: &Caller,
        mode: Mode,
    ) -> Result<(Decision, Permit), Refusal> {
        Decider::decide(&self.pipeline(), caller, mode, None).await
    }

    fn try_replace(&self, settings: PolicySettings, limiter: Limiter) -> Result<(), BuildError> {
        let problem = format!("the replacement must be named {:?} too", self.name());
        ensure(settings.name == self.name(), Contradictory, "name", problem)
            .map_err(|error| error.in_policy(&settings.name))?;
        self.install(settings.compile(limiter, Placement::Layer)?);
        Ok(())
    }
}

impl fmt::Debug for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let policy = self.current();
        let rules: Vec<&str> = policy.set.rules.iter().map(|rule| &*rule.name).collect();
        f.debug_struct("Policy")
            .field("name", &self.name())
            .field("rules", &rules)
            .finish_non_exhaustive()
    }
}
