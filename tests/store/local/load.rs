//! How close four instances that lease come to the limit.

use futures_util::future::join_all;
use tower_weir_core::Rate;
use tower_weir_redis::RedisStore;

use crate::local::rig::{Rig, admits, connect, lease, patient, peek, verdict};

const RATE: u64 = 4_000;
const BURST: u64 = 2_000;
const SECONDS: u64 = 10;
/// What an exact limiter admits under overload.
const LIMIT: u64 = BURST + RATE * SECONDS;

#[tokio::test]
async fn even_overload_gets_the_limit() {
    assert_near(LIMIT, offer(&Rig::redis(), |_| [10, 10, 10, 10]).await);
}

#[tokio::test]
async fn skewed_overload_gets_the_limit() {
    assert_near(LIMIT, offer(&Rig::redis(), |_| [34, 4, 1, 1]).await);
}

#[tokio::test]
async fn overload_that_jumps_between_instances_gets_the_limit() {
    let load = |millis| {
        std::array::from_fn(|index| {
            if millis / 250 % 4 == index as u64 {
                40
            } else {
                0
            }
        })
    };
    assert_near(LIMIT, offer(&Rig::redis(), load).await);
}

#[tokio::test]
async fn on_cluster_skewed_overload_gets_the_limit() {
    assert_near(LIMIT, offer(&Rig::cluster(), |_| [34, 4, 1, 1]).await);
}

#[tokio::test]
async fn load_under_the_limit_is_all_admitted_with_few_calls() {
    let rig = Rig::redis();
    let offered = 19 * 200 * SECONDS;
    assert_eq!(offer(&rig, |_| [12, 4, 2, 1]).await, offered);
    let calls = rig.server.script_calls();
    assert!(calls < offered / 20, "{calls} calls");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn threads_on_the_real_clock_spend_only_what_redis_granted() {
    let rig = Rig::redis();
    let step = lease(1, Rate::per_day(1).burst(5_000));
    let mut callers = Vec::new();
    for _ in 0..4 {
        let store = connect(patient(&rig.server.url())).await;
        callers.extend((0..8).map(|_| {
            let (store, step) = (store.clone(), step.clone());
            tokio::spawn(async move {
                let mut taken = 0;
                for _ in 0..1_000 {
                    taken += verdict(&store, &step).await.taken;
                }
                taken
            })
        }));
    }
    let spent: u64 = join_all(callers)
        .await
        .into_iter()
        .map(Result::unwrap)
        .sum();
    assert!(spent <= 5_000, "{spent} spent");

    let store = connect(patient(&rig.server.url())).await;
    let balances = async || peek(&store, &step).await.used == spent;
    weir_tests::wait_until_async("Redis counts just what was spent", balances).await;
}

/// Every 5 ms, gives each instance as many requests at once as `load` says for that time. Returns
/// how many were admitted.
async fn offer<Server>(rig: &Rig<Server>, load: impl Fn(u64) -> [usize; 4]) -> u64 {
    let stores: Vec<RedisStore> = join_all((0..4).map(|_| rig.instance())).await;
    let step = lease(1, Rate::per_second(RATE).burst(BURST));
    let mut admitted = 0;
    for millis in (0..SECONDS * 1_000).step_by(5) {
        let callers = (stores.iter().zip(load(millis)))
            .flat_map(|(store, count)| std::iter::repeat_n(store, count));
        let answers = join_all(callers.map(|store| admits(store, &step))).await;
        admitted += answers.into_iter().filter(|&admitted| admitted).count() as u64;
        tokio::task::yield_now().await;
        rig.advance(5);
    }
    admitted
}

#[track_caller]
fn assert_near(limit: u64, admitted: u64) {
    println!("admitted {admitted} of {limit}");
    assert!((limit - limit / 50..=limit).contains(&admitted));
}
