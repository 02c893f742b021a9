//! Every way of reaching Redis, and what is said when it cannot be reached.

use std::time::Duration;

use tower_weir::{Limiter, Rate, RedisStore, Rule, key};
use tower_weir_redis::{Cause, Settings};
use weir_tests::redis::{Cluster, Flavour, Proxy, Redis, Sentinel};
use weir_tests::{Logs, wait_until_async};

use crate::faults::support::*;

const PASSWORD: &str = "hunter2/?#%@: +é";

async fn assert_limits(settings: Settings) {
    let store = open(settings).unwrap();
    let steps = [charge(id(0, 1), 2), charge(id(63, 2), 5)];
    // Requests that come before the connection wait for it.
    for expected in [true, true, false] {
        assert_eq!(admits(&store, &steps).await, expected);
    }
    store.remote().ready().await.unwrap();
}

#[tokio::test]
async fn a_password_works_on_every_kind_of_redis() {
    let server = Redis::builder().password(PASSWORD);
    let redis = server.start();
    assert_limits(settings(redis.url(), GENEROUS)).await;
    let redis = server.clone().unix_socket().start();
    assert_limits(settings(redis.url(), GENEROUS)).await;
    let sentinel = Sentinel::start_with(server.clone());
    assert_limits(settings(sentinel.url(), GENEROUS)).await;
    let cluster = Cluster::start_with(server, 0);
    assert_limits(settings(cluster.url(), GENEROUS)).await;
}

#[tokio::test]
async fn a_lone_word_before_the_host_is_a_password() {
    let redis = Redis::builder().password("hunter2").start();
    let socket = redis.socket();
    for url in [
        format!("redis://hunter2@{}", redis.addr()),
        format!("redis+unix://hunter2@localhost{}", socket.display()),
    ] {
        assert_limits(settings(url, GENEROUS)).await;
        redis.command(&["FLUSHALL"]);
    }
    let wrong = settings(format!("redis://hunter3@{}", redis.addr()), GENEROUS);
    let error = connect_error(wrong).await;
    assert_eq!(error.cause(), Cause::WrongPassword);
    assert!(error.to_string().contains("USER:@"), "{error}");
    let log = redis.command(&["ACL", "LOG"]);
    let users = log.items().iter().map(|it| it.field("username").text());
    assert_eq!(Vec::from_iter(users), ["default"]);
}

#[tokio::test]
async fn a_lone_word_is_a_password_in_another_region_unless_it_is_this_ones_user() {
    let (home, other) = (Redis::start(), Redis::builder().password("hunter2").start());
    for (redis, user) in [(&home, "weir"), (&other, "weir"), (&other, "guest")] {
        redis.command(&["ACL", "SETUSER", user, "on", ">shared", "~*", "+@all"]);
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "shared").unwrap();
    for login in ["hunter2", "weir", "guest:"] {
        let store = RedisStore::builder(&format!("redis://weir@{}", home.addr()))
            .password_file(file.path())
            .other_regions([format!("redis://{login}@{}", other.addr())]);
        let store = store.timeout(GENEROUS).connect().await.unwrap();
        let limiter = Limiter::builder()
            .store(store)
            .secret("the service's secret");
        let limiter = limiter.build().unwrap();
        let rule = Rule::new("ip", key::ip(), Rate::per_day(5));
        let policy = limiter.policy("api").rule(rule).build().unwrap();
        policy.check(&caller()).await.unwrap();
        limiter.flush_regions().await.expect(login);
    }
    assert_eq!(other.command(&["ACL", "LOG"]).items(), []);
}

#[tokio::test]
async fn keys_go_to_the_database_in_the_url() {
    let redis = Redis::start();
    assert_limits(settings(format!("{}/3", redis.url()), GENEROUS)).await;
    let socket = format!("redis+unix://{}?db=4", redis.socket().display());
    assert_limits(settings(socket, GENEROUS)).await;
    assert!(redis.info("db3").is_some() && redis.info("db4").is_some());
    assert_eq!(redis.info("db0"), None);

    let error = connect_error(settings(format!("{}/99", redis.url()), GENEROUS)).await;
    assert!(error.to_string().contains("DB index"), "{error}");
}

#[tokio::test]
async fn a_wrong_or_missing_password_is_named_and_never_shown() {
    let logs = Logs::capture();
    let guarded = Redis::builder().password(PASSWORD).start();
    let open = Redis::start();
    for (login, redis) in [
        (":hunter3@", &guarded),
        ("nobody:hunter3@", &guarded),
        ("", &guarded),
        ("nobody:@", &open),
        ("hunter3@", &guarded),
    ] {
        let store = lazy(format!("redis://{login}{}", redis.addr()), GENEROUS);
        let error = store.remote().ready().await.expect_err(login);
        assert_eq!(error.cause(), Cause::WrongPassword, "{login} {error}");
        assert!(!format!("{error} {error:?} {store:?}").contains("hunter"));
    }
    assert!(logs.contains("wrong password") && !logs.contains("hunter"));
}

#[tokio::test]
async fn sentinels_have_a_login_of_their_own_and_may_be_down() {
    let group = Sentinel::start();
    let (sentinel, dead) = (group.sentinel(), Redis::start());
    dead.kill();
    sentinel.command(&["ACL", "SETUSER", "scout", "on", ">a+b", "+sentinel"]);
    sentinel.command(&["ACL", "SETUSER", "default", "resetpass", ">other"]);
    let url = |service: &str, password: &str| {
        let (dead, live) = (dead.addr(), sentinel.addr());
        let login = format!("sentinelUsername=scout&sentinelPassword={password}");
        let url = format!("redis-sentinel://{dead}?node={live}&sentinelServiceName={service}");
        settings(format!("{url}&{login}"), GENEROUS)
    };
    assert_limits(url(Sentinel::SERVICE, "a+b")).await;

    let error = connect_error(url(Sentinel::SERVICE, "wrong")).await;
    assert_eq!(error.cause(), Cause::WrongPassword);
    let error = connect_error(url("other", "a+b")).await;
    assert!(error.to_string().contains("sentinelServiceName"), "{error}");
}

#[tokio::test]
async fn tls_checks_the_server_and_can_present_a_certificate() {
    let redis = Redis::builder().tls().start();
    assert_limits(tls(&redis, false)).await;
    let mutual = Redis::builder().mutual_tls().start();
    let url = format!("rediss://localhost:{}", mutual.port());
    let by_name = Settings {
        url,
        ..tls(&mutual, true)
    };
    assert_limits(by_name).await;

    let system_roots = settings(redis.url(), GENEROUS);
    let other_authority = Settings {
        url: redis.url(),
        ..tls(&mutual, false)
    };
    for settings in [system_roots, other_authority] {
        let error = connect_error(settings).await;
        assert_eq!(error.cause(), Cause::Tls, "{error}");
    }
    // The server's alert races with its reset of the connection.
    let error = connect_error(tls(&mutual, false)).await;
    assert!([Cause::Tls, Cause::Unreachable].contains(&error.cause()));
    let plain = connect_error(settings(format!("redis://{}", redis.addr()), GENEROUS)).await;
    assert_eq!(plain.cause(), Cause::Unreachable, "{plain}");
}

#[tokio::test]
async fn tls_reaches_the_primaries_that_sentinel_and_cluster_announce() {
    let (issuer, stranger) = (
        Redis::builder().tls().start(),
        Redis::builder().tls().start(),
    );
    let server = Redis::builder().password(PASSWORD).tls_of(&issuer);
    let group = Sentinel::start_with(server.clone());
    let cluster = Cluster::start_with(server, 0);
    for plain in [group.url(), cluster.url()] {
        // The first host goes by name, and the primaries are announced by address.
        let url = (plain.replace("redis-", "rediss-")).replacen("127.0.0.1", "localhost", 1);
        let trusting = |authority| Settings {
            url: url.clone(),
            ..tls(authority, true)
        };
        assert_limits(trusting(&issuer)).await;
        let error = connect_error(trusting(&stranger)).await;
        assert_eq!(error.cause(), Cause::Tls, "{error}");
        let error = connect_error(settings(plain, GENEROUS)).await;
        assert_eq!(error.cause(), Cause::Unreachable, "{error}");
    }
}

#[tokio::test]
async fn a_setting_that_cannot_work_is_named() {
    let redis = Redis::builder().mutual_tls().start();
    let other = Redis::builder().mutual_tls().start();
    let (good, files) = (tls(&redis, true), redis.certificates());
    let blamed = |change: &dyn Fn(&mut Settings)| {
        let mut settings = good.clone();
        change(&mut settings);
        open(settings).unwrap_err().setting
    };
    let identity = |chain: Vec<u8>, key: Vec<u8>| {
        blamed(&|settings| settings.tls.identity_pem = Some((chain.clone(), key.clone())))
    };
    assert_eq!(blamed(&|s| s.timeout = Duration::ZERO), "timeout");
    assert_eq!(blamed(&|s| s.timeout = Duration::MAX), "timeout");
    assert_eq!(blamed(&|s| s.prefix = "{a}".into()), "prefix");
    assert_eq!(blamed(&|s| s.url = s.url.replace("rediss", "redis")), "url");
    assert_eq!(blamed(&|s| s.tls.ca_pem = Some("text".into())), "ca_file");
    assert_eq!(identity(vec![], files.client_key_pem()), "cert_file");
    assert_eq!(identity(files.client_cert_pem(), vec![]), "key_file");
    let other_key = other.certificates().client_key_pem();
    assert_eq!(identity(files.client_cert_pem(), other_key), "key_file");
}

#[tokio::test]
async fn a_cluster_url_of_a_single_server_is_explained() {
    let redis = Redis::start();
    let url = format!("redis-cluster://{}", redis.addr());
    let error = connect_error(settings(url, GENEROUS)).await;
    assert!(error.to_string().contains("cluster support disabled"));
}

#[tokio::test]
async fn a_lazy_store_starts_while_redis_is_down_and_picks_it_up() {
    let (redis, group, cluster) = (Redis::start(), Sentinel::start(), Cluster::start());
    let cases = [
        (redis.url(), vec![&redis]),
        (group.url(), vec![group.sentinel()]),
        (cluster.url(), cluster.nodes().iter().collect()),
    ];
    for (url, servers) in cases {
        servers.iter().for_each(|server| server.kill());
        let (store, step) = (lazy(&url, GENEROUS), charge(id(0, 1), 5));
        let error = store.remote().ready().await.unwrap_err();
        assert_eq!(error.cause(), Cause::Unreachable, "{error}");
        assert!(error.to_string().contains("refused"), "{error}");
        store.run(one(step.clone())).await.unwrap_err();
        let changes = Changes::of(&store);

        servers.iter().for_each(|server| server.restart());
        if url == cluster.url() {
            cluster.wait_until_settled();
        }
        assert_recovers(&store, &step).await;
        assert!(admits(&store, &[step]).await);
        wait_until_async("all is well", async || {
            changes.nodes_down().last() == Some(&0)
        })
        .await;
        assert_eq!(changes.nodes_down()[0], 1);
    }
}

#[tokio::test]
async fn connecting_to_a_silent_server_fails() {
    let redis = Redis::start();
    redis.freeze();
    let error = connect_error(settings(redis.url(), SHORT)).await;
    assert_eq!(error.cause(), Cause::Timeout);
}

#[tokio::test]
async fn the_probe_leaves_no_key_behind() {
    for flavour in Flavour::all() {
        let redis = Redis::builder().flavour(flavour).start();
        let _store = connect(redis.url(), GENEROUS).await;
        assert!(redis.calls("set") + redis.calls("msetex") > 0);
        assert!(redis.keys().is_empty());
    }
}

#[tokio::test]
async fn a_dropped_store_sends_what_is_queued_and_hangs_up() {
    let redis = Redis::start();
    let (watcher, step) = (connect(redis.url(), GENEROUS).await, charge(id(0, 1), 5));
    let taken = watcher.run(one(step.clone())).await.unwrap().verdicts[0];

    let proxy = Proxy::start(&redis);
    let store = lazy(proxy.url(), GENEROUS);
    store.send(one(step.undo(&taken).unwrap()));
    drop(store);
    wait_until_async("it arrives", async || used(&watcher, &step).await == 0).await;
    wait_until_async("it hangs up", async || proxy.open_connections() == 0).await;
}

#[test]
fn a_store_is_built_in_a_runtime_and_outlives_it() {
    let redis = Redis::start();
    let error = open(Settings::new(redis.url())).unwrap_err();
    assert!(error.to_string().contains("Tokio runtime"), "{error}");

    let runtime = || tokio::runtime::Runtime::new().unwrap();
    let store = runtime().block_on(connect(redis.url(), GENEROUS));
    assert!(runtime().block_on(admits(&store, &[charge(id(0, 1), 5)])));
}
