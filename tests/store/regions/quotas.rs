//! Rates, meters, calendars and leases.

use futures_util::future::join_all;
use tower_weir::{Algorithm, Policy, Rate, Rule, key};

use crate::regions::rig::{SECOND, World, quota, used, user, warnings};

#[tokio::test]
async fn every_algorithm_counts_each_request_once_in_every_region() {
    let world = World::start().await;
    let mut policy = Policy::builder("api");
    let algorithms = [
        Algorithm::TokenBucket,
        Algorithm::SlidingWindow,
        Algorithm::SlidingLog,
        Algorithm::FixedWindow,
        Algorithm::Calendar,
    ];
    for algorithm in algorithms {
        let rate = Rate::per_day(6).algorithm(algorithm);
        policy = policy.rule(Rule::new(
            &algorithm.to_string().replace(' ', "-"),
            key::user(),
            rate,
        ));
    }
    let policies = world.policies(policy);
    for (policy, requests) in policies.iter().zip(1..) {
        for _ in 0..requests {
            policy.check(&user(1)).await.unwrap();
        }
    }
    // If what arrives were passed on again, the second round would show it.
    for _ in 0..2 {
        world.settle().await;
        for policy in &policies {
            assert!(policy.check(&user(1)).await.is_err());
            let found = policy.inspect(&user(1)).await.unwrap();
            let counts: Vec<u64> = found.rules().iter().map(|rule| rule.used()).collect();
            assert_eq!(counts, [6; 5]);
        }
    }
    for (limiter, server) in world.limiters.iter().zip(&world.servers) {
        assert_eq!(warnings(limiter), [""; 0]);
        server.assert_every_key_expires();
    }
}

#[tokio::test]
async fn steady_traffic_overshoots_by_at_most_what_is_on_its_way() {
    let world = World::start().await;
    let policies = world.policies(quota(Rate::per_month(590)));
    let mut admitted = 0;
    for _ in 0..12 {
        let caller = user(1);
        let offered = (policies.iter()).flat_map(|policy| (0..20).map(|_| policy.check(&caller)));
        admitted += join_all(offered).await.iter().flatten().count();
        world.settle().await;
    }
    // Each region finds room for the tenth round's 20 requests.
    assert_eq!(admitted, 600);
    assert_eq!(used(&policies, &user(1), "quota").await, [600; 3]);
}

#[tokio::test]
async fn real_costs_and_refunds_reach_every_region() {
    let world = World::start().await;
    for (id, rate) in [(1, Rate::per_month(9_000)), (2, Rate::per_day(9_000))] {
        let rule = Rule::new("tokens", key::user(), rate)
            .meter("tokens")
            .cost(500);
        let policies = world.policies(Policy::builder("llm").rule(rule));
        let caller = user(id);

        let (cheap, dear) = (policies[0].reserve(&caller), policies[1].reserve(&caller));
        let reservations = [(cheap.await.unwrap(), 20), (dear.await.unwrap(), 800)];
        world.settle().await;
        assert_eq!(used(&policies, &caller, "tokens").await, [1_000; 3]);
        for (reservation, real) in reservations {
            reservation.meters().add("tokens", real);
            reservation.settle().await;
        }
        let quick = policies[2].reserve(&caller).await.unwrap();
        quick.meters().add("tokens", 5);
        quick.settle().await;
        let incurred = caller.clone().meter_cost("tokens", 75);
        policies[2].charge(&incurred).await.unwrap();
        world.settle().await;
        assert_eq!(used(&policies, &caller, "tokens").await, [900; 3]);

        policies[1].refund(&incurred).await.unwrap();
        world.settle().await;
        assert_eq!(used(&policies, &caller, "tokens").await, [825; 3]);
    }
}

#[tokio::test]
async fn a_lease_passes_on_what_was_spent_and_not_what_was_taken() {
    let world = World::start().await;
    let rule = Rule::new("quota", key::user(), Rate::per_day(100_000)).lease();
    let policies = world.policies(Policy::builder("api").rule(rule));
    let calls_before = world.servers[0].script_calls();
    for _ in 0..2_000 {
        policies[0].check(&user(1)).await.unwrap();
        world.clock.advance(SECOND / 10_000);
    }
    assert!(world.servers[0].script_calls() - calls_before < 1_000);
    world.settle().await;
    assert_eq!(used(&policies[1..], &user(1), "quota").await, [2_000; 2]);
}

#[tokio::test]
async fn listing_regions_shares_every_policy_that_does_not_opt_out() {
    let world = World::start().await;
    let shared = world.policies(quota(Rate::per_day(1)).name("shared"));
    let asking = world.policies(quota(Rate::per_day(1)).name("asking").across_regions(true));
    let own = world.policies(quota(Rate::per_day(1)).across_regions(false));
    for policy in [&own[0], &shared[0], &asking[0]] {
        policy.check(&user(1)).await.unwrap();
    }
    world.settle().await;
    assert_eq!(used(&shared, &user(1), "quota").await, [1, 1, 1]);
    assert_eq!(used(&asking, &user(1), "quota").await, [1, 1, 1]);
    assert_eq!(used(&own, &user(1), "quota").await, [1, 0, 0]);
    assert!(own[0].to_string().contains("in this region alone"));
    assert!(shared[0].to_string().contains("reach the other regions"));
}
