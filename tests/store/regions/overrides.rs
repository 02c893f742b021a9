//! Overrides and grants cross regions.

use std::time::Duration;

use tower_weir::{ManualClock, Policy, Rate};
use weir_tests::redis::{Proxy, Redis};
use weir_tests::wait_until_async;

use crate::regions::faults::monthly;
use crate::regions::rig::{SECOND, World, delivered, quota, store, user};

/// Returns the first user's limit in each region, once all have what the others have queued.
async fn limits(world: &World, policies: &[Policy]) -> Vec<u64> {
    world.settle().await;
    world.clock.advance(SECOND);
    let mut limits = Vec::new();
    for policy in policies {
        limits.push(
            policy
                .peek(&user(1))
                .await
                .unwrap()
                .quota()
                .unwrap()
                .limit(),
        );
    }
    limits
}

#[tokio::test(flavor = "multi_thread")]
async fn the_latest_override_wins_everywhere_and_grants_add_up() {
    let world = World::start().await;
    let policies = world.policies(quota(Rate::per_month(2)));
    let set = async |region: usize, count| {
        let (caller, limit) = (user(1), Rate::per_month(count));
        policies[region]
            .set_override(&caller, "quota", limit, None)
            .await
            .unwrap();
    };
    set(0, 50).await;
    world.clock.advance(SECOND);
    set(2, 10).await;
    for (policy, amount) in policies.iter().zip([100, 200, 400]) {
        policy.grant(&user(1), "quota", amount).await.unwrap();
    }
    assert_eq!(limits(&world, &policies).await, [710; 3]);

    policies[1].clear_override(&user(1), "quota").await.unwrap();
    policies[0].clear_grants(&user(1), "quota").await.unwrap();
    assert_eq!(limits(&world, &policies).await, [2; 3]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_grant_whose_reply_is_lost_counts_once() {
    let world = World::start().await;
    let policies = world.policies(quota(Rate::per_month(2)));
    policies[0].grant(&user(1), "quota", 10).await.unwrap();
    world.settle().await;
    world.proxies[1].cut_after_next_script();
    policies[0].grant(&user(1), "quota", 100).await.unwrap();
    assert_eq!(limits(&world, &policies).await, [112; 3]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_policy_that_stays_in_its_region_keeps_them_there() {
    let world = World::start().await;
    let policies = world.policies(quota(Rate::per_month(2)).across_regions(false));
    policies[0].grant(&user(1), "quota", 10).await.unwrap();
    assert_eq!(limits(&world, &policies).await, [12, 2, 2]);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_earlier_override_that_arrived_late_stays_replaced() {
    let (home, other) = (Redis::start(), Redis::start());
    let (clock, behind) = (ManualClock::new(), ManualClock::new());
    clock.advance(SECOND / 10);
    let (there, caller) = (monthly(store(&other.url(), &clock)).await, user(1));
    let brief = there.set_override(&caller, "quota", Rate::per_month(7), Some(60 * SECOND));
    brief.await.unwrap();
    for _ in 0..8 {
        there.grant(&caller, "quota", 1).await.unwrap();
    }
    let here = monthly(store(&home.url(), &behind).other_regions([other.url()])).await;
    let lasting = here.set_override(&caller, "quota", Rate::per_month(50), None);
    lasting.await.unwrap();
    delivered(&here.limiter()).await;

    clock.advance(2 * 86_400 * SECOND);
    for instance in [monthly(store(&other.url(), &clock)).await, there] {
        let decision = instance.peek(&caller).await.unwrap();
        assert_eq!(decision.quota().unwrap().limit(), 1_008);
    }
}

/// A second try finds nothing left to remove at home, so the first must tell the other regions.
#[tokio::test(flavor = "multi_thread")]
async fn a_removal_whose_reply_is_lost_reaches_the_other_regions() {
    let (home, other, clock) = (Redis::start(), Redis::start(), ManualClock::new());
    let (proxy, caller) = (Proxy::start(&home), user(1));
    let there = monthly(store(&other.url(), &clock).other_regions([home.url()])).await;
    let here = monthly(store(&proxy.url(), &clock).other_regions([other.url()])).await;
    let unlimited = here.set_override(&caller, "quota", Rate::UNLIMITED, None);
    unlimited.await.unwrap();
    delivered(&here.limiter()).await;
    assert_eq!(there.overrides().await.unwrap().len(), 1);

    // A removal reads first, and then writes.
    proxy.delay_replies(SECOND / 2);
    let cut_the_write = async {
        tokio::time::sleep(SECOND / 4).await;
        proxy.cut_after_next_script();
    };
    let (first, ()) = tokio::join!(here.clear_override(&caller, "quota"), cut_the_write);
    println!("the first try gave {first:?}");
    proxy.delay_replies(Duration::ZERO);
    let is_cleared = async || here.clear_override(&caller, "quota").await.is_ok();
    wait_until_async("the override is cleared", is_cleared).await;
    delivered(&here.limiter()).await;
    assert!(there.overrides().await.unwrap().is_empty());
}
