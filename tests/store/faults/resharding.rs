//! Slots that move while they are in use.

use tokio::task::block_in_place;
use tower_weir_redis::script::slot_of;
use weir_tests::redis::{Cluster, Flavour, Redis};

use crate::faults::load::Load;
use crate::faults::support::*;

/// Four keys of one slot are charged together at every stage of its move.
async fn assert_exact_during_a_move(flavour: Flavour) {
    let cluster = Cluster::start_with(Redis::builder().flavour(flavour), 0);
    let stores = [(); 2].map(|()| lazy(cluster.url(), GENEROUS));
    let steps = [1, 2, 3, 4].map(|number| charge(id(5, number), 100));
    let both = async |steps, count| {
        let [first, second] = stores
            .each_ref()
            .map(|store| admitted_of(store, steps, count));
        let (first, second) = tokio::join!(first, second);
        first + second
    };

    assert_eq!(both(&steps[..3], 10).await, 20);
    let migration = cluster.begin_migration(slot_of(5), 2);
    // Two requests share a call: one for a key that is still here, and one for a new key.
    let newcomer = [charge(id(5, 9), 100)];
    let shared = tokio::join!(both(&steps[..1], 1), both(&newcomer, 1));
    assert_eq!(shared, (2, 2));
    // The fourth key is new, so it starts on the next owner while the rest have yet to move.
    assert_eq!(both(&steps, 10).await, 20);
    for _ in 0..2 {
        assert_eq!(migration.move_keys(1), 1);
        assert_eq!(both(&steps, 10).await, 20);
    }
    assert_eq!(both(&steps[..1], 4).await, 8);
    assert_eq!(both(&steps, 5).await, 10);
    assert_eq!(both(&steps, 50).await, 0);
    migration.finish();
    assert_eq!(both(&steps, 10).await, 0);

    for (step, expected) in steps.iter().zip([100, 90, 90, 70]) {
        assert_eq!(used(&stores[0], step).await, expected);
    }
    assert_eq!(cluster.primary(2).keys().len(), 5);
    cluster.assert_every_key_expires();
}

#[tokio::test]
async fn a_limit_of_100_admits_100_while_its_slot_moves() {
    for flavour in Flavour::all() {
        assert_exact_during_a_move(flavour).await;
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_live_resharding_fails_no_request_and_loses_no_charge() {
    let cluster = Cluster::start();
    let store = connect(cluster.url(), GENEROUS).await;
    let changes = Changes::of(&store);
    let load = Load::start(&store, GENEROUS).await;
    for (tag, shard) in [(0, 1), (30, 2), (63, 0), (0, 2), (0, 0)] {
        let migration = block_in_place(|| cluster.begin_migration(slot_of(tag), shard));
        block_in_place(|| migration.move_keys(1));
        load.flows().await;
        block_in_place(|| migration.finish());
        load.flows().await;
    }
    assert_eq!(load.failed(), 0);
    assert_eq!(load.finish().await, 0);
    assert!(changes.all().is_empty());
}
