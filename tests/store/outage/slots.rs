//! Slots that Redis lacks are taken again.

use futures_util::future::join_all;
use tower_weir::{Policy, Reservation, Rule, key};
use weir_tests::redis::Redis;

use crate::outage::rig::*;

/// Returns two instances with a cap of five, on a Redis that restarts empty.
async fn instances() -> (Rig, Policy, Policy) {
    let rig = Rig::on(Redis::start());
    let cap = || Rule::in_flight("sockets", key::user(), 5);
    let (here, elsewhere) = (rig.instance(cap()).await, rig.instance(cap()).await);
    (rig, here, elsewhere)
}

async fn open(policy: &Policy, tries: usize) -> Vec<Reservation> {
    let caller = user(1);
    let opened = join_all((0..tries).map(|_| policy.reserve(&caller))).await;
    opened.into_iter().flatten().collect()
}

#[tokio::test]
async fn open_slots_count_again_after_a_restart() {
    let (rig, here, elsewhere) = instances().await;
    let sockets = open(&here, 5).await;
    rig.redis.restart();
    rig.clock.advance(5 * SECOND);
    until_used(&elsewhere, &user(1), 5).await;
    assert!(open(&elsewhere, 5).await.is_empty());

    drop(sockets);
    until_used(&elsewhere, &user(1), 0).await;
}

#[tokio::test]
async fn open_slots_count_again_after_they_have_lapsed() {
    let (rig, here, elsewhere) = instances().await;
    let _sockets = open(&here, 5).await;
    rig.clock.advance(17 * SECOND);
    until_used(&elsewhere, &user(1), 5).await;
}

#[tokio::test]
async fn slots_count_during_an_outage_and_those_taken_in_it_count_afterwards() {
    let (rig, here, elsewhere) = instances().await;
    let before = open(&here, 3).await;
    rig.kill();
    rig.clock.advance(HOUR);
    let mut during = open(&here, 5).await;
    assert_eq!((before.len(), during.len()), (3, 2));
    drop(during.pop());

    rig.redis.restart();
    until_used(&elsewhere, &user(1), 4).await;
}

/// A reply that comes too late is undone, which may free a slot that the fallback has since taken.
#[tokio::test]
async fn a_slot_that_was_taken_in_an_outage_is_renewed_again_within_a_second() {
    let (rig, here, elsewhere) = instances().await;
    rig.kill();
    let _sockets = open(&here, 5).await;
    rig.redis.restart();
    until_used(&elsewhere, &user(1), 5).await;
    rig.redis.command(&["FLUSHALL"]);
    rig.clock.advance(SECOND);
    until_used(&elsewhere, &user(1), 5).await;
}
