//! The block list, which tells whether any key is blocked.

use tower_weir_core::{Limit, Op, Rate, SECOND, Step};
use tower_weir_redis::RedisStore;
use weir_tests::wait_until_async;

use crate::local::rig::{Rig, admits, charge, decide, id, only, verdict, with};

/// Part of stored format 1. Under another name, instances of two versions would miss each other's
/// blocks.
const BLOCK_LIST: [&str; 3] = [
    "weir:1:{mm}:AAAAAAAAAAAAAAAAAA",
    "weir:1:{Oi}:AAAAAAAAAAAAAAAAAA",
    "weir:1:{Kq}:AAAAAAAAAAAAAAAAAA",
];

fn block(key: u32, seconds: u64) -> Step {
    Step::new(
        id(key),
        Limit::Block,
        Op::Block {
            span: seconds * SECOND,
        },
    )
}

/// Checks for a block as `tower-weir` does.
async fn is_blocked(store: &RedisStore, key: u32) -> bool {
    let check = Step::new(id(key), Limit::Block, Op::Charge { cost: 1 });
    store.may_hold_blocks() && !admits(store, &check).await
}

async fn until_clear(store: &RedisStore) {
    wait_until_async("no block is live", async || !store.may_hold_blocks()).await;
}

/// Has an instance read the block list if that is due, and returns what it then believes.
async fn after_a_read(store: &RedisStore) -> bool {
    store.may_hold_blocks();
    // These keys share the slots of the block list's copies, so their answers come after those.
    let peeks = [64, 96, 127].map(|key| Step::new(id(key), Limit::Block, Op::Peek { cost: 1 }));
    drop(store.run(peeks).await);
    tokio::task::yield_now().await;
    store.may_hold_blocks()
}

#[tokio::test]
async fn the_block_list_has_a_fixed_name_and_no_verdict() {
    let rig = Rig::redis();
    let store = rig.instance().await;
    assert_eq!(decide(&store, &[block(1, 60)]).await.verdicts.len(), 1);
    let keys = rig.server.keys();
    assert_eq!(keys.len(), 4);
    assert!(BLOCK_LIST.iter().all(|&copy| keys.contains(&copy.into())));
    rig.server.assert_every_key_expires();
}

#[tokio::test]
async fn without_blocks_traffic_costs_under_two_reads_a_second_and_quiet_costs_none() {
    let rig = Rig::redis();
    let store = rig.instance().await;
    until_clear(&store).await;
    let before = rig.server.script_calls();
    for round in 0..10 {
        for _ in 0..7 {
            rig.advance(100);
            assert!(!store.may_hold_blocks());
        }
        let has_read = async || rig.server.script_calls() > before + 2 * round;
        wait_until_async("the block list is read", has_read).await;
        assert!(!after_a_read(&store).await);
    }
    rig.advance(60_000);
    // Half of them are the test's own.
    assert_eq!(rig.server.script_calls() - before, 20);
    assert!(rig.server.keys().is_empty());
}

#[tokio::test]
async fn a_block_takes_hold_at_once_where_it_is_made() {
    let rig = Rig::redis();
    let store = rig.instance().await;
    until_clear(&store).await;
    store.send(only(&block(1, 60)));
    assert!(is_blocked(&store, 1).await);
    assert!(!is_blocked(&store, 2).await);
}

#[tokio::test]
async fn a_block_takes_hold_elsewhere_within_a_second() {
    let rig = Rig::redis();
    let (busy, quiet, operator) = (
        rig.instance().await,
        rig.instance().await,
        rig.instance().await,
    );
    until_clear(&busy).await;
    until_clear(&quiet).await;
    verdict(&operator, &block(1, 60)).await;
    for _ in 0..10 {
        rig.advance(100);
        after_a_read(&busy).await;
    }
    assert!(is_blocked(&busy, 1).await);
    assert!(
        is_blocked(&quiet, 1).await,
        "the first request after a quiet spell"
    );
    assert!(
        is_blocked(&rig.instance().await, 1).await,
        "the first after start-up"
    );
}

#[tokio::test]
async fn checks_end_with_the_longest_block() {
    let rig = Rig::redis();
    let (store, operator) = (rig.instance().await, rig.instance().await);
    verdict(&operator, &block(1, 60)).await;
    verdict(&operator, &block(2, 5)).await;
    rig.advance(59_000);
    assert!(after_a_read(&store).await);
    assert!(is_blocked(&store, 1).await);
    rig.advance(1_000);
    until_clear(&store).await;
    until_clear(&operator).await;
}

async fn assert_checks_end_with_the_last_unblock<Server>(rig: Rig<Server>) {
    let (store, operator) = (rig.instance().await, rig.instance().await);
    let idle = rig.instance().await;
    let blocks = [1, 63].map(|key| block(key, 400 * 86_400));
    let unblock = async |block| verdict(&operator, &with(block, Op::Reset)).await;
    decide(&operator, &blocks).await;
    assert!(after_a_read(&store).await && after_a_read(&idle).await);

    unblock(&blocks[0]).await;
    rig.advance(1_000);
    assert!(after_a_read(&store).await && is_blocked(&store, 63).await);
    unblock(&blocks[1]).await;
    for _ in 0..3 {
        rig.advance(1_000);
        assert!(!after_a_read(&store).await && !after_a_read(&operator).await);
    }

    // An instance that slept through it all does not take the list for lost, and bring it back.
    rig.advance(600_000);
    unblock(&blocks[1]).await;
    for _ in 0..3 {
        rig.advance(1_000);
        assert!(!after_a_read(&idle).await);
    }
}

#[tokio::test]
async fn checks_end_soon_after_the_last_block_is_lifted() {
    assert_checks_end_with_the_last_unblock(Rig::redis()).await;
    assert_checks_end_with_the_last_unblock(Rig::cluster()).await;
}

#[tokio::test]
async fn while_redis_is_down_blocks_are_assumed() {
    let rig = Rig::redis();
    let store = rig.instance().await;
    until_clear(&store).await;
    rig.server.kill();
    rig.advance(1_000);
    assert!(store.may_hold_blocks());
    store
        .run(only(&charge(1, Rate::per_hour(1), 1)))
        .await
        .unwrap_err();
    assert!(store.may_hold_blocks());
}

#[tokio::test]
async fn on_cluster_a_block_list_that_its_shards_lose_is_put_back() {
    let rig = Rig::cluster();
    let (store, operator) = (rig.instance().await, rig.instance().await);
    verdict(&operator, &block(63, 60)).await;
    assert!(after_a_read(&store).await);
    for (shard, copy) in BLOCK_LIST.into_iter().enumerate() {
        assert_eq!(
            rig.server.primary(shard).command(&["DEL", copy]).integer(),
            1
        );
    }

    rig.advance(1_000);
    assert!(is_blocked(&store, 63).await);
    after_a_read(&store).await;
    // It takes a second read to be sure.
    rig.advance(1_000);
    after_a_read(&store).await;
    let is_back = async || rig.server.keys().len() == 4;
    wait_until_async("the block list is back", is_back).await;
    let newcomer = rig.instance().await;
    assert!(after_a_read(&newcomer).await);
    rig.advance(58_000);
    until_clear(&newcomer).await;
}

#[tokio::test]
async fn on_cluster_a_dead_shard_neither_starts_checks_nor_fails_another_shards_block() {
    let rig = Rig::cluster();
    let (store, operator) = (rig.instance().await, rig.instance().await);
    let dead = rig.server.primary(0);
    dead.kill();
    until_clear(&store).await;
    operator.run(only(&block(1, 60))).await.unwrap_err();
    assert_eq!(decide(&operator, &[block(63, 60)]).await.verdicts.len(), 1);
    rig.advance(1_000);
    assert!(after_a_read(&store).await && is_blocked(&store, 63).await);

    // The shard comes back empty, and nobody is left who knows of the block.
    drop((store, operator));
    dead.restart();
    rig.server.wait_until_settled();
    let newcomer = rig.instance().await;
    assert!(after_a_read(&newcomer).await && is_blocked(&newcomer, 63).await);
    rig.advance(1_000);
    after_a_read(&newcomer).await;
    let is_whole = async || dead.keys().contains(&BLOCK_LIST[0].into());
    wait_until_async("the shard has its copy", is_whole).await;
}

#[tokio::test]
async fn on_cluster_one_copy_of_the_block_list_is_not_enough() {
    let rig = Rig::cluster();
    let (store, operator) = (rig.instance().await, rig.instance().await);
    for dead in [rig.server.primary(0), rig.server.primary(1)] {
        dead.kill();
    }
    assert!(after_a_read(&store).await);
    operator.run(only(&block(63, 60))).await.unwrap_err();
}
