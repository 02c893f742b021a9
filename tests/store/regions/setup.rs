//! How regions are reached, the mistakes that are reported, and what is stored and measured.

use metrics_exporter_prometheus::PrometheusBuilder;
use tower_weir::{Algorithm, Limiter, ManualClock, Policy, Rate, RedisStore, Rule, key};
use weir_tests::redis::{Cluster, Proxy, Redis, Sentinel};
use weir_tests::{Scrape, in_own_process, wait_until, wait_until_async};

use crate::regions::faults::monthly;
use crate::regions::rig::{SECOND, delivered, limiter, quota, store, used, user, warnings};

async fn warning(limiter: &Limiter, name: &str) -> String {
    let stands = async || warnings(limiter) == [name];
    wait_until_async(&format!("{name} is the one warning"), stands).await;
    limiter.warnings()[0].to_string()
}

#[tokio::test]
async fn a_region_may_be_sentinel_or_cluster_and_have_its_own_login() {
    let (sentinel, cluster, clock) = (Sentinel::start(), Cluster::start(), ManualClock::new());
    let (home, secured) = (
        Redis::start(),
        Redis::builder().tls().password("far").start(),
    );
    let over_tls = || store(&secured.url(), &clock).tls_ca(secured.certificates().ca_pem());
    let own = store(&home.url(), &clock).other_regions([sentinel.url(), cluster.url()]);
    let here = monthly(own.other_region(over_tls())).await;
    let there = [
        monthly(store(&sentinel.url(), &clock)).await,
        monthly(store(&cluster.url(), &clock)).await,
        monthly(over_tls()).await,
    ];
    for id in 0..10 {
        here.check(&user(id)).await.unwrap();
    }
    here.block(&user(3), 60 * SECOND).await.unwrap();
    delivered(&here.limiter()).await;
    clock.advance(SECOND);
    for id in 0..10 {
        assert_eq!(used(&there, &user(id), "quota").await, [1; 3]);
        for policy in &there {
            assert_eq!(policy.check(&user(id)).await.is_err(), id == 3);
        }
    }
}

#[tokio::test]
async fn a_url_without_a_password_takes_the_stores_password_file() {
    let [home, other] = [(); 2].map(|()| Redis::builder().password("shared").start());
    let (file, clock) = (tempfile::NamedTempFile::new().unwrap(), ManualClock::new());
    std::fs::write(&file, "shared\n").unwrap();
    let bare = |redis: &Redis| format!("redis://{}", redis.addr());
    let own = store(&bare(&home), &clock).password_file(file.path());
    let here = monthly(own.other_regions([bare(&other)])).await;
    here.check(&user(1)).await.unwrap();
    delivered(&here.limiter()).await;
    let there = [monthly(store(&other.url(), &clock)).await];
    assert_eq!(used(&there, &user(1), "quota").await, [1]);
}

#[tokio::test]
async fn a_redis_that_is_listed_twice_counts_once() {
    let (home, other, clock) = (Redis::start(), Redis::start(), ManualClock::new());
    let there = monthly(store(&other.url(), &clock)).await;
    for (id, repeated, words) in [(1, &home, "own Redis"), (2, &other, "another URL")] {
        let alias = Proxy::start(repeated);
        let here = monthly(store(&home.url(), &clock).other_regions([other.url(), alias.url()]));
        let both = [here.await, there.clone()];
        both[0].check(&user(id)).await.unwrap();
        delivered(&both[0].limiter()).await;
        let text = warning(&both[0].limiter(), "region-listed-twice").await;
        assert!(text.contains(words), "{text}");
        assert_eq!(used(&both, &user(id), "quota").await, [1, 1]);
    }
}

#[tokio::test]
async fn another_secret_is_reported_until_it_is_mended() {
    let (home, other, clock) = (Redis::start(), Redis::start(), ManualClock::new());
    let far = || store(&other.url(), &clock).other_regions([home.url()]);
    let stranger = Limiter::builder().store(far().connect().await.unwrap());
    let _stranger = stranger.secret("some other secret altogether").build();
    let here = monthly(store(&home.url(), &clock).other_regions([other.url()])).await;
    let text = warning(&here.limiter(), "region-mismatch").await;
    assert!(text.contains("another secret"), "{text}");

    let _mended = limiter(far()).await;
    let is_gone = async || here.limiter().warnings().is_empty();
    wait_until_async("the warning is withdrawn", is_gone).await;
}

#[tokio::test]
async fn another_prefix_is_reported_after_a_minute() {
    let (home, other, clock) = (Redis::start(), Redis::start(), ManualClock::new());
    let far = store(&other.url(), &clock).prefix("other");
    let _there = monthly(far.other_regions([home.url()])).await;
    let here = monthly(store(&home.url(), &clock).other_regions([other.url()])).await;
    here.check(&user(1)).await.unwrap();
    delivered(&here.limiter()).await;
    assert_eq!(warnings(&here.limiter()), [""; 0]);
    clock.advance(60 * SECOND);
    let text = warning(&here.limiter(), "region-mismatch").await;
    assert!(text.contains("`prefix`"), "{text}");
}

#[tokio::test]
async fn a_clock_that_is_off_is_reported_and_allowed_for() {
    let (home, other) = (Redis::start(), Redis::start());
    let (clock, ahead) = (ManualClock::new(), ManualClock::new());
    ahead.advance(600 * SECOND);
    let policy = quota(Rate::per_minute(10).algorithm(Algorithm::SlidingLog));
    let own = store(&home.url(), &clock).other_region(store(&other.url(), &ahead));
    let (near, far) = (
        limiter(own).await,
        limiter(store(&other.url(), &ahead)).await,
    );
    let here = policy
        .clone()
        .across_regions(true)
        .limiter(&near)
        .build()
        .unwrap();
    here.check(&user(1)).await.unwrap();
    delivered(&near).await;
    warning(&near, "region-clock").await;
    let there = [policy.limiter(&far).build().unwrap()];
    assert_eq!(used(&there, &user(1), "quota").await, [1]);
}

#[tokio::test]
async fn half_a_set_up_is_reported() {
    let (home, other, clock) = (Redis::start(), Redis::start(), ManualClock::new());
    let alone = monthly(store(&home.url(), &clock)).await;
    assert_eq!(warnings(&alone.limiter()), ["no-other-regions"]);

    let listed = limiter(store(&home.url(), &clock).other_regions([other.url()])).await;
    let slots = Policy::builder("slots").rule(Rule::in_flight("cap", key::user(), 2));
    let _slots = slots.across_regions(true).limiter(&listed).build().unwrap();
    warning(&listed, "regional-in-flight").await;
}

#[tokio::test]
async fn a_bad_url_is_named_by_its_place_and_never_quoted() {
    let urls = ["redis://localhost", "http://:hunter2@localhost"];
    let builder = RedisStore::builder("redis://localhost").other_regions(urls);
    let error = builder.connect_lazily().unwrap_err();
    assert_eq!(error.setting(), "other_regions");
    let text = error.to_string();
    assert!(
        text.contains("region 2") && !text.contains("hunter2"),
        "{text}"
    );
}

#[tokio::test]
async fn the_roster_is_stored_byte_for_byte() {
    let (home, other, clock) = (Redis::start(), Redis::start(), ManualClock::new());
    let _here = monthly(store(&home.url(), &clock).other_regions([other.url()])).await;
    let key = "weir:1:{mm}:AAAAAAAAAAAAAAAAAB";
    let is_written = async || home.keys().contains(&key.as_bytes().to_vec());
    wait_until_async("the roster is written", is_written).await;
    let stored = home.command(&["GET", key]);
    let hex: String = stored
        .bytes()
        .iter()
        .map(|it| format!("{it:02x}"))
        .collect();
    // `D`, no holds or successes, and then the secret's digest, its mark and its time.
    let parts = [
        "4400000000",
        "0314abf59f4f3a",
        "06ba1694472000",
        "06ba1694472000",
    ];
    assert_eq!(hex, parts.concat());
}

#[test]
fn lag_and_drops_are_measured() {
    let body = || {
        let recorder = PrometheusBuilder::new().install_recorder().unwrap();
        let (home, other, clock) = (Redis::start(), Redis::start(), ManualClock::new());
        let (runtime, name) = (
            tokio::runtime::Runtime::new().unwrap(),
            other.addr().to_string(),
        );
        let read = |metric: &str, labels: &[(&str, &str)]| {
            let labels = [labels, &[("region", name.as_str())]].concat();
            Scrape::parse(&recorder.render()).sum(metric, &labels)
        };
        let total = |result| read("weir_region_updates_total", &[("result", result)]);

        other.kill();
        let policy =
            quota(Rate::per_minute(5)).rule(Rule::new("month", key::user(), Rate::per_month(9)));
        let near = runtime.block_on(limiter(
            store(&home.url(), &clock).other_regions([other.url()]),
        ));
        let here = policy.across_regions(true).limiter(&near).build().unwrap();
        runtime.block_on(here.check(&user(1))).unwrap();
        clock.advance(60 * SECOND);
        wait_until("the lag shows", || {
            read("weir_region_lag_seconds", &[]) > Some(0.5) && total("expired") == Some(1.0)
        });
        assert_eq!(read("weir_region_pending_updates", &[]), Some(1.0));

        other.restart();
        wait_until("the rest is delivered", || {
            read("weir_region_lag_seconds", &[]) == Some(0.0) && total("delivered") == Some(1.0)
        });
        assert_eq!(total("unconfirmed"), Some(0.0));
    };
    in_own_process("regions::setup::lag_and_drops_are_measured", body, |_| ());
}
