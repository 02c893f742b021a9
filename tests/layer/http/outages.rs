//! What clients see while Redis is frozen, dead or coming and going.

use std::time::Duration;

use axum::Router;
use futures_util::FutureExt;
use futures_util::future::join_all;
use tower_weir::OnStoreError::{Allow, Deny, Local};
use tower_weir::{Caller, Error, Limiter, Policy, Rate, RedisStore, RedisStoreBuilder, Rule, key};
use weir_tests::redis::Redis;
use weir_tests::wait_until_async;

use crate::http::call::{CLIENT, get, quota, quota_fields, retry_after};
use crate::http::rig::{PATIENT, app, app_of, limiter, policy};

const DEADLINE: Duration = Duration::from_millis(500);

fn daily(limit: u64) -> Rule {
    Rule::new("ip", key::ip(), Rate::per_day(limit))
}

async fn connect(store: RedisStoreBuilder) -> Limiter {
    limiter(store.connect().await.unwrap())
}

fn patient(redis: &Redis) -> RedisStoreBuilder {
    RedisStore::builder(&redis.url()).timeout(PATIENT)
}

async fn until_redis_answers(policy: &Policy) {
    let caller = Caller::new().ip(CLIENT);
    wait_until_async("Redis answers", async || {
        policy.inspect(&caller).await.is_ok()
    })
    .await;
}

/// An app for each mode, with a limit of three.
fn modes(limiter: &Limiter) -> [Router; 3] {
    [Local, Allow, Deny].map(|mode| {
        let policy = policy([daily(3)]).name(&format!("{mode:?}"));
        app(policy.limiter(limiter).on_store_error(mode))
    })
}

/// Sends five requests at once to each app, from a new address.
async fn assert_each_mode_does_what_it_says(apps: &[Router; 3], peer: &str) {
    let call = get("/").peer(peer);
    let five = |app| join_all((0..5).map(|_| call.send(app)).collect::<Vec<_>>());
    let replies = join_all(apps.iter().map(five)).await;

    let mut local: Vec<u16> = replies[0].iter().map(|r| r.status.as_u16()).collect();
    local.sort_unstable();
    assert_eq!(local, [200, 200, 200, 429, 429]);
    for allowed in &replies[1] {
        assert!(allowed.status == 200 && quota_fields(allowed).is_empty());
    }
    for denied in &replies[2] {
        assert_eq!(
            (denied.status.as_u16(), retry_after(denied)),
            (503, Some(1))
        );
        assert_eq!(denied.json()["error"], "service_unavailable");
    }
}

async fn outage(begin: fn(&Redis), end: fn(&Redis)) {
    let redis = Redis::start();
    let apps = modes(&connect(patient(&redis).timeout(DEADLINE)).await);
    begin(&redis);
    assert_each_mode_does_what_it_says(&apps, "192.0.2.1").await;

    // With the breaker open, an answer comes on the first poll.
    let at_once = async || get("/").status(&apps[1]).now_or_never().is_some();
    wait_until_async("the breaker opens", at_once).await;
    for round in 0..10 {
        let peer = format!("198.51.100.{round}");
        let answered = assert_each_mode_does_what_it_says(&apps, &peer).now_or_never();
        assert!(answered.is_some(), "a request waited in round {round}");
        tokio::time::sleep(DEADLINE / 5).await;
    }

    end(&redis);
    let is_back = async || get("/").status(&apps[2]).await == 200;
    wait_until_async("Redis decides again", is_back).await;
}

#[tokio::test]
async fn redis_is_frozen() {
    outage(Redis::freeze, Redis::thaw).await;
}

#[tokio::test]
async fn redis_is_killed() {
    outage(Redis::kill, Redis::restart).await;
}

#[tokio::test]
async fn each_instance_enforces_its_share_and_at_least_one() {
    let redis = Redis::start();
    let limiter = connect(patient(&redis).instances(4)).await;
    let of = |name, rule| app(policy([rule]).name(name).limiter(&limiter));
    assert_eq!(get("/").admitted(&of("whole", daily(20)), 30).await, 20);

    redis.kill();
    let share = of("share", daily(20));
    assert_eq!(quota(&get("/").send(&share).await)[..2], [20, 4]);
    assert_eq!(get("/").admitted(&share, 30).await, 4);
    assert_eq!(get("/").admitted(&of("small", daily(2)), 30).await, 1);
}

#[tokio::test]
async fn a_request_that_costs_more_than_the_share_takes_all_of_it() {
    let redis = Redis::start();
    let limiter = connect(patient(&redis).instances(4)).await;
    let priced = daily(20).cost_with(|request| request.uri.path()[1..].parse().unwrap());
    let app = app(policy([priced]).limiter(&limiter));
    redis.kill();

    assert_eq!(get("/21").status(&app).await, 429);
    assert_eq!(get("/8").status(&app).await, 200);
    for path in ["/8", "/1"] {
        let refused = get(path).send(&app).await;
        assert!(refused.status == 429 && retry_after(&refused).is_some());
    }
}

#[tokio::test]
async fn a_redis_that_flaps_hands_out_no_fresh_allowance() {
    let redis = Redis::builder().config("appendonly yes").start();
    let limiter = connect(patient(&redis)).await;
    let policy = policy([daily(3)]).limiter(&limiter).build().unwrap();
    let app = app_of(&policy);
    for allowance in [3, 0, 0] {
        redis.kill();
        assert_eq!(get("/").admitted(&app, 5).await, allowance);
        redis.restart();
        until_redis_answers(&policy).await;
        assert_eq!(get("/").status(&app).await, 429);
    }
}

#[tokio::test]
async fn a_lazy_store_starts_without_redis_and_picks_it_up() {
    let redis = Redis::start();
    redis.kill();
    let eager = patient(&redis).connect().await;
    assert!(matches!(eager, Err(Error::Store(_))), "{eager:?}");

    let limiter = limiter(patient(&redis).connect_lazily().unwrap());
    assert_each_mode_does_what_it_says(&modes(&limiter), "192.0.2.1").await;
    let policy = policy([daily(3)]).limiter(&limiter).build().unwrap();
    let reset = policy.reset(&Caller::new().ip(CLIENT)).await;
    assert!(matches!(reset, Err(Error::Store(_))), "{reset:?}");

    redis.restart();
    until_redis_answers(&policy).await;
    assert_eq!(get("/").admitted(&app_of(&policy), 2).await, 2);
    let other = crate::http::rig::policy([daily(3)]).limiter(&connect(patient(&redis)).await);
    assert_eq!(get("/").admitted(&app(other), 3).await, 1);
}

#[tokio::test]
async fn deny_spares_requests_that_no_enforced_rule_counts() {
    let redis = Redis::start();
    redis.kill();
    let limiter = limiter(patient(&redis).connect_lazily().unwrap());
    let of = |rule| policy([rule]).limiter(&limiter).on_store_error(Deny);
    let exempting = app(of(daily(3)).exempt_routes(["/health"]));
    assert_eq!(get("/").status(&exempting).await, 503);
    assert_eq!(get("/health").status(&exempting).await, 200);
    for rule in [daily(3).shadow(), daily(3).methods([http::Method::POST])] {
        assert_eq!(get("/").status(&app(of(rule))).await, 200);
    }
}

#[tokio::test]
async fn a_block_that_was_lifted_elsewhere_does_not_come_back_in_an_outage() {
    let redis = Redis::start();
    let instance = async || {
        let limiter = connect(patient(&redis)).await;
        policy([daily(9)]).limiter(&limiter).build().unwrap()
    };
    let (here, elsewhere) = (instance().await, instance().await);
    let [lifted, kept, late] = [1, 2, 3].map(|host| Caller::new().ip([192, 0, 2, host]));
    let day = Duration::from_secs(86_400);
    here.block(&lifted, day).await.unwrap();
    here.block(&kept, day).await.unwrap();
    elsewhere.unblock(&lifted).await.unwrap();
    assert!(here.check(&lifted).await.is_ok());

    redis.kill();
    here.block(&late, day).await.unwrap_err();
    assert!(here.check(&lifted).await.is_ok());
    assert!(here.check(&kept).await.is_err() && here.check(&late).await.is_err());
}
