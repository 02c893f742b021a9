//! What an upstream sees of the calls that a policy lets go.

use tower_weir::{Algorithm, Caller, ManualClock, Policy, Rate, Rule, Tier, key};
use weir_tests::redis::Cluster;

use crate::waiting::rig::{Rig, at_once, builder, calls, connect, ms};

on_each_store!(
    three_instances_stay_within_the_rate_and_use_95_percent_of_it,
    a_limit_too_high_for_a_log_is_paced_too,
    a_larger_burst_and_fixed_windows_are_taken_at_their_word,
    a_leaky_bucket_spaces_calls_and_never_sleeps_past_the_deadline,
    a_reset_clears_the_pacing_too,
    a_reset_clears_the_pacing_of_any_tier,
);

async fn three_instances_stay_within_the_rate_and_use_95_percent_of_it(rig: &Rig) {
    let mut instances = Vec::new();
    for _ in 0..3 {
        instances.push(rig.elsewhere([calls(10, 1_000)]).await);
    }
    let sent = send_for(&rig.clock, &instances, 1, 30_000).await;
    assert!(sent[10..].len() >= 28 * 10, "{}", sent.len());
    // Each call takes up to 39 ms longer on its way than the quickest.
    let mut random = fastrand::Rng::with_seed(14);
    let mut arrived: Vec<u64> = sent.iter().map(|at| at + random.u64(0..40)).collect();
    arrived.sort_unstable();
    assert_eq!(most_in_a_second(&arrived), 10);
    let span = sent[280] - sent[0];
    assert!(
        280 * 1_000 / 10 * 100 / span >= 95,
        "280 calls in {span} ms"
    );
}

async fn a_limit_too_high_for_a_log_is_paced_too(rig: &Rig) {
    let policy = rig.policy([calls(20_000, 100_000)]);
    let sent = send_for(&rig.clock, &[policy], 100, 300_000).await;
    let in_seconds_of_100: Vec<u64> = sent.iter().map(|at| at / 100).collect();
    let most = most_in_a_second(&in_seconds_of_100) * 100;
    assert!((19_000..=20_000).contains(&most), "{most}");
}

async fn a_larger_burst_and_fixed_windows_are_taken_at_their_word(rig: &Rig) {
    let rate = Rate::per_second(10);
    let bursty = rig.policy([Rule::new("bursty", key::global(), rate.burst(30))]);
    assert_eq!(send_for(&rig.clock, &[bursty], 1, 1_000).await.len(), 39);

    let fixed = Rule::new(
        "fixed",
        key::global(),
        rate.algorithm(Algorithm::FixedWindow),
    );
    rig.advance(900);
    let sent = send_for(&rig.clock, &[rig.policy([fixed])], 1, 200).await;
    assert_eq!(sent.len(), 20);
}

async fn a_leaky_bucket_spaces_calls_and_never_sleeps_past_the_deadline(rig: &Rig) {
    let rate = Rate::per_hour(10).algorithm(Algorithm::LeakyBucket);
    let policy = rig.policy([Rule::new("even", key::global(), rate)]);
    let sent = send_for(&rig.clock, &[policy], 1, 1_000_000).await;
    assert_eq!(sent, [0, 360_000, 720_000]);
}

async fn a_reset_clears_the_pacing_too(rig: &Rig) {
    let (policy, caller) = (rig.policy([calls(1, 60_000)]), Caller::new());
    at_once(&policy, &caller).await.unwrap();
    assert!(at_once(&policy, &caller).await.is_err());
    policy.reset(&caller).await.unwrap();
    at_once(&policy, &caller).await.unwrap();
}

async fn a_reset_clears_the_pacing_of_any_tier(rig: &Rig) {
    let (low, high) = (Rate::per_hour(1), Rate::per_hour(100_000));
    let cases = [
        (low.burst(9), low, 1),
        // One rate is paced by a log, and the other by a bucket.
        (low, high, 500),
        (high, low, 1),
    ];
    for (case, (usual, of_tier, cost)) in cases.into_iter().enumerate() {
        let policy = rig.policy([Rule::new("calls", key::user(), usual).tier("paid", of_tier)]);
        let user = Caller::new().user(case);
        let caller = user.clone().tier(Tier::new("paid")).cost(cost);
        at_once(&policy, &caller).await.unwrap();
        assert!(at_once(&policy, &caller).await.is_err(), "case {case}");
        policy.reset(&user).await.unwrap();
        assert!(at_once(&policy, &caller).await.is_ok(), "case {case}");
    }
}

#[tokio::test]
async fn a_cluster_paces_and_pauses() {
    let (cluster, clock) = (Cluster::start(), ManualClock::new());
    let limiter = connect(&cluster.url(), &clock).await;
    let policy = builder(&limiter, [calls(10, 1_000)]).build().unwrap();
    policy.pause(&Caller::new(), ms(500)).await.unwrap();
    let sent = send_for(&clock, &[policy], 1, 2_000).await;
    assert_eq!(sent, [[500; 10], [1_540; 10]].concat());
}

/// Has the instances take turns to call for `millis`, each as early as it is told that it may.
/// Returns when each call was admitted.
async fn send_for(clock: &ManualClock, instances: &[Policy], cost: u64, millis: u64) -> Vec<u64> {
    let (caller, mut now, mut sent) = (Caller::new().cost(cost), 0, Vec::new());
    for policy in instances.iter().cycle() {
        if now >= millis {
            break;
        }
        match at_once(policy, &caller).await {
            Ok(_) => sent.push(now),
            Err(refusal) => {
                let wait = refusal.retry_after().unwrap().as_micros().div_ceil(1_000) as u64;
                clock.advance(ms(wait));
                now += wait;
            }
        }
    }
    sent
}

/// `times` are in milliseconds, and in order.
fn most_in_a_second(times: &[u64]) -> usize {
    let in_second_from = |(first, &at)| times.partition_point(|&it| it < at + 1_000) - first;
    times.iter().enumerate().map(in_second_from).max().unwrap()
}
