//! Three real processes share 10 calls a second, on the real clock.

use std::env;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::process::Command;
use tower::ServiceExt;
use tower_weir::{Limiter, RedisStore};
use weir_tests::redis::Redis;

use crate::waiting::rig::{LONG, builder, calls, in_time};
use crate::waiting::upstream::{Upstream, limited};

const TEST: &str =
    "waiting::processes::three_processes_never_exceed_a_shared_rate_and_use_95_percent_of_it";

/// Set in each worker, to the URLs of Redis and of the upstream.
const WORKER: &str = "WEIR_TEST_WORKER";
const CALLS_EACH: usize = 20;

/// A machine that stalls a process for longer than the pacing's margin spoils a run, so there are
/// three. Without the pacing every run fails. `pacing` shows the same on a manual clock.
#[tokio::test]
async fn three_processes_never_exceed_a_shared_rate_and_use_95_percent_of_it() {
    if let Ok(urls) = env::var(WORKER) {
        let (redis, upstream) = urls.split_once(' ').unwrap();
        return work(redis, upstream).await;
    }
    for _ in 0..3 {
        let spans = in_time(spans_of_ten_calls()).await;
        let used = |span: Duration| 100.0 / span.as_secs_f64();
        let (shortest, median) = (spans[0], spans[spans.len() / 2]);
        let mean = spans.iter().sum::<Duration>() / spans.len() as u32;
        println!(
            "the closest 11 calls were {shortest:?} apart; the median use is {:.1}%, the mean {:.1}%",
            used(median),
            used(mean)
        );
        if shortest > Duration::from_secs(1) && used(median) >= 95.0 {
            return;
        }
    }
    panic!("no run stayed within the rate and used 95% of it");
}

/// Returns the time from each call's arrival to that of the tenth after it, shortest first.
async fn spans_of_ten_calls() -> Vec<Duration> {
    let (redis, upstream) = (Redis::start(), Upstream::start());
    let worker = |_| {
        let mut command = Command::new(env::current_exe().unwrap());
        command.args([TEST, "--exact"]).kill_on_drop(true);
        command
            .env(WORKER, format!("{} {}", redis.url(), upstream.url("")))
            .output()
    };
    for output in join_all((0..3).map(worker)).await {
        let output = output.unwrap();
        assert!(output.status.success(), "{output:?}");
    }
    let arrivals = upstream.arrivals();
    assert_eq!(arrivals.len(), 3 * CALLS_EACH);
    let mut spans: Vec<_> = arrivals.windows(11).map(|it| it[10] - it[0]).collect();
    spans.sort_unstable();
    spans
}

async fn work(redis: &str, upstream: &str) {
    let store = RedisStore::builder(redis).timeout(Duration::from_secs(20));
    let limiter = Limiter::builder().store(store.connect().await.unwrap());
    let policy = builder(&limiter.build().unwrap(), [calls(10, 1_000)]);
    let client = limited(&policy.build().unwrap(), LONG);
    let call = |_| {
        let request = http::Request::get(upstream).body(String::new()).unwrap();
        client.clone().oneshot(request)
    };
    for response in join_all((0..CALLS_EACH).map(call)).await {
        assert_eq!(response.unwrap().status(), 200);
    }
}
