//! Instances find out how many they are.

use std::time::Duration;

use futures_util::future::join_all;
use tower_weir::{Limiter, Policy, Rate, Rule};

use crate::outage::rig::*;

/// Starts instances, and gives each a few seconds of traffic.
async fn busy_instances(rig: &Rig, count: usize, rule: fn() -> Rule) -> Vec<Policy> {
    let instances = join_all((0..count).map(|_| rig.instance(rule()))).await;
    give_traffic(rig, &instances).await;
    instances
}

async fn give_traffic(rig: &Rig, instances: &[Policy]) {
    for _ in 0..3 {
        rig.clock.advance(2 * SECOND);
        for instance in instances {
            admitted(instance, &user(0), 1).await;
        }
    }
}

#[tokio::test]
async fn four_instances_share_what_is_left_of_a_quota() {
    let rig = Rig::new();
    let instances = busy_instances(&rig, 4, || monthly(100)).await;
    assert_eq!(admitted(&instances[0], &user(2), 60).await, 60);
    assert_eq!(admitted(&instances[0], &user(3), 99).await, 99);

    rig.kill();
    for instance in &instances {
        assert_eq!(admitted(instance, &user(1), 100).await, 25);
    }
    assert_eq!(admitted(&instances[0], &user(2), 100).await, 10);
    assert_eq!(admitted(&instances[0], &user(3), 100).await, 1);
}

#[tokio::test]
async fn four_instances_share_the_guesses_at_an_account() {
    let rig = Rig::new();
    let instances = busy_instances(&rig, 4, lockout).await;
    assert_eq!(guesses(&instances[0], &user(1), 9).await, 5);

    rig.kill();
    for (instance, expected) in instances.iter().zip([0, 1, 1, 1]) {
        assert_eq!(guesses(instance, &user(1), 9).await, expected);
    }
}

#[tokio::test]
async fn instances_without_traffic_stop_counting_and_send_nothing() {
    let rig = Rig::new();
    let instances = busy_instances(&rig, 4, || monthly(100)).await;
    let calls = rig.redis.script_calls();
    rig.clock.advance(HOUR);
    // There is no event to wait for. This is several rounds of every background task.
    tokio::time::sleep(Duration::from_millis(500)).await;
    assert_eq!(rig.redis.script_calls(), calls);

    give_traffic(&rig, &instances[..2]).await;
    rig.kill();
    assert_eq!(admitted(&instances[0], &user(1), 100).await, 50);
}

#[tokio::test]
async fn a_service_with_another_secret_is_not_counted() {
    let rig = Rig::new();
    let _others = busy_instances(&rig, 3, || monthly(100)).await;
    let limiter = Limiter::builder().store(rig.store().connect().await.unwrap());
    let limiter = limiter.secret("the secret of another service").build();
    let alone = [policy(&limiter.unwrap(), "api", monthly(100))];
    give_traffic(&rig, &alone).await;

    rig.kill();
    assert_eq!(admitted(&alone[0], &user(1), 100).await, 100);
}

#[tokio::test]
async fn the_setting_overrides_the_count() {
    let rig = Rig::new();
    let _others = busy_instances(&rig, 2, || monthly(100)).await;
    let limiter = limiter(rig.store().instances(10)).await;
    let told = [policy(&limiter, "api", monthly(100))];
    give_traffic(&rig, &told).await;

    rig.kill();
    assert_eq!(admitted(&told[0], &user(1), 100).await, 10);
}

/// Returns what the instances let a caller spend in all, when each request reserves more than a share.
async fn spent_under_large_reservations(rig: &Rig, instances: &[Policy]) -> u64 {
    rig.kill();
    let mut spent = 0;
    for instance in instances {
        while let Ok(reservation) = instance.reserve(&user(1)).await {
            reservation.meters().add("tokens", 40);
            reservation.settle().await;
            spent += 40;
        }
    }
    spent
}

#[tokio::test]
async fn a_reservation_that_is_larger_than_a_share_counts_at_its_real_cost() {
    let rig = Rig::new();
    let instances = busy_instances(&rig, 4, || monthly(1_000).meter("tokens").cost(300)).await;
    let spent = spent_under_large_reservations(&rig, &instances).await;
    assert!((160..=1_000).contains(&spent), "{spent}");
}

#[tokio::test]
async fn a_share_of_a_bucket_gets_back_all_that_a_large_reservation_left_unused() {
    let rig = Rig::new();
    let rule = || quota(Rate::per_day(1_000)).meter("tokens").cost(900);
    let instances = busy_instances(&rig, 4, rule).await;
    assert_eq!(spent_under_large_reservations(&rig, &instances).await, 160);

    // A quarter of the rate refills 40 tokens in under four hours.
    rig.clock.advance(4 * HOUR);
    assert!(instances[0].reserve(&user(1)).await.is_ok());
}

#[tokio::test]
async fn what_is_charged_afterwards_counts_against_the_share() {
    let rig = Rig::new();
    let instances = busy_instances(&rig, 4, || monthly(100)).await;
    rig.kill();
    for instance in &instances {
        let mut spent = 0;
        while instance.peek(&user(1)).await.is_ok() {
            instance.charge(&user(1).cost(5)).await.unwrap_err();
            spent += 5;
        }
        assert_eq!(spent, 25);
    }
}
