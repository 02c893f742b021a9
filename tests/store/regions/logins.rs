//! Failures, successes, locks and blocks.

use tower_weir::{Caller, Outcome, Policy, PolicyBuilder, Rule, key, presets};

use crate::regions::rig::{SECOND, World, delivered, used, warnings};

pub(crate) fn attempt(account: &str, host: u8) -> Caller {
    Caller::new().ip([203, 0, host, 1]).account(account)
}

/// Returns whether the password was checked.
pub(crate) async fn try_login(policy: &Policy, caller: &Caller, outcome: Outcome) -> bool {
    let Ok(attempt) = policy.begin(caller).await else {
        return false;
    };
    drop(attempt.settle(outcome).await);
    true
}

fn lockout() -> PolicyBuilder {
    let rule = Rule::lockout("lock", key::account("email"), [(5, 300 * SECOND)]);
    Policy::builder("login").rule(rule.clear_on_success())
}

/// Attacks one account in one region, and another in each region in turn.
#[tokio::test]
async fn a_botnet_that_hops_regions_gets_the_guesses_of_one() {
    let world = World::start().await;
    let policies = world.policies(presets::adaptive_login(key::account("email")));
    let mut guesses = [0, 0];
    for second in 0..12 {
        for (hop, account) in ["ann", "bob"].into_iter().enumerate() {
            let policy = &policies[hop * usize::from(second) % 3];
            let caller = attempt(account, second);
            guesses[hop] += u32::from(try_login(policy, &caller, Outcome::Failure).await);
        }
        world.settle().await;
        world.clock.advance(SECOND);
    }
    assert_eq!(guesses, [5, 5]);
    assert_eq!(warnings(&world.limiters[0]), [""; 0]);
}

#[tokio::test]
async fn a_success_clears_only_its_own_share_in_every_region() {
    let world = World::start().await;
    let policies = world.policies(lockout());
    for (region, spelling) in [(0, "ann"), (1, "ann"), (1, "Ann"), (2, "Ann")] {
        assert!(try_login(&policies[region], &attempt(spelling, 1), Outcome::Failure).await);
    }
    world.settle().await;
    assert_eq!(used(&policies, &attempt("ann", 1), "lock").await, [4; 3]);
    assert!(try_login(&policies[2], &attempt("ann", 2), Outcome::Success).await);
    assert!(try_login(&policies[2], &attempt("Ann", 1), Outcome::Success).await);
    world.settle().await;
    assert_eq!(used(&policies, &attempt("ann", 1), "lock").await, [2; 3]);
}

#[tokio::test]
async fn failures_and_successes_keep_their_order() {
    let world = World::start().await;
    let policies = world.policies(lockout());
    use Outcome::{Failure, Success};
    for outcome in [Failure, Failure, Success, Failure, Success, Failure] {
        assert!(try_login(&policies[0], &attempt("ann", 1), outcome).await);
    }
    // An attempt that is dropped has failed.
    drop(policies[0].begin(&attempt("ann", 1)).await.unwrap());
    world.settle().await;
    assert_eq!(used(&policies, &attempt("ann", 1), "lock").await, [2; 3]);
}

#[tokio::test]
async fn an_unlock_a_block_and_an_unblock_reach_every_region() {
    let world = World::start().await;
    let policies = world.policies(lockout());
    let caller = attempt("ann", 1);
    let admitted = async || {
        world.settle().await;
        // What instances have cached lapses within a second.
        world.clock.advance(SECOND);
        let mut admitted = Vec::new();
        for policy in &policies {
            admitted.push(try_login(policy, &caller, Outcome::Ignored).await);
        }
        admitted
    };
    for _ in 0..5 {
        assert!(try_login(&policies[0], &caller, Outcome::Failure).await);
    }
    assert_eq!(admitted().await, [false; 3]);
    policies[1].unlock(&caller).await.unwrap();
    assert_eq!(admitted().await, [true; 3]);

    let address = Caller::new().ip([203, 0, 1, 1]);
    policies[2].block(&address, 600 * SECOND).await.unwrap();
    assert_eq!(admitted().await, [false; 3]);
    policies[0].block(&address, 60 * SECOND).await.unwrap();
    assert_eq!(admitted().await, [false; 3]);
    for policy in &policies {
        let blocked_for = policy.inspect(&address).await.unwrap().blocked_for();
        assert_eq!(blocked_for, Some(59 * SECOND));
    }
    policies[1].unblock(&address).await.unwrap();
    assert_eq!(admitted().await, [true; 3]);
}

#[tokio::test]
async fn what_a_partition_held_back_forgets_nothing_that_came_later() {
    let world = World::start().await;
    let policies = world.policies(lockout());
    let (ann, bob) = (attempt("ann", 1), attempt("bob", 2));
    let address = Caller::new().ip([203, 0, 3, 1]);
    for caller in [&ann, &bob] {
        assert!(try_login(&policies[1], caller, Outcome::Failure).await);
    }
    world.settle().await;

    world.proxies[1].go_silent();
    for caller in [&ann, &bob] {
        assert!(try_login(&policies[0], caller, Outcome::Success).await);
    }
    policies[0].unblock(&address).await.unwrap();
    world.clock.advance(30 * SECOND);
    assert!(try_login(&policies[1], &ann, Outcome::Failure).await);
    policies[1].block(&address, 600 * SECOND).await.unwrap();
    // The first try is lost, so the second is made at the new time.
    assert!(world.limiters[0].flush_regions().await.is_err());
    world.proxies[1].pass_through();
    delivered(&world.limiters[0]).await;

    assert_eq!(used(&policies[1..2], &ann, "lock").await, [2]);
    assert_eq!(used(&policies[1..2], &bob, "lock").await, [0]);
    assert!(!try_login(&policies[1], &attempt("eve", 3), Outcome::Ignored).await);
}
