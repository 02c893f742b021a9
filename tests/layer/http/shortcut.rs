//! Plain rates in memory take a shortcut, and a usual 429 is prepared ahead. Neither may show.

use std::time::Duration;

use tower_weir::{
    Algorithm, Caller, HeaderStyle, ManualClock, MemoryStore, Rate, Responder, Rule, Tier, key,
};
use weir_tests::rig::DAY;

use crate::http::call::{get, post};
use crate::http::rig::{app, app_of, limiter, policy};

fn random_rule(random: &mut fastrand::Rng, name: usize) -> Rule {
    use Algorithm::{FixedWindow, SlidingLog, SlidingWindow, TokenBucket};
    let algorithm = random.choice([TokenBucket, SlidingWindow, FixedWindow, SlidingLog]);
    let period = Duration::from_secs(random.choice([7, 60, 7_200]).unwrap());
    let rate = |limit| Rate::new(limit, period).algorithm(algorithm.unwrap());
    let key = random.choice([key::ip(), key::user(), key::global()]);
    let rule = Rule::new(&format!("r{name}"), key.unwrap(), rate(random.u64(2..9)))
        .tier("pro", rate(12))
        .tier("suspended", rate(0))
        .tier("internal", Rate::UNLIMITED);
    match random.u8(..8) {
        0 => rule.cost(2),
        1 => rule.methods([http::Method::POST]),
        _ => rule,
    }
}

#[tokio::test]
async fn responses_are_the_same_without_them() {
    let mut random = fastrand::Rng::with_seed(21);
    let mut refusals = 0;
    for _ in 0..60 {
        let rules = (0..random.usize(1..=4)).map(|name| random_rule(&mut random, name));
        let mut builder = policy(rules.collect::<Vec<_>>());
        builder = match random.u8(..6) {
            0 => builder.headers([HeaderStyle::XRateLimit]),
            1 => builder.headers([HeaderStyle::Draft10]),
            2 => builder.headers([HeaderStyle::XRateLimit, HeaderStyle::Draft10]),
            3 => builder.headers([]),
            _ => builder,
        };
        let clock = ManualClock::new();
        let new_limiter = || limiter(MemoryStore::new().clock(&clock));
        let quick = app(builder.clone().limiter(&new_limiter()));

        // A block on anyone makes every request take a plan, and this responder builds each refusal.
        let general = builder
            .limiter(&new_limiter())
            .responder(Responder::from_fn(|refusal, _| refusal.to_response()))
            .build()
            .unwrap();
        let stranger = Caller::new().ip([198, 51, 100, 1]);
        general.block(&stranger, 30 * DAY).await.unwrap();
        let general = app_of(&general);

        for _ in 0..40 {
            clock.advance(Duration::from_millis(random.u64(..1_500)));
            let call = if random.bool() { get("/") } else { post("/") };
            let mut call = call.peer(&format!("192.0.2.{}", random.u8(1..3)));
            if random.u8(..4) > 0 {
                call = call.user(random.u8(..2));
            }
            if let Some(tier) = ["pro", "suspended", "internal"].get(random.usize(..9)) {
                call = call.with(Tier::new(*tier));
            }
            let (one, other) = (call.send(&quick).await, call.send(&general).await);
            assert_eq!(
                (one.status, &one.headers, &one.body),
                (other.status, &other.headers, &other.body)
            );
            refusals += usize::from(one.status == 429);
        }
    }
    assert!((300..2_100).contains(&refusals), "{refusals}");
}
