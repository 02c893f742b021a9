//! Requests whose keys lie on several shards. Tags 0, 30 and 63 are on shards 0, 1 and 2.

use futures_util::FutureExt;
use tower_weir_core::{Answer, Step, Verdict};
use tower_weir_redis::Cause;
use weir_tests::redis::{Cluster, Redis};
use weir_tests::wait_until_async;

use crate::faults::load::Load;
use crate::faults::support::*;

#[tokio::test]
async fn keys_spread_over_the_shards_and_calls_are_shared() {
    let cluster = Cluster::start();
    let store = connect_in_step(cluster.url(), GENEROUS).await;
    let before = cluster.script_calls();
    let steps = [0, 1, 30, 63].map(|tag| charge(id(tag, tag as u64), 5000));
    assert_eq!(admitted_of(&store, &steps, 1000).await, 1000);
    assert!(cluster.script_calls() - before < 200);
    let keys = [0, 1, 2].map(|shard| cluster.primary(shard).keys().len());
    assert_eq!(keys, [2, 1, 1]);
    cluster.assert_every_key_expires();
}

#[tokio::test]
async fn when_one_part_refuses_the_others_take_nothing() {
    let cluster = Cluster::start();
    let store = connect(cluster.url(), GENEROUS).await;
    let (tight, roomy) = (charge(id(0, 1), 1), charge(id(30, 2), 5));
    let request = |ticket| [tight.clone(), roomy.clone(), reserve(id(63, 3), ticket)];
    assert!(admits(&store, &request(1)).await);

    // The first is given back. By the second, the tight key is known and is asked first.
    for ticket in [2, 3] {
        let steps = request(ticket);
        let reply = store.run(&steps).await.unwrap();
        assert!(matches!(reply.verdicts[0].answer, Answer::Wait(_)));
        for (step, told) in steps.iter().zip(&reply.verdicts).skip(1) {
            let found = peek(&store, step).await.unwrap();
            let figures = |v: &Verdict| (v.answer, v.taken, v.remaining, v.used, v.mark());
            assert_eq!(figures(told), (Answer::Admit, 0, 4, 1, 0));
            assert_eq!(figures(told), figures(&found));
            assert!(told.reset.abs_diff(found.reset) < 60 * tower_weir_core::SECOND);
        }
    }
}

#[tokio::test]
async fn a_settlement_reaches_every_shard_though_one_key_has_been_refusing() {
    let cluster = Cluster::start();
    let store = connect(cluster.url(), GENEROUS).await;
    let steps = [charge(id(0, 1), 1), charge(id(63, 2), 100)];
    assert!(admits(&store, &steps).await && !admits(&store, &steps).await);

    let more = |step: &Step| Step::overdraw(step.id, step.limit.clone(), 7);
    store.send(steps.iter().map(more).collect());
    assert_eq!(used(&store, &steps[1]).await, 8);
}

#[tokio::test]
async fn a_refused_caller_that_hangs_up_keeps_nothing() {
    let cluster = Cluster::start();
    let store = connect_in_step(cluster.url(), GENEROUS).await;
    let (address, global) = (charge(id(0, 1), 1), charge(id(63, 2), 100));
    assert!(admits(&store, std::slice::from_ref(&address)).await);
    let writes = cluster.primary(2).calls("set");
    for _ in 0..50 {
        let steps = [address.clone(), global.clone()];
        assert!(store.run(steps).now_or_never().is_none());
    }
    // A look at each shard queues behind the parts, so both have been answered after these.
    assert_eq!(used(&store, &address).await, 1);
    peek(&store, &global).await.unwrap();
    assert!(cluster.primary(2).calls("set") > writes, "they did take");
    wait_until_async("all is back", async || used(&store, &global).await == 0).await;
}

#[tokio::test]
async fn a_flood_from_a_refused_address_leaves_the_global_rule_to_the_others() {
    let cluster = Cluster::start();
    let store = connect(cluster.url(), GENEROUS).await;
    let global = charge(id(63, 0), 100);
    let flood = [charge(id(0, 1), 5), global.clone()];
    // The first wave empties the global rule for a moment. That refusal must not be remembered.
    assert_eq!(admitted_of(&store, &flood, 300).await, 5);
    assert_eq!(store.run_locally(std::slice::from_ref(&global)), None);

    // Each of the others asks in the midst of twice the global limit.
    for visitor in 0..95 {
        let steps = [charge(id(30, 100 + visitor), 5), global.clone()];
        let visit = async {
            tokio::task::yield_now().await;
            admitted_of(&store, &steps, 1).await
        };
        let admitted = tokio::join!(admitted_of(&store, &flood, 200), visit);
        assert_eq!(admitted, (0, 1), "visitor {visitor}");
    }
    assert_eq!(used(&store, &global).await, 100);
}

#[tokio::test]
async fn a_key_that_keeps_refusing_is_asked_before_anything_is_taken() {
    let cluster = Cluster::start();
    let store = connect(cluster.url(), GENEROUS).await;
    // Refusals that are owed to holds are never cached, so all of these reach Redis.
    let request = |ticket| [reserve(id(0, 1), ticket), charge(id(63, 2), 100)];
    for ticket in 1..=6 {
        assert_eq!(admits(&store, &request(ticket)).await, ticket <= 5);
    }
    assert_eq!(used(&store, &request(0)[1]).await, 5);

    let writes = cluster.primary(2).calls("set");
    assert_eq!(admitted_of(&store, &request(7), 300).await, 0);
    assert_eq!(cluster.primary(2).calls("set"), writes);
}

#[tokio::test]
async fn a_dead_shard_affects_only_its_own_keys() {
    let cluster = Cluster::start();
    let store = connect(cluster.url(), GENEROUS).await;
    let changes = Changes::of(&store);
    let load = Load::start(&store, GENEROUS).await;
    let dead = cluster.primary(1);
    dead.kill();
    load.fails().await;
    wait_until_async("the others have failed it", async || {
        let nodes = cluster.primary(0).command(&["CLUSTER", "NODES"]);
        nodes.text().contains("master,fail ")
    })
    .await;

    let (tight, lost, roomy) = (
        charge(id(0, 1), 1),
        charge(id(30, 2), 5),
        charge(id(63, 3), 5),
    );
    let all = || [tight.clone(), lost.clone(), roomy.clone()];
    let failure = store.run(all()).await.unwrap_err();
    assert_eq!(failure.error.cause(), Cause::BreakerOpen);
    let verdicts = failure.partial.unwrap().verdicts.into_iter();
    let taken: Vec<_> = verdicts
        .map(|got| got.is_known().then_some(got.taken))
        .collect();
    assert_eq!(taken, [Some(1), None, Some(1)]);

    // A live shard's refusal needs no second opinion.
    let reply = store.run(all()).await.unwrap();
    assert!(!reply.admits(&all()));
    assert_eq!(reply.verdicts[1], Verdict::UNKNOWN);
    assert_eq!(used(&store, &roomy).await, 1);
    assert_eq!(changes.nodes_down(), [1]);

    dead.restart();
    cluster.wait_until_settled();
    assert_recovers(&store, &lost).await;
    load.finish().await;
    assert_eq!(changes.nodes_down(), [1, 0]);
}

#[tokio::test]
async fn a_frozen_shard_holds_up_only_its_own_keys() {
    let cluster = Cluster::start();
    let store = connect(cluster.url(), GENEROUS).await;
    let (stuck, free) = (charge(id(0, 1), 5), charge(id(63, 2), 5));
    let frozen = cluster.primary(0);
    frozen.freeze();

    let mut request = Box::pin(store.run([stuck, free.clone()]));
    assert!((&mut request).now_or_never().is_none());
    assert_eq!(used(&store, &free).await, 1, "the parts run side by side");
    assert!((&mut request).now_or_never().is_none());
    frozen.thaw();
    // A long freeze gets it failed by the others, so it may well have an error to give.
    drop(request.await);
}

/// fred hangs up on a `CLUSTERDOWN`, where it hands over any other error.
#[tokio::test]
async fn a_cluster_that_stops_with_one_shard_says_so_and_is_picked_up_again() {
    let node = Redis::builder().config("cluster-require-full-coverage yes");
    let cluster = Cluster::start_with(node, 0);
    let store = connect(cluster.url(), GENEROUS).await;
    let (changes, step) = (Changes::of(&store), charge(id(0, 1), 5));
    let load = Load::start(&store, GENEROUS).await;

    let dead = cluster.primary(1);
    dead.kill();
    changes.wait_for(3).await;
    let errors = changes.all().into_iter().filter_map(|health| health.error);
    let causes: Vec<_> = errors.map(|error| error.cause()).collect();
    assert_eq!(
        causes,
        [Cause::Unreachable, Cause::NoPrimary, Cause::NoPrimary]
    );
    assert_eq!(
        error_of(&store, step.clone()).await.cause(),
        Cause::BreakerOpen
    );

    dead.restart();
    cluster.wait_until_settled();
    assert_recovers(&store, &step).await;
    load.finish().await;
}
