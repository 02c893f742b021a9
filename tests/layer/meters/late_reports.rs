//! Reports that come after the response has ended.

use tower_weir::Algorithm;

use crate::meters::rig::{METERED, Rig, tokens, user};

on_each_store![
    a_late_report_costs_what_a_timely_one_would,
    work_that_goes_on_after_a_hang_up_is_charged,
    a_late_total_never_lowers_what_was_settled,
    a_late_report_counts_after_a_reservation_is_settled,
];

async fn a_late_report_costs_what_a_timely_one_would(rig: &Rig) {
    for algorithm in METERED {
        let api = rig.api(&algorithm.to_string(), [tokens(algorithm, 250)]);
        let call = api.open().await;
        let meters = call.meters();
        call.finish().await;
        assert_eq!(api.used().await, [250]);
        for (amount, used) in [(5, 5), (595, 600), (600, 1_200)] {
            meters.add("tokens", amount);
            assert_eq!(api.used().await, [used], "{algorithm}");
        }
        drop(meters);
        assert_eq!((api.used().await, api.warnings()), (vec![1_200], vec![]));
        assert_eq!(api.spend(1).await, 429);
    }
}

async fn work_that_goes_on_after_a_hang_up_is_charged(rig: &Rig) {
    let api = rig.api("llm", [tokens(Algorithm::TokenBucket, 250)]);
    let mut call = api.open().await;
    let meters = call.meters();
    meters.add("tokens", 40);
    call.stream(1).await;
    drop(call);
    meters.add("tokens", 700);
    assert_eq!(api.used().await, [740]);
}

async fn a_late_total_never_lowers_what_was_settled(rig: &Rig) {
    let api = rig.api("llm", [tokens(Algorithm::FixedWindow, 250)]);
    let call = api.open().await;
    let meters = call.meters();
    meters.set("tokens", 300);
    call.finish().await;
    for (total, used) in [(100, 300), (400, 400)] {
        meters.set("tokens", total);
        assert_eq!(api.used().await, [used]);
    }

    // A report of just what was reserved needs no correction, and is settled all the same.
    let call = api.open().await;
    let meters = call.meters();
    meters.set("tokens", 250);
    call.finish().await;
    meters.set("tokens", 100);
    assert_eq!(api.used().await, [650]);
}

async fn a_late_report_counts_after_a_reservation_is_settled(rig: &Rig) {
    let api = rig.api("jobs", [tokens(Algorithm::FixedWindow, 10)]);
    for _ in 0..6 {
        let reservation = api.policy.reserve(&user()).await.unwrap();
        let meters = reservation.meters().clone();
        reservation.settle().await;
        meters.add("tokens", 100);
    }
    assert_eq!((api.used().await, api.warnings()), (vec![600], vec![]));
}
