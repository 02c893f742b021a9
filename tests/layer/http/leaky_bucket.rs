//! The algorithm that delays.

use std::time::Duration;

use axum::Router;
use futures_util::future::join_all;
use tokio::time::Instant;
use tower_weir::{Algorithm, Caller, Rate, Rule, Tier, key};

use crate::http::call::{Call, get};
use crate::http::rig::{Rig, layer};

fn five_a_second() -> Rule {
    let rate = Rate::per_second(5).algorithm(Algorithm::LeakyBucket);
    Rule::new("smooth", key::global(), rate.queue(5))
}

/// Sends ten at once. Gives when each admitted one reached the handler and when each of the others
/// was refused, in milliseconds.
async fn ten_at_once(rig: &Rig, rule: Rule, call: Call) -> (Vec<u128>, Vec<u128>) {
    let start = Instant::now();
    let app = Router::new()
        .fallback(async move || start.elapsed().as_millis().to_string())
        .layer(layer(rig.policy([rule])));
    let timed = async |_| (call.send(&app).await, start.elapsed().as_millis());
    let (mut served, mut refused) = (Vec::new(), Vec::new());
    for (reply, answered) in join_all((0..10).map(timed)).await {
        match reply.status.as_u16() {
            200 => served.push(reply.text().parse().unwrap()),
            429 => refused.push(answered),
            _ => panic!("{reply:?}"),
        }
    }
    served.sort_unstable();
    (served, refused)
}

#[tokio::test(start_paused = true)]
async fn spaces_requests_evenly_and_refuses_past_its_queue() {
    let (served, refused) = ten_at_once(&Rig::memory(), five_a_second(), get("/")).await;
    assert_eq!(served, [0, 200, 400, 600, 800, 1_000]);
    assert_eq!(refused, [0; 4]);
}

/// Tokio's clock cannot be paused across real I/O, so only the earliest times are certain.
#[tokio::test]
async fn spaces_requests_on_redis() {
    let (served, refused) = ten_at_once(&Rig::redis().await, five_a_second(), get("/")).await;
    assert_eq!((served.len(), refused.len()), (6, 4));
    let in_turn = (served.iter().zip(0..)).all(|(&at, place)| at >= 200 * place);
    assert!(in_turn, "{served:?}");
}

#[tokio::test(start_paused = true)]
async fn a_tier_sets_its_own_pace() {
    let rule = five_a_second().tier("pro", Rate::per_second(10).queue(3));
    let (served, _) = ten_at_once(&Rig::memory(), rule, get("/").with(Tier::new("pro"))).await;
    assert_eq!(served, [0, 100, 200, 300]);
}

#[tokio::test(start_paused = true)]
async fn a_shadow_delays_nobody() {
    let (served, _) = ten_at_once(&Rig::memory(), five_a_second().shadow(), get("/")).await;
    assert_eq!(served, [0; 10]);
}

#[tokio::test(start_paused = true)]
async fn check_waits_for_its_turn_and_peek_does_not() {
    let policy = Rig::memory().policy([five_a_second()]).build().unwrap();
    let start = Instant::now();
    policy.check(&Caller::new()).await.unwrap();
    policy.peek(&Caller::new()).await.unwrap();
    assert_eq!(start.elapsed(), Duration::ZERO);
    policy.check(&Caller::new()).await.unwrap();
    assert_eq!(start.elapsed(), Duration::from_millis(200));
}
