//! The quota fields, from one layer and from several.

use std::time::{Duration, UNIX_EPOCH};

use axum::Router;
use http::StatusCode;
use tower_weir::HeaderStyle::{Draft10, RateLimit, XRateLimit};
use tower_weir::{Algorithm, Limiter, PolicyBuilder, Rate, Rule, key};

use crate::http::call::{family, get, quota, quota_fields, retry_after};
use crate::http::rig::{Rig, app, layer, ok, per_ip};

on_each_store!(
    both_default_families_describe_the_bucket,
    they_describe_the_fewest_remaining_or_the_longest_wait,
    waits_round_up,
    draft_10_has_an_item_for_each_rule,
    stacked_layers_leave_the_tighter_fields,
);

fn rule(name: &str, rate: Rate) -> Rule {
    Rule::new(name, key::ip(), rate)
}

fn stack(app: Router, outer: PolicyBuilder<Limiter>, inner: PolicyBuilder<Limiter>) -> Router {
    app.layer(layer(inner.name("inner")))
        .layer(layer(outer.name("outer")))
}

async fn both_default_families_describe_the_bucket(rig: &Rig) {
    let app = rig.app([rule("ip", Rate::per_minute(6).burst(2))]);
    let now = rig.clock.now().duration_since(UNIX_EPOCH).unwrap();
    rig.clock.advance(Duration::from_millis(1));
    for (status, remaining, reset) in [(200, 1, 10), (200, 0, 20), (429, 0, 10)] {
        let reply = get("/").send(&app).await;
        assert_eq!(reply.status, status);
        assert_eq!(quota(&reply), [2, remaining, reset]);
        let at = now.as_secs() + reset + 1;
        assert_eq!(family(&reply, "x-ratelimit"), [2, remaining, at]);
        assert_eq!(retry_after(&reply), (status == 429).then_some(reset));
        assert_eq!(quota_fields(&reply).len(), 6);
    }
}

async fn they_describe_the_fewest_remaining_or_the_longest_wait(rig: &Rig) {
    let app = rig.app([
        rule("second", Rate::per_second(2)),
        rule("hour", Rate::per_hour(4).algorithm(Algorithm::FixedWindow)),
    ]);
    assert_eq!(quota(&get("/").send(&app).await), [2, 1, 1]);
    assert_eq!(quota(&get("/").send(&app).await), [2, 0, 1]);
    assert_eq!(quota(&get("/").send(&app).await), [2, 0, 1]);
    rig.wait(1);
    assert_eq!(get("/").admitted(&app, 2).await, 2);
    let refused = get("/").send(&app).await;
    assert_eq!(quota(&refused), [4, 0, 3_599]);
    assert_eq!(retry_after(&refused), Some(3_599));
}

async fn waits_round_up(rig: &Rig) {
    for (millis, seconds) in [(1, 1), (200, 1), (1_000, 1), (1_200, 2)] {
        let rate = Rate::new(1, Duration::from_millis(millis));
        let app = rig.app([rule(&millis.to_string(), rate)]);
        assert_eq!(get("/").status(&app).await, 200);
        let refused = get("/").send(&app).await;
        assert_eq!(retry_after(&refused), Some(seconds));
        assert_eq!(quota(&refused)[2], seconds);
    }
}

#[tokio::test]
async fn each_family_can_be_chosen_alone_or_none() {
    let three = |prefix| ["limit", "remaining", "reset"].map(|field| format!("{prefix}-{field}"));
    for (style, names) in [
        (None, vec![]),
        (Some(RateLimit), three("ratelimit").to_vec()),
        (Some(XRateLimit), three("x-ratelimit").to_vec()),
        (
            Some(Draft10),
            vec!["ratelimit".into(), "ratelimit-policy".into()],
        ),
    ] {
        let app = app(Rig::memory().policy([per_ip(1)]).headers(style));
        for wait in [None, Some(60)] {
            let reply = get("/").send(&app).await;
            assert_eq!(quota_fields(&reply), names);
            assert_eq!(retry_after(&reply), wait);
        }
    }
}

/// The draft wants lists of strings, with `q` and `r` required, and `w` whole and never zero.
async fn draft_10_has_an_item_for_each_rule(rig: &Rig) {
    let policy = rig.policy([
        rule("burst", Rate::per_minute(60).burst(2)),
        rule("daily", Rate::per_day(9).algorithm(Algorithm::SlidingLog)),
        rule("quick", Rate::new(5, Duration::from_millis(100))),
        rule("trial", Rate::per_minute(1)).shadow(),
        Rule::new("absent", key::user(), Rate::per_minute(1)).skip_if_missing(),
    ]);
    let app = app(policy.headers([Draft10]));
    let policies = r#""burst";q=2;w=2, "daily";q=9;w=86400, "quick";q=50;w=1"#;
    for states in [
        r#""burst";r=1;t=1, "daily";r=8;t=86400, "quick";r=4;t=1"#,
        r#""burst";r=0;t=1, "daily";r=7;t=86400, "quick";r=3;t=1"#,
        r#""burst";r=0;t=1, "daily";r=7;t=86400, "quick";r=3;t=1"#,
    ] {
        let reply = get("/").send(&app).await;
        assert_eq!(reply.header("ratelimit"), Some(states));
        assert_eq!(reply.header("ratelimit-policy"), Some(policies));
    }
}

async fn stacked_layers_leave_the_tighter_fields(rig: &Rig) {
    for (peer, outer, inner) in [("192.0.2.1", 100, 1), ("192.0.2.2", 1, 100)] {
        let [outer, inner] = [outer, inner].map(|limit| rig.policy([per_ip(limit)]));
        let app = stack(Router::new().fallback(ok), outer, inner);
        for status in [200, 429] {
            let reply = get("/").peer(peer).send(&app).await;
            assert_eq!(reply.status, status);
            assert_eq!(quota(&reply), [1, 0, 60]);
            assert_eq!(family(&reply, "x-ratelimit")[..2], [1, 0]);
        }
    }
}

#[tokio::test]
async fn of_two_layers_with_as_much_left_the_later_reset_is_told() {
    for rates in [[1, 3_600], [3_600, 1]] {
        let rate = |seconds| Rate::new(1, Duration::from_secs(seconds));
        let [outer, inner] = rates.map(|each| Rig::memory().policy([rule("ip", rate(each))]));
        let app = stack(Router::new().fallback(ok), outer, inner);
        let reply = get("/").send(&app).await;
        assert_eq!(quota(&reply), [1, 0, 3_600]);
        assert_eq!(family(&reply, "x-ratelimit")[2] % 86_400, 3_600);
    }
}

#[tokio::test]
async fn an_inner_refusal_keeps_the_fields_that_explain_it() {
    for status in [StatusCode::TOO_MANY_REQUESTS, StatusCode::FORBIDDEN] {
        let rig = Rig::memory();
        let outer = rig.policy([rule("ip", Rate::per_hour(3))]);
        let inner = rig.policy([per_ip(10).cost(6).status(status)]);
        let app = stack(Router::new().fallback(ok), outer, inner);
        assert_eq!(get("/").status(&app).await, 200);
        let refused = get("/").send(&app).await;
        assert_eq!(quota(&refused), [10, 4, 12]);
        assert_eq!(retry_after(&refused), Some(12));
    }
}

#[tokio::test]
async fn a_handlers_retry_after_is_kept_beside_the_tighter_fields() {
    for status in [StatusCode::SERVICE_UNAVAILABLE, StatusCode::ACCEPTED] {
        let rig = Rig::memory();
        let headers = [("retry-after", "120"), ("cache-control", "no-store")];
        let [outer, inner] = [2, 100].map(|limit| rig.policy([per_ip(limit)]));
        let later = Router::new().fallback(async move || (status, headers));
        let reply = get("/").send(&stack(later, outer, inner)).await;
        assert_eq!(retry_after(&reply), Some(120));
        assert_eq!(quota(&reply), [2, 1, 30]);
    }
}

#[tokio::test]
async fn stacked_layers_share_one_draft_10_list() {
    let of = |name, limit| {
        let policy = Rig::memory().policy([rule(name, Rate::per_minute(limit))]);
        policy.headers([Draft10])
    };
    let app = stack(Router::new().fallback(ok), of("wide", 60), of("narrow", 1));
    let reply = get("/").send(&app).await;
    let lines: Vec<_> = reply.headers.get_all("ratelimit").iter().collect();
    assert_eq!(lines, [r#""narrow";r=0;t=60, "wide";r=59;t=1"#]);
}
