//! The memory that the manual gives for each kind of key.

use std::ops::Range;

use tower_weir_core::{Algorithm, CheckedRate, Limit, Op, Rate, SECOND, Step};
use weir_tests::redis::Redis;

use crate::faults::support::*;

/// Just past a power of two, where Redis's tables are at their emptiest.
const KEYS: u64 = 8400;

async fn bytes_per_key(limit: Limit, op: Op) -> u64 {
    let redis = Redis::start();
    let store = connect(redis.url(), GENEROUS).await;
    let step = |key: u64| Step::new(id(key as usize, key), limit.clone(), op);
    let fill = async |keys: Range<u64>| {
        for first in keys.step_by(20) {
            let steps: Vec<_> = (first..first + 20).map(step).collect();
            store.run(steps).await.unwrap();
        }
    };
    let used_memory = || redis.info("used_memory").unwrap().parse::<u64>().unwrap();

    // What Redis allocates at a command's first use is not the keys' cost.
    fill(KEYS + 1..KEYS + 2).await;
    used_memory();
    let before = used_memory();
    fill(1..KEYS).await;
    // Until its tables have been rehashed, Redis holds the old ones too.
    let touch_all = "for _, key in ipairs(redis.call('KEYS', '*')) do redis.call('TTL', key) end";
    redis.command(&["EVAL", touch_all, "0"]);
    (used_memory() - before) / KEYS
}

fn documented(kind: &str) -> u64 {
    let mut rows = include_str!("../../../docs/redis.md").lines();
    let row = rows.find(|row| row.starts_with(&format!("| {kind} |")));
    let bytes = row.unwrap().split('|').nth(2).unwrap();
    bytes.trim().replace(',', "").parse().unwrap()
}

#[tokio::test]
async fn keys_take_about_what_the_manual_says() {
    let rate = |algorithm| Limit::Rate(CheckedRate::new(Rate::per_day(1000), algorithm).unwrap());
    let charge = |cost| Op::Charge { cost };
    let (slots, span) = (reserve(id(0, 0), 7), 3600 * SECOND);
    for (kind, limit, op) in [
        (
            "A count below 1,000",
            rate(Algorithm::TokenBucket),
            charge(999),
        ),
        ("A higher count", rate(Algorithm::TokenBucket), charge(1000)),
        ("A block", Limit::Block, Op::Block { span }),
        ("One request in flight", slots.limit, slots.op),
        (
            "A sliding log of 10",
            rate(Algorithm::SlidingLog),
            charge(10),
        ),
        (
            "A sliding log of 100",
            rate(Algorithm::SlidingLog),
            charge(100),
        ),
    ] {
        let bytes = bytes_per_key(limit, op).await;
        println!("{kind}: {bytes} bytes");
        // The figures are for one version and allocator, and others differ a little.
        assert!(bytes <= documented(kind) * 5 / 4, "{kind}: {bytes} bytes");
    }
}
