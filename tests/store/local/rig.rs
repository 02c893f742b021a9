//! Instances that share one server and one manual clock.

use std::time::Duration;

use tower_weir_core::shared::SharedStore;
use tower_weir_core::{
    Answer, CheckedRate, Id, Limit, ManualClock, Op, Rate, Reply, Step, Steps, Verdict,
};
use tower_weir_redis::{RedisStore, Settings, Transport};
use weir_tests::redis::{Cluster, Redis};

pub(crate) struct Rig<Server> {
    pub(crate) server: Server,
    url: String,
    clock: ManualClock,
}

impl Rig<Redis> {
    pub(crate) fn redis() -> Self {
        let server = Redis::start();
        Self {
            url: server.url(),
            server,
            clock: ManualClock::new(),
        }
    }
}

impl Rig<Cluster> {
    pub(crate) fn cluster() -> Self {
        let server = Cluster::start();
        Self {
            url: server.url(),
            server,
            clock: ManualClock::new(),
        }
    }
}

impl<Server> Rig<Server> {
    pub(crate) async fn instance(&self) -> RedisStore {
        connect(self.settings()).await
    }

    pub(crate) fn settings(&self) -> Settings {
        let test_clock = Some(self.clock.clone());
        Settings {
            test_clock,
            ..patient(&self.url)
        }
    }

    pub(crate) fn advance(&self, millis: u64) {
        self.clock.advance(Duration::from_millis(millis));
    }
}

pub(crate) fn patient(url: &str) -> Settings {
    Settings {
        timeout: Duration::from_secs(30),
        test_without_thread: true,
        ..Settings::new(url)
    }
}

pub(crate) async fn connect(settings: Settings) -> RedisStore {
    let store = RedisStore::new(SharedStore::new(Transport::new(&settings).unwrap()));
    store.remote().ready().await.unwrap();
    store
}

/// On the test Cluster, keys 1 to 20 are on the first shard, 22 to 41 on the second, and 43 to 63
/// on the third.
pub(crate) fn id(key: u32) -> Id {
    Id {
        digest: [key.into(), 1],
        group: key,
    }
}

pub(crate) fn limit(rate: Rate) -> Limit {
    Limit::Rate(CheckedRate::try_from(rate).unwrap())
}

pub(crate) fn charge(key: u32, rate: Rate, cost: u64) -> Step {
    Step::new(id(key), limit(rate), Op::Charge { cost })
}

pub(crate) fn lease(key: u32, rate: Rate) -> Step {
    Step::new(id(key), limit(rate), Op::Lease { cost: 1, most: 1 })
}

/// Another operation on a step's key.
pub(crate) fn with(step: &Step, op: Op) -> Step {
    Step { op, ..step.clone() }
}

pub(crate) fn only(step: &Step) -> Steps {
    [step.clone()].into_iter().collect()
}

/// Decides a request as `tower-weir` does.
pub(crate) async fn decide(store: &RedisStore, steps: &[Step]) -> Reply {
    match store.run_locally(steps) {
        Some(reply) => reply,
        None => store.run(steps).await.unwrap(),
    }
}

pub(crate) async fn verdict(store: &RedisStore, step: &Step) -> Verdict {
    decide(store, &only(step)).await.verdicts[0]
}

pub(crate) async fn admits(store: &RedisStore, step: &Step) -> bool {
    verdict(store, step).await.answer == Answer::Admit
}

/// What Redis holds for a step's key, after all that this instance has queued for it.
pub(crate) async fn peek(store: &RedisStore, step: &Step) -> Verdict {
    verdict(store, &with(step, Op::Peek { cost: 1 })).await
}

/// The answer that an instance gives by itself, if any.
pub(crate) fn local(store: &RedisStore, step: &Step) -> Option<Answer> {
    store
        .run_locally(&only(step))
        .map(|reply| reply.verdicts[0].answer)
}
