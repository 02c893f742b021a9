//! What a lease does for one request.

use futures_util::poll;
use tower_weir_core::{Answer, Limit, Op, Rate, SECOND, Step};
use tower_weir_redis::RedisStore;
use weir_tests::wait_until_async;

use crate::local::rig::{Rig, admits, charge, decide, id, lease, local, only, peek, verdict, with};

/// So slow that no token comes back during a test.
fn daily(key: u32) -> Step {
    lease(key, Rate::per_day(1_000))
}

/// Makes a key hot, and leaves a block of eight in hand with one spent. Nine are spent in all.
async fn heat(store: &RedisStore, step: &Step) {
    for _ in 0..9 {
        assert!(admits(store, step).await);
    }
    assert_eq!(peek(store, step).await.used, 16);
}

/// Lets the blocks' time pass, and waits until Redis counts only what was spent.
async fn settle<Server>(rig: &Rig<Server>, store: &RedisStore, step: &Step, spent: u64) {
    rig.advance(100);
    let refunded = async || peek(store, step).await.used <= spent;
    wait_until_async("unspent tokens are back", refunded).await;
    assert_eq!(peek(store, step).await.used, spent);
}

#[tokio::test]
async fn a_quiet_key_goes_straight_to_redis() {
    let rig = Rig::redis();
    let (store, step) = (rig.instance().await, daily(1));
    for spent in 1..=50 {
        assert_eq!(local(&store, &step), None);
        assert_eq!(verdict(&store, &step).await.used, spent);
        rig.advance(10);
    }
    assert_eq!(peek(&store, &step).await.used, 50);
}

#[tokio::test]
async fn a_lone_instance_gives_the_answers_of_a_rule_without_a_lease() {
    let rig = Rig::redis();
    let (store, step) = (rig.instance().await, daily(1));
    let before = rig.server.script_calls();
    for spent in 1..=1_000 {
        let verdict = verdict(&store, &step).await;
        assert_eq!((verdict.answer, verdict.taken), (Answer::Admit, 1));
        assert_eq!((verdict.used, verdict.remaining), (spent, 1_000 - spent));
        assert_eq!(verdict.reset, spent * 86_400_000);
    }
    assert_eq!(
        verdict(&store, &step).await.answer,
        Answer::Wait(86_400_000)
    );
    let calls = rig.server.script_calls() - before;
    assert!(calls <= 30, "{calls} calls");
}

#[tokio::test]
async fn unspent_tokens_go_back_and_are_not_spent_late() {
    let rig = Rig::redis();
    let (store, step) = (rig.instance().await, daily(1));
    heat(&store, &step).await;
    rig.advance(99);
    assert_eq!(local(&store, &step), Some(Answer::Admit));
    rig.advance(1);
    assert_eq!(local(&store, &step), None);
    settle(&rig, &store, &step, 10).await;
}

#[tokio::test]
async fn a_store_that_is_dropped_gives_its_tokens_back() {
    let rig = Rig::redis();
    let (store, step) = (rig.instance().await, daily(1));
    heat(&store, &step).await;
    drop(store);
    settle(&rig, &rig.instance().await, &step, 9).await;
}

#[tokio::test]
async fn a_late_refund_does_not_wash_out_what_others_took() {
    let rig = Rig::redis();
    let (store, other) = (rig.instance().await, rig.instance().await);
    let step = lease(1, Rate::per_second(1_000));
    heat(&store, &step).await;
    rig.advance(99);
    assert!(admits(&other, &with(&step, Op::Charge { cost: 1_000 })).await);
    let before = rig.server.script_calls();
    drop(store);
    wait_until_async("the refund is in", async || {
        rig.server.script_calls() > before
    })
    .await;
    assert_eq!(peek(&other, &step).await.remaining, 0);
}

#[tokio::test]
async fn a_leased_step_can_be_undone() {
    let rig = Rig::redis();
    let (store, step) = (rig.instance().await, daily(1));
    heat(&store, &step).await;
    let reply = store.run_locally(&only(&step)).unwrap();
    store.send(only(&step.undo(&reply.verdicts[0]).unwrap()));
    settle(&rig, &store, &step, 9).await;
}

#[tokio::test]
async fn a_request_is_all_or_nothing() {
    all_or_nothing(Rig::redis()).await;
}

#[tokio::test]
async fn on_cluster_a_request_is_all_or_nothing() {
    all_or_nothing(Rig::cluster()).await;
}

async fn all_or_nothing<Server>(rig: Rig<Server>) {
    let store = rig.instance().await;
    let (hot, plain, small) = (
        daily(1),
        charge(30, Rate::per_day(2), 1),
        lease(60, Rate::per_day(1)),
    );
    heat(&store, &hot).await;

    let steps = [plain.clone(), hot.clone(), small.clone()];
    let admitted = decide(&store, &steps).await;
    let figures: Vec<_> = admitted
        .verdicts
        .iter()
        .map(|it| (it.taken, it.remaining))
        .collect();
    assert_eq!(figures, [(1, 1), (1, 990), (1, 0)]);

    let refused = decide(&store, &steps).await;
    assert_eq!(refused.verdicts[2].answer, Answer::Wait(86_400 * SECOND));
    assert_eq!(
        (refused.verdicts[1].taken, refused.verdicts[1].remaining),
        (0, 990)
    );
    assert_eq!(store.run_locally(&[hot.clone(), daily(2)]), None);

    assert_eq!(peek(&store, &plain).await.used, 1);
    settle(&rig, &store, &hot, 10).await;
}

#[tokio::test]
async fn an_empty_bucket_refuses_by_itself_for_ten_milliseconds_and_charges_no_other_rule() {
    let rig = Rig::redis();
    let store = rig.instance().await;
    let (hot, empty, plain) = (
        daily(1),
        lease(2, Rate::per_second(500)),
        charge(3, Rate::per_day(1), 1),
    );
    heat(&store, &hot).await;
    while admits(&store, &empty).await {}

    rig.advance(4);
    assert_eq!(local(&store, &empty), Some(Answer::Wait(6_000)));
    let steps = [hot.clone(), empty.clone(), plain.clone()];
    assert!(!decide(&store, &steps[..2]).await.admits(&steps));
    assert!(!decide(&store, &steps).await.admits(&steps));
    let shadowed = [
        Step {
            is_advisory: true,
            ..empty.clone()
        },
        plain,
    ];
    assert_eq!(decide(&store, &shadowed).await.verdicts[1].taken, 1);

    rig.advance(6);
    assert!(admits(&store, &empty).await);
    settle(&rig, &store, &hot, 9).await;
}

#[tokio::test]
async fn a_request_that_is_dropped_keeps_no_tokens() {
    let rig = Rig::redis();
    let (store, step) = (rig.instance().await, daily(1));
    heat(&store, &step).await;
    let steps = [step.clone(), charge(2, Rate::per_day(1), 1)];
    assert!(poll!(Box::pin(decide(&store, &steps))).is_pending());
    settle(&rig, &store, &step, 9).await;
}

#[tokio::test]
async fn tokens_are_spent_under_no_other_limit_and_not_after_a_reset() {
    let rig = Rig::redis();
    let (store, step) = (rig.instance().await, daily(1));
    heat(&store, &step).await;
    assert!(!admits(&store, &lease(1, Rate::per_day(5))).await);
    verdict(&store, &with(&step, Op::Reset)).await;
    assert_eq!(verdict(&store, &step).await.used, 1);
    settle(&rig, &store, &step, 1).await;
}

#[tokio::test]
async fn a_check_for_a_block_costs_a_call_now_and_then_and_still_finds_it() {
    let rig = Rig::redis();
    let (store, operator) = (rig.instance().await, rig.instance().await);
    let check = |key| Step::new(id(key), Limit::Block, Op::Charge { cost: 1 });
    let block = |key| with(&check(key), Op::Block { span: 60 * SECOND });
    let [here, elsewhere] = [2, 3].map(|key| [daily(1), check(key)]);
    heat(&store, &daily(1)).await;
    for steps in [&here, &elsewhere] {
        assert_eq!(store.run_locally(steps), None);
        let checked = decide(&store, steps).await.verdicts[1];
        assert_eq!(store.run_locally(steps).unwrap().verdicts[1], checked);
    }

    store.send(only(&block(2)));
    assert!(!decide(&store, &here).await.admits(&here));

    verdict(&operator, &block(3)).await;
    rig.advance(500);
    for _ in 0..9 {
        assert!(admits(&store, &daily(1)).await);
    }
    assert!(!decide(&store, &elsewhere).await.admits(&elsewhere));
}

#[tokio::test]
async fn while_redis_is_down_only_what_it_granted_is_spent() {
    let rig = Rig::redis();
    let (store, step) = (rig.instance().await, daily(1));
    heat(&store, &step).await;
    rig.server.kill();

    let steps = [charge(2, Rate::per_day(1), 1), step.clone()];
    let partial = store.run(&steps).await.unwrap_err().partial.unwrap();
    let taken: Vec<_> = partial
        .verdicts
        .iter()
        .map(|it| it.is_known().then_some(it.taken))
        .collect();
    assert_eq!(taken, [None, Some(1)]);
    for _ in 0..6 {
        assert_eq!(local(&store, &step), Some(Answer::Admit));
    }
    assert_eq!(local(&store, &step), None);
    assert_eq!(store.run(only(&step)).await.unwrap_err().partial, None);
}
