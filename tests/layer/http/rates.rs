//! Rates and the all-or-nothing decision, as clients see them.

use std::time::Duration;

use futures_util::future::join_all;
use tower_weir::Algorithm::{self, FixedWindow, SlidingLog, SlidingWindow, TokenBucket};
use tower_weir::{Caller, Rate, Rule, key};

use crate::http::call::{CLIENT, get, quota, retry_after};
use crate::http::rig::{Rig, app, app_of, per_ip};

/// Those that answer at once.
const ALGORITHMS: [Algorithm; 4] = [TokenBucket, SlidingWindow, SlidingLog, FixedWindow];

on_each_store!(
    remaining_and_retry_after_are_exact,
    rules_and_policies_on_one_key_count_apart,
    a_refused_request_is_charged_to_no_rule,
    a_rate_is_never_read_as_a_period,
    requests_in_one_microsecond_each_count,
    a_lowered_limit_bites_at_once,
    a_change_of_period_or_algorithm_keeps_the_usage,
    only_a_fixed_window_doubles_at_its_boundary,
);

fn by_ip(rate: Rate) -> [Rule; 1] {
    [Rule::new("ip", key::ip(), rate)]
}

async fn remaining_and_retry_after_are_exact(rig: &Rig) {
    for algorithm in ALGORITHMS {
        let policy = rig.policy(by_ip(Rate::per_minute(7).algorithm(algorithm)));
        let app = app(policy.name(&algorithm.to_string()));
        for remaining in (0..7).rev() {
            assert_eq!(quota(&get("/").send(&app).await)[..2], [7, remaining]);
        }
        let wait = retry_after(&get("/").send(&app).await).unwrap();
        rig.wait(wait - 1);
        assert_eq!(get("/").status(&app).await, 429, "{algorithm}");
        rig.wait(1);
        assert_eq!(get("/").status(&app).await, 200, "{algorithm}");
    }
}

async fn rules_and_policies_on_one_key_count_apart(rig: &Rig) {
    let twin = Rule::new("twin", key::ip(), Rate::per_minute(2));
    let first = app(rig.policy([per_ip(2), twin]).name("first"));
    let second = app(rig.policy([per_ip(2)]).name("second"));
    assert_eq!(get("/").statuses(&first).await, [200, 200, 429]);
    assert_eq!(get("/").statuses(&second).await, [200, 200, 429]);
}

async fn a_refused_request_is_charged_to_no_rule(rig: &Rig) {
    let wide = Rule::new("wide", key::global(), Rate::per_minute(10));
    let policy = rig.policy([wide, per_ip(2)]).build().unwrap();
    assert_eq!(get("/").admitted(&app_of(&policy), 6).await, 2);

    let usage = policy.inspect(&Caller::new().ip(CLIENT)).await.unwrap();
    let rules = usage.rules().iter();
    let left: Vec<_> = rules.map(|r| (r.rule(), r.quota().remaining())).collect();
    assert_eq!(left, [("wide", 8), ("ip", 0)]);
}

async fn a_rate_is_never_read_as_a_period(rig: &Rig) {
    let app = rig.app(by_ip("10 per second".parse().unwrap()));
    assert_eq!(get("/").admitted(&app, 12).await, 10);
    for _ in 0..5 * 60 {
        rig.clock.advance(Duration::from_millis(200));
        assert_eq!(get("/").status(&app).await, 200);
    }
}

async fn requests_in_one_microsecond_each_count(rig: &Rig) {
    let app = rig.app(by_ip(Rate::per_minute(5).algorithm(SlidingLog)));
    let call = get("/");
    let statuses = join_all((0..20).map(|_| call.status(&app))).await;
    assert_eq!(statuses.iter().filter(|&&s| s == 200).count(), 5);
}

async fn a_lowered_limit_bites_at_once(rig: &Rig) {
    for algorithm in ALGORITHMS {
        let of = |limit| {
            let rate = Rate::per_minute(limit).algorithm(algorithm);
            rig.policy(by_ip(rate)).name(&algorithm.to_string())
        };
        let policy = of(10).build().unwrap();
        let app = app_of(&policy);
        assert_eq!(get("/").admitted(&app, 8).await, 8);

        policy.replace(of(3)).unwrap();
        let reply = get("/").send(&app).await;
        assert_eq!(reply.status, 429, "{algorithm}");
        assert_eq!(quota(&reply)[..2], [3, 0], "{algorithm}");
    }
}

async fn a_change_of_period_or_algorithm_keeps_the_usage(rig: &Rig) {
    for before in ALGORITHMS {
        for after in ALGORITHMS {
            let name = format!("{before}.{after}");
            let of = |rate| rig.policy(by_ip(rate)).name(&name);
            let policy = of(Rate::per_minute(10).algorithm(before)).build().unwrap();
            let app = app_of(&policy);
            assert_eq!(get("/").admitted(&app, 8).await, 8);

            (policy.replace(of(Rate::per_hour(3).algorithm(after)))).unwrap();
            let reply = get("/").send(&app).await;
            assert_eq!(reply.status, 429, "{name}");
            assert_eq!(quota(&reply)[..2], [3, 0], "{name}");
            rig.wait(retry_after(&reply).unwrap());
            assert_eq!(get("/").status(&app).await, 200, "{name}");
        }
    }
}

async fn only_a_fixed_window_doubles_at_its_boundary(rig: &Rig) {
    for algorithm in ALGORITHMS {
        let policy = rig.policy(by_ip(Rate::per_minute(10).algorithm(algorithm)));
        let app = app(policy.name(&algorithm.to_string()));
        rig.wait(59);
        assert_eq!(get("/").admitted(&app, 11).await, 10);
        rig.wait(1);
        let more = if algorithm == FixedWindow { 10 } else { 0 };
        assert_eq!(get("/").admitted(&app, 11).await, more, "{algorithm}");
    }
}

#[tokio::test]
async fn every_kind_of_call_survives_a_script_flush() {
    let rig = Rig::redis().await;
    let policy = rig.policy([per_ip(10)]).build().unwrap();
    let (app, caller) = (app_of(&policy), Caller::new().ip(CLIENT));
    let flush = || drop(rig.server().command(&["SCRIPT", "FLUSH"]));
    let used = async || {
        flush();
        policy.inspect(&caller).await.unwrap().rules()[0].used()
    };

    flush();
    assert_eq!(quota(&get("/").send(&app).await)[1], 9);
    flush();
    policy.check(&caller).await.unwrap();
    flush();
    let peeked = policy.peek(&caller).await.unwrap();
    assert_eq!(peeked.quota().unwrap().remaining(), 8);
    assert_eq!(used().await, 2);
    flush();
    policy.refund(&caller).await.unwrap();
    assert_eq!(used().await, 1);
    flush();
    policy.reset(&caller).await.unwrap();
    assert_eq!(used().await, 0);
    flush();
    let minute = Duration::from_secs(60);
    policy.block(&caller, minute).await.unwrap();
    flush();
    assert_eq!(get("/").status(&app).await, 429);
}

#[tokio::test]
async fn a_flood_from_one_address_costs_redis_next_to_nothing() {
    let rig = Rig::redis().await;
    let everyone = Rule::new("everyone", key::global(), Rate::per_minute(1_000));
    let app = rig.app([Rule::new("ip", key::ip(), Rate::per_hour(1)), everyone]);
    let call = get("/");
    assert_eq!(call.status(&app).await, 200);

    // Ten seconds at 10,000 requests a second, so that the cached refusal lapses ten times.
    let before = rig.server().script_calls();
    for _ in 0..1_000 {
        let statuses = join_all((0..100).map(|_| call.status(&app))).await;
        assert_eq!(statuses, [429; 100]);
        rig.clock.advance(Duration::from_millis(10));
    }
    let calls = rig.server().script_calls() - before;
    assert!((10..=100).contains(&calls), "{calls} script calls");
}
