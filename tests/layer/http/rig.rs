//! A limiter on a manual clock, and helpers that build an app from rules.

use std::time::Duration;

use axum::Router;
use futures_util::FutureExt;
use tower_weir::{Limiter, ManualClock, Policy, PolicyBuilder, Rate, RateLimitLayer, Rule, key};
use weir_tests::redis::Redis;
use weir_tests::rig::{Fixture, On, Stores, policy_of};
pub(crate) use weir_tests::rig::{PATIENT, limiter};

pub(crate) struct Rig {
    pub(crate) clock: ManualClock,
    pub(crate) limiter: Limiter,
    stores: Stores,
}

impl Fixture for Rig {
    async fn new(stores: Stores) -> Self {
        Self {
            clock: stores.clock.clone(),
            limiter: limiter(stores.open().await),
            stores,
        }
    }

    fn stores(&self) -> &Stores {
        &self.stores
    }
}

impl Rig {
    pub(crate) fn memory() -> Self {
        Self::new(Stores::start(On::Memory)).now_or_never().unwrap()
    }

    pub(crate) async fn redis() -> Self {
        Self::new(Stores::start(On::Redis)).await
    }

    pub(crate) fn server(&self) -> &Redis {
        self.stores.redis()
    }

    pub(crate) fn policy(&self, rules: impl IntoIterator<Item = Rule>) -> PolicyBuilder<Limiter> {
        policy(rules).limiter(&self.limiter)
    }

    pub(crate) fn app(&self, rules: impl IntoIterator<Item = Rule>) -> Router {
        app(self.policy(rules))
    }

    pub(crate) fn wait(&self, seconds: u64) {
        self.clock.advance(Duration::from_secs(seconds));
    }
}

/// Returns a policy named `test` with these rules, which has no limiter yet.
pub(crate) fn policy(rules: impl IntoIterator<Item = Rule>) -> PolicyBuilder {
    policy_of("test", rules)
}

/// Returns a rule named `ip` that allows each address `limit` requests a minute.
pub(crate) fn per_ip(limit: u64) -> Rule {
    Rule::new("ip", key::ip(), Rate::per_minute(limit))
}

pub(crate) fn layer(policy: PolicyBuilder<Limiter>) -> RateLimitLayer {
    RateLimitLayer::new(policy.build().unwrap())
}

/// Returns an app that answers `ok` to whatever `policy` admits.
pub(crate) fn app(policy: PolicyBuilder<Limiter>) -> Router {
    app_of(&policy.build().unwrap())
}

pub(crate) fn app_of(policy: &Policy) -> Router {
    let layer = RateLimitLayer::new(policy.clone());
    Router::new().fallback(ok).layer(layer)
}

pub(crate) async fn ok() -> &'static str {
    "ok"
}
