//! Instances that share a store and a manual clock.

use tower_weir::{Caller, Policy, Rate, Rule, key};
use weir_tests::rig::{On, Stores, limiter, policy_of};

pub(super) const RULE: &str = "calls";

pub(super) fn calls(rate: Rate) -> Rule {
    Rule::new(RULE, key::user(), rate)
}

pub(super) fn user(id: u32) -> Caller {
    Caller::new().user(id)
}

/// Starts the stores, and one instance that has this rule.
pub(super) async fn start(on: On, rule: Rule) -> (Stores, Policy) {
    let stores = Stores::start(on);
    let policy = instance(&stores, rule).await;
    (stores, policy)
}

pub(super) async fn instance(stores: &Stores, rule: Rule) -> Policy {
    let policy = policy_of("api", [rule]).limiter(&limiter(stores.open().await));
    policy.build().unwrap()
}

/// Returns how many of 30 calls are admitted.
pub(super) async fn admitted(policy: &Policy, caller: &Caller) -> u32 {
    let mut admitted = 0;
    for _ in 0..30 {
        admitted += u32::from(policy.check(caller).await.is_ok());
    }
    admitted
}

/// Returns the limit that a request of the caller's would meet.
pub(super) async fn limit(policy: &Policy, caller: &Caller) -> u64 {
    policy.peek(caller).await.unwrap().quota().unwrap().limit()
}
