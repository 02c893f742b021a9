//! Regions that are cut off, full or gone, and replies that are lost.

use tower_weir::{Algorithm, Error, Limiter, ManualClock, Policy, Rate, RedisStore, Rule, key};
use weir_tests::redis::{Cluster, Proxy, Redis};
use weir_tests::{wait_until, wait_until_async};

use crate::regions::rig::{SECOND, SECRET, World, delivered, limiter, quota, store, used, user};

/// Returns a monthly quota that crosses regions, on a new limiter.
pub(crate) async fn monthly(store: tower_weir::RedisStoreBuilder) -> Policy {
    let policy = quota(Rate::per_month(1_000)).across_regions(true);
    policy.limiter(&limiter(store).await).build().unwrap()
}

#[tokio::test]
async fn a_partition_heals_with_everything_counted_once_in_its_own_window() {
    let world = World::start().await;
    let brief = Rate::new(100, 20 * SECOND).algorithm(Algorithm::FixedWindow);
    let policy = quota(Rate::per_month(1_000))
        .rule(Rule::new("window", key::user(), brief))
        .rule(Rule::new("bucket", key::user(), Rate::per_second(5)));
    let policies = world.policies(policy);
    policies[0].check(&user(2)).await.unwrap();
    world.settle().await;

    world.proxies[2].go_silent();
    for _ in 0..30 {
        for policy in &policies {
            policy.check(&user(1)).await.unwrap();
        }
        world.clock.advance(SECOND);
    }
    let Err(Error::Store(error)) = world.limiters[0].flush_regions().await else {
        panic!("a region is cut off");
    };
    let (message, address) = (error.to_string(), world.proxies[2].addr());
    assert!(message.starts_with(&format!("the region at {address} has not confirmed")));
    assert_eq!(used(&policies, &user(1), "quota").await, [90, 90, 30]);

    world.proxies[2].pass_through();
    world.settle().await;
    assert_eq!(used(&policies, &user(1), "quota").await, [90; 3]);
    assert_eq!(used(&policies, &user(1), "window").await, [30; 3]);
    assert!(policies[2].check(&user(1)).await.is_ok());
}

#[tokio::test]
async fn a_batch_whose_reply_is_lost_is_not_sent_again() {
    let (home, other, clock) = (Redis::start(), Redis::start(), ManualClock::new());
    let proxy = Proxy::start(&other);
    let there = [monthly(store(&other.url(), &clock).other_regions([home.url()])).await];
    let here = monthly(store(&home.url(), &clock).other_regions([proxy.url()])).await;
    here.check(&user(1)).await.unwrap();
    delivered(&here.limiter()).await;

    for round in 1..=3 {
        proxy.cut_after_next_script();
        here.check(&user(1).cost(10)).await.unwrap();
        delivered(&here.limiter()).await;
        wait_until("a reply is lost", || proxy.cuts() == round);
        assert_eq!(
            used(&there, &user(1), "quota").await,
            [1 + 10 * round as u64]
        );
    }
}

#[tokio::test]
async fn a_batch_that_a_frozen_server_reads_late_counts_once() {
    // Deadlines follow Redis's own clock.
    let (home, other) = (Redis::start(), Redis::start());
    let builder = |redis: &Redis| RedisStore::builder(&redis.url()).timeout(10 * SECOND);
    let daily = |limiter| quota(Rate::new(1_000, 30_000 * 1_000 * SECOND)).limiter(limiter);
    let (near, far) = (builder(&home).other_regions([other.url()]), builder(&other));
    let (near, far) = (limiter(near).await, limiter(far).await);
    let here = daily(&near).across_regions(true).build().unwrap();
    here.check(&user(1)).await.unwrap();
    delivered(&near).await;

    other.freeze();
    here.check(&user(1).cost(10)).await.unwrap();
    assert!(near.flush_regions().await.is_err());
    other.thaw();
    delivered(&near).await;
    let there = [daily(&far).build().unwrap()];
    assert_eq!(used(&there, &user(1), "quota").await, [11]);
}

#[tokio::test]
async fn a_full_region_gets_its_usage_once_it_has_room() {
    let (home, other, clock) = (Redis::start(), Redis::start(), ManualClock::new());
    let there = [monthly(store(&other.url(), &clock)).await];
    let here = monthly(store(&home.url(), &clock).other_regions([other.url()])).await;
    here.check(&user(1)).await.unwrap();
    delivered(&here.limiter()).await;

    other.command(&["CONFIG", "SET", "maxmemory", "1"]);
    let calls = other.script_calls();
    for id in [1, 2] {
        here.check(&user(id).cost(10)).await.unwrap();
    }
    wait_until("the batches are tried", || other.script_calls() > calls + 6);
    other.command(&["CONFIG", "SET", "maxmemory", "0"]);
    delivered(&here.limiter()).await;
    assert_eq!(used(&there, &user(1), "quota").await, [11]);
    assert_eq!(used(&there, &user(2), "quota").await, [10]);
}

#[tokio::test]
async fn what_the_fallback_admits_is_passed_on_under_the_whole_limit() {
    let (home, other, clock) = (Redis::start(), Redis::start(), ManualClock::new());
    let there = [monthly(store(&other.url(), &clock)).await];
    let own = store(&home.url(), &clock).instances(100);
    let here = monthly(own.other_regions([other.url()])).await;
    here.check(&user(1).cost(500)).await.unwrap();
    delivered(&here.limiter()).await;

    home.kill();
    for _ in 0..15 {
        drop(here.check(&user(1)).await);
    }
    delivered(&here.limiter()).await;
    assert_eq!(used(&there, &user(1), "quota").await, [505]);
}

#[tokio::test]
async fn a_reset_leaves_a_region_whose_redis_is_full() {
    let (home, other, clock) = (Redis::start(), Redis::start(), ManualClock::new());
    let there = [monthly(store(&other.url(), &clock)).await];
    there[0].check(&user(1).cost(500)).await.unwrap();
    home.command(&["CONFIG", "SET", "maxmemory", "1"]);
    let here = monthly(store(&home.url(), &clock).other_regions([other.url()])).await;
    here.reset(&user(1)).await.unwrap();
    here.limiter().flush_regions().await.unwrap();
    assert_eq!(used(&there, &user(1), "quota").await, [0]);
}

#[tokio::test]
async fn an_instance_that_starts_without_its_redis_passes_its_usage_on() {
    let (home, other, clock) = (Redis::start(), Redis::start(), ManualClock::new());
    let there = [monthly(store(&other.url(), &clock)).await];
    home.kill();
    let own = store(&home.url(), &clock).other_regions([other.url()]);
    let limiter = Limiter::builder().store(own.connect_lazily().unwrap());
    let limiter = limiter.secret(SECRET).build().unwrap();
    let here = quota(Rate::per_month(1_000)).across_regions(true);
    let here = here.limiter(&limiter).build().unwrap();
    here.check(&user(1).cost(500)).await.unwrap();
    wait_until_async("the other region counts it", async || {
        clock.advance(SECOND);
        used(&there, &user(1), "quota").await == [500]
    })
    .await;
}

#[tokio::test]
async fn a_dead_shard_holds_up_only_its_own_keys() {
    let node = Redis::builder().config("cluster-require-full-coverage no");
    let (home, other, clock) = (
        Redis::start(),
        Cluster::start_with(node, 0),
        ManualClock::new(),
    );
    let there = monthly(store(&other.url(), &clock)).await;
    other.primary(0).kill();
    let here = monthly(store(&home.url(), &clock).other_regions([other.url()])).await;
    for id in 0..30 {
        here.check(&user(id)).await.unwrap();
    }
    let mut reached = 0;
    for id in 0..30 {
        wait_until_async("a live shard has the usage", async || {
            let Ok(found) = there.inspect(&user(id)).await else {
                return true;
            };
            reached += found.rules()[0].used();
            found.rules()[0].used() == 1
        })
        .await;
    }
    assert!((10..30).contains(&reached), "{reached}");
}

#[test]
fn a_process_that_ends_delivers_what_it_owes() {
    let (home, other, clock) = (Redis::start(), Redis::start(), ManualClock::new());
    let runtime = || tokio::runtime::Runtime::new().unwrap();
    runtime().block_on(async {
        let here = monthly(store(&home.url(), &clock).other_regions([other.url()])).await;
        here.check(&user(1)).await.unwrap();
        delivered(&here.limiter()).await;
        here.check(&user(1).cost(10)).await.unwrap();
    });
    runtime().block_on(async {
        let there = [monthly(store(&other.url(), &clock)).await];
        let has_all = async || used(&there, &user(1), "quota").await == [11];
        wait_until_async("the last usage has arrived", has_all).await;
    });
}
