//! A setting that cannot work is a typed error that says where it is and what to change.

use std::time::Duration;

use http::StatusCode;
use tower_weir::Algorithm::{FixedWindow, SlidingLog};
use tower_weir::BuildErrorKind::{self, *};
use tower_weir::{
    BuildError, ClientIp, Limiter, MemoryStore, PolicyBuilder, Rate, RedisStore, Rule, Tier, key,
};

use crate::http::rig::{Rig, per_ip};

fn policy(rules: impl IntoIterator<Item = Rule>) -> PolicyBuilder<Limiter> {
    Rig::memory().policy(rules)
}

#[track_caller]
fn assert_error(error: &BuildError, kind: BuildErrorKind, setting: &str, fix: &str) {
    assert_eq!((error.kind(), error.setting()), (kind, setting), "{error}");
    assert!(error.to_string().contains(fix), "{error}");
}

#[track_caller]
fn assert_rule(rule: Rule, kind: BuildErrorKind, setting: &str, fix: &str) {
    let error = policy([rule]).build().unwrap_err();
    assert_error(&error, kind, setting, fix);
    assert_eq!((error.policy(), error.rule()), (Some("test"), Some("ip")));
    let place = format!(r#"policy "test", rule "ip", `{setting}`: "#);
    assert!(error.to_string().starts_with(&place), "{error}");
}

#[test]
fn of_rates() {
    let five = Rate::per_minute(5);
    let log = Rate::per_day(10_001).algorithm(SlidingLog);
    let window = five.algorithm(FixedWindow);
    for (rate, kind, setting, fix) in [
        (Rate::per_day(u64::MAX), OutOfRange, "limit", "1 to 1000000"),
        (log, OutOfRange, "limit", "1 to 10000"),
        (Rate::new(1, Duration::ZERO), OutOfRange, "limit", "1 ms"),
        (Rate::new(1, Duration::MAX), OutOfRange, "limit", "400 days"),
        (five.burst(0), OutOfRange, "burst", "must hold 1 to"),
        (five.burst(u64::MAX), OutOfRange, "burst", "must hold 1 to"),
        (five.queue(1), Contradictory, "queue", "leaky-bucket"),
        (window.burst(1), Contradictory, "burst", "token-bucket"),
    ] {
        assert_rule(Rule::new("ip", key::ip(), rate), kind, setting, fix);
        let own = Tier::new("pro").with_rate("ip", rate).unwrap_err();
        assert_error(&own, kind, setting, fix);
    }
}

#[test]
fn of_rules() {
    let ten = Rate::per_minute(10);
    assert_rule(per_ip(5).cost(0), OutOfRange, "cost", "1 to 5");
    assert_rule(per_ip(5).cost(6), OutOfRange, "cost", "1 to 5");
    let found = per_ip(5).status(StatusCode::FOUND);
    assert_rule(found, OutOfRange, "status", "400 to 599");
    assert_rule(per_ip(5).methods([]), Missing, "methods", "at least one");
    let twice = per_ip(5).tier("pro", ten).tier("PRO", ten);
    assert_rule(twice, Repeated, "tiers", "remove one");
    assert_rule(per_ip(0), OutOfRange, "limit", "1 to 100000000000000");
    let unlimited = Rule::new("ip", key::ip(), Rate::UNLIMITED);
    assert_rule(unlimited, OutOfRange, "limit", "only a tier");
    let burst = per_ip(5).tier("pro", Rate::per_minute(0).burst(5));
    assert_rule(burst, Contradictory, "tiers", r#"in "pro", `burst`"#);
    let cap = per_ip(5).tier_in_flight("pro", 5);
    assert_rule(cap, Contradictory, "tiers", "give it a rate");
    let slots = || Rule::in_flight("ip", key::ip(), 2);
    assert_rule(
        slots().tier("pro", ten),
        Contradictory,
        "tiers",
        "`tier_in_flight`",
    );
    assert_rule(
        slots().tier_in_flight("pro", 10_001),
        OutOfRange,
        "tiers",
        "0 to 10000",
    );
    let months = Rule::new("ip", key::ip(), Rate::per_month(5));
    let sundays = months.week_starts(tower_weir::Weekday::Sunday);
    assert_rule(sundays, Contradictory, "week_starts", "by the week");
    let other = per_ip(5).tier("pro", ten.algorithm(SlidingLog));
    assert_rule(other, Contradictory, "tiers", "token-bucket");
}

#[test]
fn of_keys() {
    for (key, fix) in [
        (key::header("x tenant"), "a header's name"),
        (key::ip().and(key::cookie("a=b")), "a cookie's name"),
        (key::ip().or(key::query("")), "a parameter's name"),
        (key::field("user..id"), "user.email"),
        (key::named("user"), "a free name"),
    ] {
        let rule = Rule::new("ip", key, Rate::per_minute(1));
        assert_rule(rule, Malformed, "key", fix);
    }
    let unknown = "address".parse::<key::Key>().unwrap_err();
    assert_error(&unknown, Malformed, "key", "use ip, subnet");
}

#[test]
fn of_policies() {
    let one = || policy([per_ip(1)]);
    let many = (0..33).map(|n| Rule::new(&n.to_string(), key::ip(), Rate::per_day(1)));
    let wide = one().deny_networks(["10.0.0.0/33"]);
    let old_syntax = one().exempt_routes(["/:id"]);
    let instant = one().body_timeout(Duration::ZERO);
    for (policy, kind, setting, fix) in [
        (policy([]), Missing, "rule", "add a rule"),
        (policy(many), OutOfRange, "rule", "at most 32"),
        (one().rule(per_ip(2)), Repeated, "name", "rename one"),
        (one().name("a\r\nb"), Malformed, "name", "letters, digits"),
        (one().remove_rule("IP"), Missing, "rule", "the rules are ip"),
        (
            one().max_body_size(0),
            OutOfRange,
            "max_body_size",
            "1 byte",
        ),
        (instant, OutOfRange, "body_timeout", "1 ms"),
        (wide, Malformed, "deny.networks", "10.0.0.0/33"),
        (old_syntax, Malformed, "exempt.routes", "{id}"),
    ] {
        let error = policy.build().unwrap_err();
        assert_error(&error, kind, setting, fix);
        assert_eq!(error.to_string().lines().count(), 1);
    }

    let twice = Rig::memory()
        .limiter
        .policies()
        .everywhere(one())
        .everywhere(one());
    assert_error(&twice.build().unwrap_err(), Repeated, "name", "rename one");
    let relative = Rig::memory()
        .limiter
        .policies()
        .routes(["login"], one())
        .build();
    assert_error(&relative.unwrap_err(), Malformed, "routes", "with `/`");
}

#[test]
fn of_limiters() {
    let empty = Limiter::builder().store(MemoryStore::new().max_keys(0));
    assert_error(&empty.build().unwrap_err(), OutOfRange, "max_keys", "1 to");
    let short = Limiter::builder().secret("short").build().unwrap_err();
    assert_error(&short, OutOfRange, "secret", "16 bytes");
    let trusting_nobody = Limiter::builder().client_ip(ClientIp::forwarded_for());
    let error = trusting_nobody.build().unwrap_err();
    assert_error(&error, Missing, "trusted_proxies", "trusted_hops");
    let everyone = ClientIp::forwarded_for().trusting(["0.0.0.0/0"]);
    let error = everyone.unwrap_err();
    assert_error(&error, Unsafe, "trusted_proxies", "dangerously");
}

#[tokio::test]
async fn of_redis_stores() {
    let port = weir_tests::Port::free();
    let store = || RedisStore::builder(&format!("redis://{}", port.addr()));
    let http = RedisStore::builder(&format!("http://{}", port.addr()));
    for (store, kind, setting, fix) in [
        (http, Malformed, "url", "redis://"),
        (store().instances(0), OutOfRange, "instances", "at least 1"),
        (store().timeout(Duration::ZERO), OutOfRange, "timeout", "ms"),
        (
            store().prefix("a{b}"),
            Malformed,
            "prefix",
            "remove the braces",
        ),
    ] {
        assert_error(&store.connect_lazily().unwrap_err(), kind, setting, fix);
    }
}
