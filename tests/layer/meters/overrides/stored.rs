//! The bytes in Redis, which every later release must read.

use tower_weir::{Algorithm, OwnLimit, Rate, Rule, key};
use weir_tests::redis::Redis;
use weir_tests::rig::{DAY, HOUR, On, SECOND, policy_of};
use weir_tests::wait_until_async;

use super::rig::{RULE, calls, instance, limit, start, user};

/// The keys of the first user's partition, and the store's latest stamp.
const JOURNAL: &str = "weir:1:{9i}:AAAAAAAAAAAAAAAAAE";
const HEAD: &str = "weir:1:{9i}:AAAAAAAAAAAAAAAAAF";
const LATEST: &str = "weir:1:{mm}:AAAAAAAAAAAAAAAAAG";

/// The first user's subject, and the rule's tag.
const HOLDER: [u64; 3] = [
    7_304_902_965_435_637_190,
    18_109_277_025_892_604_417,
    2_028_858_524_684_034_714,
];
const NOW: u64 = 1_893_456_000_000_000;

fn words(redis: &Redis, key: &str) -> Vec<u64> {
    let bytes = redis.command(&["GET", key]).bytes().to_vec();
    bytes
        .as_chunks()
        .0
        .iter()
        .map(|&word| u64::from_le_bytes(word))
        .collect()
}

#[tokio::test]
async fn each_kind_of_record_has_its_bytes() {
    let (stores, api) = start(On::Redis, calls(Rate::per_day(2))).await;
    let (redis, day) = (stores.redis(), DAY.as_nanos() as u64);
    let last_record = || {
        let journal = words(redis, JOURNAL);
        let record: [u64; 11] = *journal.last_chunk().unwrap();
        assert_eq!(
            [words(redis, HEAD), words(redis, LATEST)],
            [[record[10]]; 2]
        );
        record
    };
    let leaky = Rate::per_day(2).algorithm(Algorithm::LeakyBucket);
    for ((rule, own, value), order) in [
        (
            calls(Rate::per_day(2)),
            Rate::per_day(7).burst(9),
            [1, 7, day, 10],
        ),
        (
            calls(Rate::per_month(2)),
            Rate::per_month(7),
            [2, 7, 30 * day, 0],
        ),
        (calls(leaky), Rate::per_day(7).queue(0), [3, 7, day, 1]),
        (
            calls(Rate::per_day(2)),
            Rate::UNLIMITED,
            [4, u64::MAX, day, 0],
        ),
    ]
    .into_iter()
    .zip(0..)
    {
        api.replace(policy_of("api", [rule.clone()])).unwrap();
        api.set_override(&user(1), RULE, own, None).await.unwrap();

        assert_eq!(
            last_record()[..10],
            [&value[..], &HOLDER, &[0, NOW + order, u64::MAX]].concat()
        );
        let read = instance(&stores, rule).await.overrides().await.unwrap();
        assert_eq!(read[0].limit(), Some(own.into()));
    }
    api.clear_override(&user(1), RULE).await.unwrap();
    assert_eq!(last_record()[..8], [&[0; 4][..], &HOLDER, &[0]].concat());
    api.grant(&user(1), RULE, 5).await.unwrap();
    assert_eq!(last_record()[..4], [6, 5, NOW + day / 1_000, 0]);

    api.replace(policy_of("api", [Rule::in_flight(RULE, key::user(), 1)]))
        .unwrap();
    api.set_override(&user(1), RULE, OwnLimit::InFlight(3), Some(HOUR))
        .await
        .unwrap();
    let record = last_record();
    assert_eq!(
        (&record[..4], record[9]),
        (&[5, 3, 0, 0][..], NOW + 3_600_000_000)
    );
}

#[tokio::test]
async fn a_journal_is_compacted_and_its_readers_miss_nothing() {
    let rule = || calls(Rate::per_month(2));
    let (stores, writer) = start(On::Redis, rule()).await;
    let reader = instance(&stores, rule()).await;
    writer.grant(&user(1), RULE, 1_000).await.unwrap();
    for count in 1..=200 {
        writer
            .set_override(&user(1), RULE, Rate::per_month(count), None)
            .await
            .unwrap();
        if count % 23 == 0 {
            stores.clock.advance(SECOND);
            assert_eq!(limit(&reader, &user(1)).await, 1_000 + count);
        }
    }
    assert!(words(stores.redis(), JOURNAL).len() < 11 * 100);
    assert_eq!(
        limit(&instance(&stores, rule()).await, &user(1)).await,
        1_200
    );
}

#[tokio::test]
async fn a_damaged_journal_keeps_its_whole_records_and_is_repaired() {
    let rule = || calls(Rate::per_month(2));
    let (stores, api) = start(On::Redis, rule()).await;
    api.grant(&user(1), RULE, 5).await.unwrap();
    stores.redis().command(&["APPEND", JOURNAL, "not a record"]);
    api.grant(&user(1), RULE, 10).await.unwrap();
    wait_until_async("it is whole", async || {
        words(stores.redis(), JOURNAL).len() == 22
    })
    .await;
    assert_eq!(limit(&instance(&stores, rule()).await, &user(1)).await, 17);
}

/// Where keys are written apart, the first writer's stamps can land after all of the second's write.
#[tokio::test]
async fn a_head_that_lands_late_hides_no_record() {
    let rule = || calls(Rate::per_month(2));
    let (stores, first) = start(On::Redis, rule()).await;
    let (redis, second) = (stores.redis(), instance(&stores, rule()).await);
    first.grant(&user(1), RULE, 5).await.unwrap();
    redis.command(&["COPY", HEAD, "late"]);
    second.grant(&user(1), RULE, 10).await.unwrap();
    for key in [HEAD, LATEST] {
        redis.command(&["COPY", "late", key, "REPLACE"]);
    }
    stores.clock.advance(SECOND);
    assert_eq!(first.overrides().await.unwrap().len(), 2);
}

#[tokio::test]
async fn a_record_that_lands_long_after_its_stamps_is_found() {
    let rule = || calls(Rate::per_month(2));
    let (stores, writer) = start(On::Redis, rule()).await;
    let (redis, reader) = (stores.redis(), instance(&stores, rule()).await);
    writer.grant(&user(1), RULE, 5).await.unwrap();
    redis.command(&["RENAME", JOURNAL, "late"]);
    for _ in 0..3 {
        assert!(reader.overrides().await.unwrap().is_empty());
        stores.clock.advance(SECOND);
    }
    redis.command(&["RENAME", "late", JOURNAL]);
    stores.clock.advance(SECOND);
    assert_eq!(reader.overrides().await.unwrap().len(), 1);
}
