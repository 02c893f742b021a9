//! The cache of refusals.

use std::time::Duration;

use futures_util::future::join_all;
use futures_util::poll;
use tower_weir_core::{Answer, Op, Rate, SECOND, Settlement, Step, Verdict};
use tower_weir_redis::{RedisStore, Settings};

use crate::local::rig::{Rig, admits, charge, connect, decide, local, only, peek, verdict, with};

const HOUR: u64 = 3600 * SECOND;

fn hourly(key: u32) -> Step {
    charge(key, Rate::per_hour(1), 1)
}

async fn exhaust(store: &RedisStore, step: &Step) {
    while admits(store, step).await {}
}

#[tokio::test]
async fn a_refusal_is_repeated_as_redis_would_give_it_for_a_second() {
    let rig = Rig::redis();
    let (store, step) = (rig.instance().await, hourly(1));
    assert!(admits(&store, &step).await);
    assert_eq!(local(&store, &step), None);
    assert!(!admits(&store, &step).await);

    rig.advance(999);
    let repeated = store.run_locally(&only(&step)).unwrap();
    assert_eq!(repeated.verdicts[0].answer, Answer::Wait(HOUR - 999_000));
    assert_eq!(repeated, decide(&rig.instance().await, &only(&step)).await);
    rig.advance(1);
    assert_eq!(local(&store, &step), None);
}

#[tokio::test]
async fn a_client_that_waits_as_told_is_admitted() {
    let rig = Rig::redis();
    let (store, step) = (rig.instance().await, charge(1, Rate::per_second(4), 1));
    exhaust(&store, &step).await;
    rig.advance(249);
    assert_eq!(local(&store, &step), Some(Answer::Wait(1_000)));
    rig.advance(1);
    assert!(admits(&store, &step).await);
}

#[tokio::test]
async fn only_the_same_cost_under_the_same_limit_is_refused() {
    let rig = Rig::redis();
    let store = rig.instance().await;
    let costly = charge(1, Rate::per_hour(10), 6);
    exhaust(&store, &costly).await;
    assert_eq!(local(&store, &costly), Some(Answer::Wait(HOUR / 5)));

    assert_eq!(
        local(
            &store,
            &Step {
                is_advisory: true,
                ..costly.clone()
            }
        ),
        None
    );
    assert_eq!(local(&store, &charge(2, Rate::per_hour(10), 6)), None);
    let cheap = with(&costly, Op::Charge { cost: 1 });
    assert!(admits(&store, &cheap).await);
    // The cheap one has made the wait longer.
    assert_eq!(
        verdict(&store, &costly).await.answer,
        Answer::Wait(HOUR * 3 / 10)
    );
    assert!(admits(&store, &charge(1, Rate::per_hour(100), 6)).await);
}

#[tokio::test]
async fn alternating_costs_do_not_push_each_other_out() {
    let rig = Rig::redis();
    let store = rig.instance().await;
    let steps = [10, 3, 1].map(|cost| charge(1, Rate::per_hour(10), cost));
    for step in &steps {
        exhaust(&store, step).await;
    }
    assert!(steps.iter().all(|step| local(&store, step).is_some()));
}

#[tokio::test]
async fn waiting_on_a_reservation_is_not_cached() {
    let rig = Rig::redis();
    let (store, other) = (rig.instance().await, rig.instance().await);
    let reserve = |ticket| with(&hourly(1), Op::Reserve { ticket });
    let held = verdict(&other, &reserve(1)).await;
    assert_eq!(verdict(&store, &reserve(2)).await.answer, Answer::Held);
    verdict(&other, &reserve(1).undo(&held).unwrap()).await;
    assert!(admits(&store, &reserve(3)).await);
}

#[tokio::test]
async fn a_known_refusal_outlasts_a_wait_for_holds() {
    let rig = Rig::redis();
    let store = rig.instance().await;
    let (step, await_holds) = (hourly(1), with(&hourly(1), Op::AwaitHolds { count: 1 }));
    assert_eq!(store.known_refusal(&only(&step)), None);
    exhaust(&store, &step).await;
    assert!(admits(&store, &await_holds).await);
    let verdicts = store.known_refusal(&[await_holds, step]).unwrap().verdicts;
    assert_eq!(verdicts[0], Verdict::UNKNOWN);
    assert_eq!(verdicts[1].answer, Answer::Wait(HOUR));
}

#[tokio::test]
async fn a_request_gets_every_known_wait_and_is_charged_to_no_rule() {
    let rig = Rig::redis();
    let store = rig.instance().await;
    let steps = [charge(1, Rate::per_minute(1), 1), hourly(2), hourly(3)];
    exhaust(&store, &steps[0]).await;
    exhaust(&store, &steps[2]).await;

    let verdicts = store.run_locally(&steps).unwrap().verdicts;
    assert_eq!(verdicts[0].answer, Answer::Wait(60 * SECOND));
    assert_eq!(verdicts[1], Verdict::UNKNOWN);
    assert_eq!(verdicts[2].answer, Answer::Wait(HOUR));
    assert_eq!(peek(&store, &steps[1]).await.used, 0);
    // A step that does not ask must still reach Redis.
    assert_eq!(
        store.run_locally(&[hourly(3), with(&hourly(2), Op::Reset)]),
        None
    );
}

#[tokio::test]
async fn an_unlock_takes_hold_at_once_here_and_within_a_second_elsewhere() {
    let rig = Rig::redis();
    let (store, other) = (rig.instance().await, rig.instance().await);
    let refund = Op::Refund {
        cost: 1,
        mark: None,
    };
    let clear = Op::Settle {
        ticket: 1,
        settlement: Settlement::Clear,
    };
    let step = hourly(1);
    for unlock in [Op::Reset, refund, clear].map(|op| with(&step, op)) {
        exhaust(&store, &step).await;
        store.send(only(&unlock));
        assert!(admits(&store, &step).await, "{unlock:?}");

        exhaust(&store, &step).await;
        verdict(&store, &unlock).await;
        assert!(admits(&store, &step).await, "{unlock:?}");

        exhaust(&store, &step).await;
        verdict(&other, &unlock).await;
        rig.advance(1_000);
        assert!(admits(&store, &step).await, "{unlock:?}");
    }
}

#[tokio::test]
async fn a_refused_attempt_is_outwaited_though_the_clock_stands_still() {
    let rig = Rig::redis();
    let (store, other) = (rig.instance().await, rig.instance().await);
    let (attempt, request) = (with(&hourly(1), Op::Reserve { ticket: 1 }), hourly(2));
    assert!(admits(&other, &hourly(1)).await);
    assert!(!admits(&store, &attempt).await);
    exhaust(&store, &request).await;

    for step in [&attempt, &request] {
        verdict(&other, &with(step, Op::Reset)).await;
    }
    other.outwait_refusals().await;
    assert!(admits(&store, &attempt).await);
    assert!(!admits(&store, &request).await);
    store.forget_refusals(&only(&request));
    assert!(admits(&store, &request).await);
}

#[tokio::test]
async fn a_refusal_that_a_reset_overtakes_is_not_cached() {
    let rig = Rig::redis();
    let (store, step) = (rig.instance().await, hourly(1));
    assert!(admits(&store, &step).await);
    let mut early = Box::pin(admits(&store, &step));
    assert!(poll!(&mut early).is_pending());
    store.send(only(&with(&step, Op::Reset)));
    assert!(!early.await);
    assert!(admits(&store, &step).await);
}

#[tokio::test]
async fn when_a_refusal_lapses_one_request_asks_for_all() {
    let rig = Rig::redis();
    let (store, step) = (rig.instance().await, hourly(1));
    exhaust(&store, &step).await;
    rig.advance(1_000);
    let before = rig.server.script_calls();
    let answers = join_all((0..1_000).map(|_| admits(&store, &step))).await;
    assert!(!answers.contains(&true));
    assert_eq!(rig.server.script_calls() - before, 1);
}

#[tokio::test]
async fn a_request_that_asks_for_all_and_stalls_does_not_hang_the_others() {
    let rig = Rig::redis();
    let settings = Settings {
        timeout: Duration::from_secs(5),
        ..rig.settings()
    };
    let (store, step) = (connect(settings).await, hourly(1));
    exhaust(&store, &step).await;
    rig.advance(1_000);
    let mut stalled = Box::pin(admits(&store, &step));
    assert!(poll!(&mut stalled).is_pending());
    let other = tokio::time::timeout(Duration::from_secs(60), admits(&store, &step));
    assert_eq!(other.await, Ok(false));
}

#[tokio::test]
async fn the_wait_for_another_request_is_part_of_the_timeout() {
    let rig = Rig::redis();
    let (store, step) = (rig.instance().await, hourly(1));
    exhaust(&store, &step).await;
    rig.advance(1_000);
    rig.server.freeze();
    tokio::time::pause();
    let timeout = rig.settings().timeout;
    let asked = tokio::time::Instant::now();
    let (mut first, mut second) = (
        Box::pin(store.run(only(&step))),
        Box::pin(store.run(only(&step))),
    );
    assert!(poll!(&mut first).is_pending() && poll!(&mut second).is_pending());
    let failure = second.await.unwrap_err();
    assert_eq!(failure.error.cause(), tower_weir_redis::Cause::Timeout);
    assert_eq!(asked.elapsed().as_secs(), timeout.as_secs());
}

#[tokio::test]
async fn a_flood_costs_at_most_one_call_in_a_thousand() {
    let rig = Rig::redis();
    let store = rig.instance().await;
    let before = rig.server.script_calls();
    flood(&rig, &store).await;
    let calls = rig.server.script_calls() - before;
    println!("{calls} calls");
    assert!(calls <= 100, "{calls} calls");
}

#[tokio::test]
async fn on_cluster_a_flood_is_as_cheap_and_leaves_the_global_rule_alone() {
    let rig = Rig::cluster();
    let store = rig.instance().await;
    let before = rig.server.script_calls();
    flood(&rig, &store).await;
    let calls = rig.server.script_calls() - before;
    println!("{calls} calls");
    assert!(calls <= 100, "{calls} calls");
}

/// 100,000 requests from one address, 500 at a time, over ten seconds in which its refusal lapses
/// by age and by the end of its wait.
async fn flood<Server>(rig: &Rig<Server>, store: &RedisStore) {
    let steps = [
        charge(1, Rate::per_minute(30).burst(1), 1),
        charge(63, Rate::per_day(1_000), 1),
    ];
    exhaust(store, &steps[0]).await;
    let mut admitted = 0;
    for _ in 0..200 {
        rig.advance(50);
        let replies = join_all((0..500).map(|_| decide(store, &steps))).await;
        admitted += replies.iter().filter(|reply| reply.admits(&steps)).count();
    }
    assert_eq!(admitted, 5);
    assert_eq!(peek(store, &steps[1]).await.used, 5);
}
