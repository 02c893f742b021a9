//! Instances as an app builds them, and what tests ask of their policies.

use std::time::Duration;

use tower_weir::{
    Caller, Limiter, ManualClock, Outcome, Policy, Rate, RedisStore, RedisStoreBuilder, Rule, key,
};
use weir_tests::redis::Redis;
use weir_tests::wait_until_async;

pub(crate) const SECOND: Duration = Duration::from_secs(1);
pub(crate) const HOUR: Duration = Duration::from_secs(3_600);
pub(crate) const DAY: Duration = Duration::from_secs(86_400);

/// A Redis that keeps its data through a restart, and the clock of its instances.
pub(crate) struct Rig {
    pub(crate) redis: Redis,
    pub(crate) clock: ManualClock,
}

impl Rig {
    pub(crate) fn new() -> Self {
        Self::on(durable_redis())
    }

    pub(crate) fn on(redis: Redis) -> Self {
        let clock = ManualClock::new();
        Self { redis, clock }
    }

    /// Returns a store whose timeout does not pass on a busy machine.
    pub(crate) fn store(&self) -> RedisStoreBuilder {
        let store = RedisStore::builder(&self.redis.url());
        store.timeout(20 * SECOND).test_clock(&self.clock)
    }

    /// Starts an instance that has one rule.
    pub(crate) async fn instance(&self, rule: Rule) -> Policy {
        policy(&limiter(self.store()).await, "api", rule)
    }

    pub(crate) async fn instance_with(&self, [first, second]: [Rule; 2]) -> Policy {
        let policy = limiter(self.store()).await.policy("api");
        policy.rule(first).rule(second).build().unwrap()
    }

    /// Kills Redis, and lets the refusals that the instances have cached lapse.
    pub(crate) fn kill(&self) {
        self.redis.kill();
        self.clock.advance(SECOND);
    }
}

pub(crate) fn durable_redis() -> Redis {
    let redis = Redis::builder().config("appendonly yes");
    redis.config("appendfsync no").start()
}

pub(crate) async fn limiter(store: RedisStoreBuilder) -> Limiter {
    let limiter = Limiter::builder().store(store.connect().await.unwrap());
    limiter
        .secret("a secret for the tests alone")
        .build()
        .unwrap()
}

pub(crate) fn policy(limiter: &Limiter, name: &str, rule: Rule) -> Policy {
    limiter.policy(name).rule(rule).build().unwrap()
}

pub(crate) fn quota(rate: Rate) -> Rule {
    Rule::new("quota", key::user(), rate)
}

pub(crate) fn monthly(limit: u64) -> Rule {
    quota(Rate::per_month(limit))
}

/// Locks a user for an hour after five failures, and for a day after ten.
pub(crate) fn lockout() -> Rule {
    Rule::lockout("lockout", key::user(), [(5, HOUR), (10, DAY)])
}

pub(crate) fn user(number: u64) -> Caller {
    Caller::new().user(number).ip([192, 0, 2, 1])
}

/// Returns how many of `tries` requests are admitted.
pub(crate) async fn admitted(policy: &Policy, caller: &Caller, tries: u64) -> u64 {
    let mut admitted = 0;
    for _ in 0..tries {
        admitted += u64::from(policy.check(caller).await.is_ok());
    }
    admitted
}

/// Returns how many of `tries` wrong guesses are let through.
pub(crate) async fn guesses(policy: &Policy, caller: &Caller, tries: u64) -> u64 {
    let mut guesses = 0;
    for _ in 0..tries {
        if let Ok(attempt) = policy.begin(caller).await {
            drop(attempt.settle(Outcome::Failure).await);
            guesses += 1;
        }
    }
    guesses
}

/// Returns what Redis counts against the caller, if it answers.
pub(crate) async fn used(policy: &Policy, caller: &Caller) -> Option<u64> {
    Some(policy.inspect(caller).await.ok()?.rules()[0].used())
}

pub(crate) async fn until_redis_answers(policy: &Policy) {
    let answers = async || used(policy, &user(0)).await.is_some();
    wait_until_async("Redis answers", answers).await;
}

pub(crate) async fn until_used(policy: &Policy, caller: &Caller, amount: u64) {
    let is_stored = async || used(policy, caller).await == Some(amount);
    wait_until_async(&format!("Redis counts {amount}"), is_stored).await;
}
