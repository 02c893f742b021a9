//! A Redis that has reached `maxmemory` is read-only, and not down.

use std::net::IpAddr;
use std::time::Duration;

use tower_weir::{Caller, Limiter, OnStoreError, Outcome, Policy, Rate, RedisStore, Rule, key};
use tower_weir_core::{Op, Step};
use tower_weir_redis::Cause;
use weir_tests::redis::{Cluster, Flavour, Proxy, Redis};
use weir_tests::{Logs, wait_until_async};

use crate::faults::support::*;

const HOUR: Duration = Duration::from_secs(3_600);

fn set_full(server: &Redis, is_full: bool) {
    server.command(&[
        "CONFIG",
        "SET",
        "maxmemory",
        if is_full { "1" } else { "0" },
    ]);
}

/// Returns an instance's two policies: five requests a day by address, and a lockout by user.
async fn instance(url: &str, mode: OnStoreError) -> (Policy, Policy) {
    let store = RedisStore::builder(url).timeout(GENEROUS).connect().await;
    let limiter = Limiter::builder().store(store.unwrap()).build().unwrap();
    let policy = |name, rule| {
        let policy = Policy::builder(name).limiter(&limiter).on_store_error(mode);
        policy.rule(rule).build().unwrap()
    };
    (
        policy("api", Rule::new("ip", key::ip(), Rate::per_day(5))),
        policy("login", Rule::lockout("user", key::user(), [(3, HOUR)])),
    )
}

fn from(host: u8) -> Caller {
    Caller::new().ip(IpAddr::from([192, 0, 2, host]))
}

async fn admitted(policy: &Policy, caller: &Caller, tries: usize) -> usize {
    let mut admitted = 0;
    for _ in 0..tries {
        admitted += usize::from(policy.check(caller).await.is_ok());
    }
    admitted
}

/// Returns how many wrong guesses were let through.
async fn guesses(policy: &Policy, user: &str, tries: usize) -> usize {
    let mut guesses = 0;
    for _ in 0..tries {
        if let Ok(attempt) = policy.begin(&from(9).user(user)).await {
            drop(attempt.settle(Outcome::Failure).await);
            guesses += 1;
        }
    }
    guesses
}

async fn assert_read_only(url: &str, servers: &[Redis]) {
    let (api, login) = instance(url, OnStoreError::Local).await;
    api.block(&from(1), HOUR).await.unwrap();
    assert_eq!(admitted(&api, &from(2), 5).await, 5);
    assert_eq!(admitted(&api, &from(3), 3).await, 3);
    assert_eq!(guesses(&login, "locked", 5).await, 3);
    assert_eq!(guesses(&login, "nearly", 2).await, 2);
    servers.iter().for_each(|server| set_full(server, true));

    // These instances start after Redis has filled, and know nothing but what it tells them.
    for (mode, partly_used, unused) in [
        (OnStoreError::Local, (2, 1), (5, 3)),
        (OnStoreError::Allow, (9, 9), (9, 9)),
        (OnStoreError::Deny, (0, 0), (0, 0)),
    ] {
        let (api, login) = instance(url, mode).await;
        let both = async |host, user| {
            (
                admitted(&api, &from(host), 9).await,
                guesses(&login, user, 9).await,
            )
        };
        assert_eq!(admitted(&api, &from(1), 9).await, 0, "{mode:?}");
        assert_eq!(both(2, "locked").await, (0, 0), "{mode:?}");
        assert_eq!(both(3, "nearly").await, partly_used, "{mode:?}");
        assert_eq!(both(4, "new").await, unused, "{mode:?}");
    }

    let (operator_api, operator_login) = instance(url, OnStoreError::Deny).await;
    let locked = Caller::new().user("locked");
    operator_login.inspect(&locked).await.unwrap();
    operator_login.reset(&locked).await.unwrap();
    operator_api.unblock(&from(1)).await.unwrap();
    let error = operator_api.block(&from(5), HOUR).await.unwrap_err();
    assert!(error.to_string().contains("out of memory"), "{error}");
    let is_unlocked = async || guesses(&login, "locked", 1).await == 1;
    wait_until_async("the account is unlocked", is_unlocked).await;
    let is_unblocked = async || admitted(&api, &from(1), 1).await == 1;
    wait_until_async("the address is unblocked", is_unblocked).await;

    servers.iter().for_each(|server| set_full(server, false));
    assert_eq!(admitted(&operator_api, &from(3), 9).await, 2);
}

#[tokio::test]
async fn what_a_full_redis_holds_is_enforced_and_can_be_lifted() {
    for flavour in Flavour::all() {
        let redis = Redis::builder().flavour(flavour).start();
        assert_read_only(&redis.url(), std::slice::from_ref(&redis)).await;
    }
    let cluster = Cluster::start();
    assert_read_only(&cluster.primary(0).url(), cluster.nodes()).await;
}

#[tokio::test]
async fn a_full_redis_takes_nothing_but_ends_holds_and_keeps_its_breaker_closed() {
    for flavour in Flavour::all() {
        let logs = Logs::capture();
        let redis = Redis::builder().flavour(flavour).start();
        let store = connect(redis.url(), GENEROUS).await;
        let changes = Changes::of(&store);
        let (old, new) = (charge(id(0, 1), 5), charge(id(0, 2), 5));
        let holds = [1, 2].map(|ticket| reserve(id(0, 3), ticket));
        let taken = store.run(one(holds[0].clone())).await.unwrap().verdicts[0];
        assert!(admits(&store, &[old.clone(), holds[1].clone()]).await);
        let keys = redis.keys();

        set_full(&redis, true);
        let release = holds[0].undo(&taken).unwrap();
        for steps in [vec![old.clone()], vec![release, new.clone()]] {
            let failure = store.run(steps).await.unwrap_err();
            assert_eq!(failure.error.cause(), Cause::OutOfMemory);
            let verdicts = failure.partial.unwrap().verdicts;
            assert!(
                verdicts
                    .iter()
                    .all(|verdict| verdict.is_known() && verdict.taken == 0)
            );
        }
        assert_eq!(
            (used(&store, &old).await, used(&store, &holds[0]).await),
            (1, 1)
        );
        assert_eq!(redis.keys(), keys);
        store
            .run(one(Step {
                op: Op::Reset,
                ..old
            }))
            .await
            .unwrap();
        assert_eq!(redis.keys().len(), 1);

        set_full(&redis, false);
        assert!(admits(&store, &[new]).await);
        assert!(changes.all().is_empty());
        assert_eq!(logs.count("Redis is out of memory"), 1);
        redis.assert_every_key_expires();
    }
}

/// Upstash words the error differently, so the script is made to meet its words on every write.
#[tokio::test]
async fn a_full_upstash_is_read_only_too() {
    let redis = Redis::start();
    let step = charge(id(0, 1), 1);
    assert!(admits(&connect(redis.url(), GENEROUS).await, &one(step.clone())).await);

    let proxy = Proxy::start(&redis);
    let refuse = "(function() return { err = 'ERR DB capacity quota exceeded' } end)";
    proxy.edit_scripts("redis.pcall", refuse);
    let store = connect(proxy.url(), GENEROUS).await;
    assert!(!admits(&store, &[step]).await);
    let error = error_of(&store, charge(id(0, 2), 1)).await;
    assert_eq!(error.cause(), Cause::OutOfMemory);
}
