//! A server that is up, but will not do the job.

use std::io::Write;
use std::net::TcpStream;

use tower_weir::{Error, StoreErrorKind};
use tower_weir_core::{Op, Step};
use tower_weir_redis::{Cause, RedisStore};
use weir_tests::redis::{Cluster, Flavour, Redis, Sentinel};
use weir_tests::wait_until;

use crate::faults::support::*;

/// While `cause_fault` is in effect, old and new stores both name `cause`. After `repair` they
/// recover.
async fn assert_named(redis: &Redis, cause: Cause, cause_fault: impl Fn(), repair: impl Fn()) {
    let store = connect(redis.url(), GENEROUS).await;
    let (changes, step) = (Changes::of(&store), charge(id(0, 1), 5));
    cause_fault();
    let error = error_of(&store, step.clone()).await;
    assert_eq!(error.cause(), cause, "{error}");
    changes.wait_for(1).await;
    let behind = error_of(&store, step.clone()).await;
    assert_eq!(behind.cause(), Cause::BreakerOpen, "{behind}");

    let fresh = connect_error(settings(redis.url(), GENEROUS)).await;
    assert_eq!(fresh.cause(), cause, "{fresh}");

    repair();
    assert_recovers(&store, &step).await;
    assert_eq!(used(&store, &step).await, 0);
    assert_eq!(changes.nodes_down(), [1, 0]);
}

#[tokio::test]
async fn a_setting_that_stops_writes_is_named() {
    let cases = [
        (
            Cause::Denied,
            "ACL SETUSER default -evalsha -eval",
            "ACL SETUSER default +evalsha +eval",
        ),
        (
            Cause::Denied,
            "ACL SETUSER default -@write",
            "ACL SETUSER default +@write",
        ),
        (
            Cause::Denied,
            "ACL SETUSER default resetkeys",
            "ACL SETUSER default ~*",
        ),
        (
            Cause::ReadOnly,
            "CONFIG SET min-replicas-to-write 1",
            "CONFIG SET min-replicas-to-write 0",
        ),
    ];
    for flavour in Flavour::all() {
        let redis = Redis::builder().flavour(flavour).start();
        let run = |line: &str| drop(redis.command(&line.split(' ').collect::<Vec<_>>()));
        // Before version 7, scripts ignore `min-replicas-to-write`.
        let is_old = redis.info("redis_version").unwrap().starts_with("6.");
        for (cause, cause_fault, repair) in cases {
            if is_old && cause == Cause::ReadOnly {
                continue;
            }
            println!("{flavour:?}: {cause_fault}");
            assert_named(&redis, cause, || run(cause_fault), || run(repair)).await;
        }
    }
}

#[tokio::test]
async fn a_slow_script_of_someone_elses_is_named() {
    let redis = Redis::builder().config("lua-time-limit 100").start();
    let stranger = TcpStream::connect(redis.addr()).unwrap();
    let cause_fault = || {
        // It ends by itself, should this test be killed.
        let script = "local s = redis.call('TIME')[1] repeat until redis.call('TIME')[1] - s > 30";
        write!(&stranger, "EVAL \"{script}\" 0\r\n").unwrap();
        wait_until("Redis is busy", || redis.log().contains("Slow script"));
    };
    let repair = || drop(redis.command(&["SCRIPT", "KILL"]));
    assert_named(&redis, Cause::Busy, cause_fault, repair).await;
}

#[tokio::test]
async fn loading_is_named() {
    let redis = Redis::builder()
        .config("key-load-delay 2000\nloading-process-events-interval-bytes 1024")
        .start();
    let fill = "for key = 1, 10000 do redis.call('SET', key, key .. 'th of many', 'EX', 600) end";
    redis.command(&["EVAL", fill, "0"]);
    redis.command(&["SAVE"]);
    redis.restart();

    let store = lazy(redis.url(), GENEROUS);
    let error = store.remote().ready().await.unwrap_err();
    assert_eq!(error.cause(), Cause::Loading, "{error}");
    redis.command(&["CONFIG", "SET", "key-load-delay", "0"]);
    wait_until("it has loaded", || redis.info("loading").unwrap() == "0");
    assert_recovers(&store, &charge(id(0, 1), 5)).await;
}

#[tokio::test]
async fn a_password_that_changes_is_named() {
    let redis = Redis::builder().password("first").start();
    let store = connect(redis.url(), GENEROUS).await;
    let changes = Changes::of(&store);
    redis.command(&["CONFIG", "SET", "requirepass", "second"]);
    redis.command(&["CLIENT", "KILL", "USER", "default"]);
    changes.wait_until_down(&store, &charge(id(0, 1), 5)).await;
    let error = changes.all().remove(0).error.unwrap();
    assert_eq!(error.cause(), Cause::WrongPassword);

    redis.command(&["CONFIG", "SET", "requirepass", "first"]);
    assert_recovers(&store, &charge(id(0, 1), 5)).await;
}

/// The rules of the `ACL SETUSER` line in the manual that starts with `user`.
fn documented_acl(user: &str) -> Vec<&'static str> {
    let mut lines = include_str!("../../../docs/redis.md").lines();
    let line = lines.find(|line| line.starts_with(&format!("ACL SETUSER {user} ")));
    line.unwrap().split(' ').collect()
}

/// Uses every command that the script has, and loads it again.
async fn works(url: &str, forget_script: impl Fn()) -> bool {
    let store: RedisStore = lazy(url.replace("://", "://weir:PASSWORD@"), GENEROUS);
    if store.remote().ready().await.is_err() {
        return false;
    }
    forget_script();
    let (id, mut all_ran) = (id(0, fastrand::u64(..)), true);
    // A look under a slower rate lengthens the key's life.
    let slower = tower_weir_core::Rate::per_day(1).burst(5);
    let slower = tower_weir_core::Limit::Rate(slower.try_into().unwrap());
    for step in [
        charge(id, 5),
        Step::new(id, slower, Op::Peek { cost: 1 }),
        Step::new(id, bucket(5), Op::Reset),
    ] {
        all_ran &= store.run(one(step)).await.is_ok();
    }
    all_ran
}

#[tokio::test]
async fn the_documented_acl_is_enough_and_has_nothing_to_spare() {
    let acl = documented_acl("weir");
    for flavour in Flavour::all() {
        let redis = Redis::builder().flavour(flavour).start();
        let forget = || drop(redis.command(&["SCRIPT", "FLUSH"]));
        redis.command(&acl);
        assert!(works(&redis.url(), forget).await, "{flavour:?}");

        // Without `EVALSHA` it works, but slowly and with a warning.
        let needed = |word: &&&str| word.starts_with(['+', '~']) && **word != "+evalsha";
        for grant in acl.iter().filter(needed) {
            redis.command(&["ACL", "DELUSER", "weir"]);
            let less: Vec<_> = acl.iter().filter(|word| *word != grant).collect();
            redis.command(&less);
            assert!(!works(&redis.url(), forget).await, "{grant} is not needed");
        }
    }
}

#[tokio::test]
async fn the_documented_acl_serves_a_user_with_no_password() {
    let without_password = |documented, user| {
        let mut acl = vec!["ACL", "SETUSER", user, "reset", "on", "nopass"];
        acl.extend(&documented_acl(documented)[5..]);
        acl
    };
    let step = [charge(id(0, 1), 5)];
    for flavour in Flavour::all() {
        let redis = Redis::builder().flavour(flavour).start();
        for (user, login) in [("default", ""), ("weir", "weir:@")] {
            redis.command(&without_password("weir", user));
            let store = connect(format!("redis://{login}{}", redis.addr()), GENEROUS).await;
            assert!(admits(&store, &step).await);
            redis.command(&["ACL", "SETUSER", user, "off"]);
        }
    }
    let group = Sentinel::start();
    let acl = without_password("weir-sentinel", "default");
    group.sentinel().command(&acl);
    assert!(admits(&connect(group.url(), GENEROUS).await, &step).await);
}

#[tokio::test]
async fn the_acl_of_the_first_release_is_still_enough() {
    let acl = "ACL SETUSER weir on >PASSWORD ~weir:* +evalsha +script|load +time +mget +set +del \
               +pttl +pexpire";
    for flavour in Flavour::all() {
        let redis = Redis::builder().flavour(flavour).start();
        redis.command(&acl.split(' ').collect::<Vec<_>>());
        let forget = || drop(redis.command(&["SCRIPT", "FLUSH"]));
        assert!(works(&redis.url(), forget).await, "{flavour:?}");
    }
}

#[tokio::test]
async fn another_database_needs_select_as_documented() {
    assert!(include_str!("../../../docs/redis.md").contains("`+select`"));
    let redis = Redis::start();
    let url = format!("{}/3", redis.url());
    redis.command(&documented_acl("weir"));
    assert!(!works(&url, || ()).await);
    redis.command(&["ACL", "SETUSER", "weir", "+select"]);
    assert!(works(&url, || ()).await);
}

#[tokio::test]
async fn the_documented_acl_serves_cluster_and_sentinel() {
    let manual = include_str!("../../../docs/redis.md");
    let mut acl = documented_acl("weir");
    acl.extend(["+cluster|slots", "+asking"]);
    assert!(acl.iter().all(|word| manual.contains(word)));

    let cluster = Cluster::start();
    (cluster.nodes().iter()).for_each(|node| drop(node.command(&acl)));
    let migration = cluster.begin_migration(tower_weir_redis::script::slot_of(0), 1);
    let store = lazy(cluster.url().replace("://", "://weir:PASSWORD@"), GENEROUS);
    assert!(admits(&store, &[charge(id(0, 1), 5)]).await);
    migration.finish();
    assert!(works(&cluster.url(), || ()).await);

    let group = Sentinel::start();
    group.primary().command(&documented_acl("weir"));
    group.sentinel().command(&documented_acl("weir-sentinel"));
    let login = "sentinelUsername=weir-sentinel&sentinelPassword=PASSWORD";
    assert!(works(&format!("{}&{login}", group.url()), || ()).await);
}

#[tokio::test]
async fn an_errors_kind_is_the_fault_even_behind_an_open_breaker() {
    use StoreErrorKind::*;
    for (fault, kind) in [
        ("ACL SETUSER default resetkeys", PermissionDenied),
        ("CONFIG SET maxmemory 1", OutOfMemory),
        ("CONFIG SET min-replicas-to-write 1", Unavailable),
        ("", Unreachable),
    ] {
        let redis = Redis::start();
        let (_, policy) = limiter_on(&redis.url()).await;
        match fault {
            "" => redis.kill(),
            _ => drop(redis.command(&fault.split(' ').collect::<Vec<_>>())),
        }
        for _ in 0..3 {
            match policy.block(&caller(), SHORT).await {
                Err(Error::Store(error)) => assert_eq!(error.kind(), kind, "{error}"),
                other => panic!("{other:?}"),
            }
        }
    }
}
