//! A Redis that deletes keys when it is full.

use std::time::Duration;

use tower_weir::{BuildErrorKind, Config, Limiter, Policy, PolicyBuilder, Rate, Rule, key};
use tower_weir::{RedisStore, RedisStoreBuilder};
use weir_tests::redis::Redis;
use weir_tests::{Logs, in_own_process, wait_until_async};

use crate::faults::support::*;

const EVICTS: &str = "maxmemory 100mb\nmaxmemory-policy volatile-lru";
const HOUR: Duration = Duration::from_secs(3_600);

fn store(redis: &Redis) -> RedisStoreBuilder {
    RedisStore::builder(&redis.url()).timeout(GENEROUS)
}

async fn limiter(store: RedisStoreBuilder) -> Limiter {
    let store = store.connect().await.unwrap();
    Limiter::builder().store(store).build().unwrap()
}

fn by_address(rate: Rate) -> Rule {
    Rule::new("ip", key::ip(), rate)
}

fn policy(rule: Rule) -> PolicyBuilder {
    Policy::builder("api").rule(rule)
}

/// Returns policies that hold locks, or count over more than a day.
fn lasting() -> Vec<PolicyBuilder> {
    let hourly = || by_address(Rate::per_hour(5));
    vec![
        policy(Rule::lockout("ip", key::ip(), [(5, HOUR)])),
        policy(hourly().count_failures()),
        policy(hourly()).auto_block(Rate::per_hour(5), HOUR),
        policy(by_address(Rate::per_month(5))),
        policy(by_address(Rate::per_month(5)).soft()),
        policy(by_address(Rate::new(5, 25 * HOUR))),
        policy(by_address(Rate::per_hour(1).burst(25))),
        policy(hourly().tier("pro", Rate::per_week(5_000))),
    ]
}

fn file(redis: &Redis, store: &str, limit: &str) -> Config {
    let url = redis.url();
    let text = format!(
        "[store]\nurl = '{url}'\ntimeout = '20s'\n{store}\n\
         [[policy]]\nname = 'api'\n[[policy.rule]]\nname = 'ip'\nkey = 'ip'\nlimit = '{limit}'"
    );
    text.parse().unwrap()
}

#[tokio::test]
async fn locks_and_long_quotas_do_not_start_on_it() {
    let redis = Redis::builder().config(EVICTS).start();
    let limiter = limiter(store(&redis)).await;
    for policy in lasting() {
        let error = policy.limiter(&limiter).build().unwrap_err();
        assert_eq!(error.kind(), BuildErrorKind::Unsafe);
        for word in ["volatile-lru", "noeviction", "allow_eviction"] {
            assert!(error.to_string().contains(word), "{error}");
        }
    }
}

#[tokio::test]
async fn plain_rates_start_on_it_without_a_warning() {
    let redis = Redis::builder().config(EVICTS).start();
    let limiter = limiter(store(&redis)).await;
    for rule in [
        by_address(Rate::per_day(5)),
        by_address(Rate::per_month(5)).shadow(),
        Rule::in_flight("ip", key::ip(), 5),
    ] {
        let policy = policy(rule).limiter(&limiter).build().unwrap();
        policy.check(&caller()).await.unwrap();
        assert_eq!(limiter.warnings(), []);
    }
}

#[tokio::test]
async fn a_policy_file_neither_starts_nor_reloads_on_it() {
    let redis = Redis::builder().config(EVICTS).start();
    let error = file(&redis, "", "5/month").build().await.unwrap_err();
    assert!(error.to_string().contains("noeviction"), "{error}");

    let running = file(&redis, "", "5/h").build().await.unwrap();
    let error = file(&redis, "", "5/month").apply(&running).unwrap_err();
    assert!(error.to_string().contains("noeviction"), "{error}");
}

#[tokio::test]
async fn a_server_that_never_evicts_takes_every_policy() {
    for config in [
        "maxmemory 100mb\nmaxmemory-policy noeviction",
        "maxmemory 0\nmaxmemory-policy allkeys-lru",
    ] {
        let redis = Redis::builder().config(config).start();
        let limiter = limiter(store(&redis)).await;
        for policy in lasting() {
            policy.limiter(&limiter).build().unwrap();
        }
    }
}

#[tokio::test]
async fn the_app_can_accept_the_risk_and_a_tool_need_not() {
    let redis = Redis::builder().config(EVICTS).start();
    let tool = Limiter::builder().store(store(&redis).connect().await.unwrap());
    for limiter in [
        limiter(store(&redis).allow_eviction()).await,
        tool.administrative().build().unwrap(),
    ] {
        for policy in lasting() {
            policy.limiter(&limiter).build().unwrap();
        }
    }
    let allowed = || file(&redis, "allow_eviction = true", "5/month");
    allowed().apply(&allowed().build().await.unwrap()).unwrap();
}

#[test]
fn eviction_that_is_found_later_is_logged_and_stops_nothing() {
    let body = async {
        let logs = Logs::capture_everywhere();
        let errors = || logs.count("ERROR tower_weir::setup");
        let redis = Redis::builder().config(EVICTS).start();
        let lazy = file(&redis, "lazy = true", "5/month")
            .build()
            .await
            .unwrap();
        wait_until_async("it is logged", async || errors() == 1).await;
        lazy.get("api").unwrap().check(&caller()).await.unwrap();

        // A restart stands for a failover to a server with other settings.
        redis.command(&["CONFIG", "SET", "maxmemory-policy", "noeviction"]);
        let running = file(&redis, "", "5/month").build().await.unwrap();
        let policy = running.get("api").unwrap();
        redis.restart();
        wait_until_async("it is logged again", async || {
            policy.inspect(&caller()).await.is_ok() && errors() == 2
        })
        .await;
        assert_eq!(logs.count("maxmemory-policy noeviction"), 2);
    };
    in_own_process(
        "faults::eviction::eviction_that_is_found_later_is_logged_and_stops_nothing",
        || tokio::runtime::Runtime::new().unwrap().block_on(body),
        |_| {},
    );
}

#[tokio::test]
async fn a_change_on_a_running_server_is_noticed() {
    let redis = Redis::builder().config(EVICTS).start();
    let mut settings = settings(redis.url(), GENEROUS);
    settings.upkeep_interval = Duration::ZERO;
    let store = open(settings).unwrap();
    store.remote().ready().await.unwrap();
    for (policy, known) in [("noeviction", None), ("allkeys-lfu", Some("allkeys-lfu"))] {
        redis.command(&["CONFIG", "SET", "maxmemory-policy", policy]);
        wait_until_async("it is noticed", async || {
            used(&store, &charge(id(0, 1), 5)).await;
            store.remote().eviction_policy().as_deref() == known
        })
        .await;
    }
}
