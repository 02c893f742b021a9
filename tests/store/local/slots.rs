//! In-flight slots: their renewal, and the wait for one that is being released.

use std::pin::pin;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::join_all;
use tower_weir_core::{Answer, Limit, Op, Rate, SECOND, Settlement, Step};
use weir_tests::redis::Redis;
use weir_tests::wait_until_async;

use crate::local::rig::{Rig, admits, charge, id, only, peek, verdict, with};

fn slot(key: u32, ticket: u64) -> Step {
    let limit = Limit::InFlight {
        most: 1,
        lapse: 30 * SECOND,
    };
    Step::new(id(key), limit, Op::Reserve { ticket })
}

/// Lets a third of the lapse pass, and waits until `slots` renewals have been written.
async fn renew<Server>(rig: &Rig<Server>, nodes: &[Redis], slots: u64) {
    let writes = || nodes.iter().map(|node| node.calls("set")).sum::<u64>();
    let before = writes();
    rig.advance(10_000);
    wait_until_async("the slots are renewed", async || writes() >= before + slots).await;
}

#[tokio::test]
async fn a_long_request_keeps_its_slot_until_it_settles() {
    let rig = Rig::redis();
    let (store, other) = (rig.instance().await, rig.instance().await);
    assert!(admits(&store, &slot(1, 1)).await);
    for _ in 0..9 {
        renew(&rig, std::slice::from_ref(&rig.server), 1).await;
        assert_eq!(verdict(&other, &slot(1, 2)).await.answer, Answer::Held);
    }

    store.send(only(&release(&slot(1, 1), 1)));
    assert_eq!(peek(&store, &slot(1, 1)).await.used, 0);
    // Neither the settled slot nor the refused ones are renewed.
    let calls = rig.server.script_calls();
    rig.advance(10_000);
    tokio::time::sleep(Duration::from_millis(100)).await;
    assert_eq!(rig.server.script_calls(), calls);
}

#[tokio::test]
async fn the_slot_of_an_instance_that_is_gone_lapses() {
    let rig = Rig::redis();
    let (gone, store) = (rig.instance().await, rig.instance().await);
    assert!(admits(&gone, &slot(1, 1)).await);
    assert!(admits(&store, &slot(2, 1)).await);
    drop(gone);
    for _ in 0..3 {
        assert!(!admits(&store, &slot(1, 2)).await);
        renew(&rig, std::slice::from_ref(&rig.server), 1).await;
    }
    assert!(admits(&store, &slot(1, 2)).await);
}

#[tokio::test]
async fn slots_taken_at_different_times_are_renewed_in_batches() {
    let rig = Rig::redis();
    let store = rig.instance().await;
    for key in 0..320 {
        assert!(admits(&store, &slot(key, 1)).await);
        rig.advance(10);
    }
    let before = rig.server.script_calls();
    renew(&rig, std::slice::from_ref(&rig.server), 320).await;
    assert_eq!(rig.server.script_calls() - before, 10);
}

#[tokio::test]
async fn on_cluster_slots_are_renewed_on_every_shard() {
    let rig = Rig::cluster();
    let store = rig.instance().await;
    let slots: Vec<Step> = (0..128).map(|key| slot(key, 1)).collect();
    join_all(slots.iter().map(|slot| admits(&store, slot))).await;
    for _ in 0..4 {
        renew(&rig, rig.server.nodes(), 128).await;
    }
    for slot in &slots {
        assert_eq!(peek(&store, slot).await.used, 1);
    }
}

fn release(slot: &Step, ticket: u64) -> Step {
    let settlement = Settlement::Release;
    with(slot, Op::Settle { ticket, settlement })
}

/// Time is paused, so that the wait cannot run out on a busy machine.
#[tokio::test]
async fn a_request_gets_a_slot_whose_release_arrives_just_after_it() {
    let rig = Rig::redis();
    let (first, second) = (rig.instance().await, rig.instance().await);
    let quota = charge(2, Rate::per_day(5), 1);
    assert!(admits(&first, &slot(1, 1)).await);

    let (steps, calls) = ([quota.clone(), slot(1, 2)], rig.server.script_calls());
    tokio::time::pause();
    let mut waiting = pin!(second.run(&steps));
    // Paused time stands still while a task is ready to run, so these loops only yield.
    while rig.server.script_calls() == calls {
        assert!(waiting.as_mut().now_or_never().is_none());
        tokio::task::yield_now().await;
    }
    first.send(only(&release(&slot(1, 1), 1)));
    let reply = loop {
        if let Some(reply) = waiting.as_mut().now_or_never() {
            break reply.unwrap();
        }
        // The request is woken for its first poll once the release has arrived.
        let is_released = rig.server.script_calls() == calls + 2;
        tokio::time::advance(Duration::from_micros(100 * u64::from(is_released))).await;
    };
    tokio::time::resume();
    assert!(reply.admits(&steps));
    assert_eq!(peek(&second, &quota).await.used, 1);
}

#[tokio::test]
async fn a_flood_on_a_full_cap_is_refused_and_only_one_request_polls() {
    let rig = Rig::redis();
    let store = rig.instance().await;
    assert!(admits(&store, &slot(1, 1)).await);
    let calls = rig.server.script_calls();
    let flood: Vec<Step> = (2..22).map(|ticket| slot(1, ticket)).collect();
    let answers = join_all(flood.iter().map(|slot| verdict(&store, slot))).await;
    assert!(answers.iter().all(|it| it.answer == Answer::Held));
    // One call for the flood, and a poll after 1, 3, 7, 15 and 31 ms.
    assert!(rig.server.script_calls() - calls <= 6);
    assert_eq!(peek(&store, &slot(1, 1)).await.used, 1);
}
