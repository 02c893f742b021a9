//! Stores, steps and assertions that the tests share.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tower_weir::{Caller, Limiter, Policy, Rule, key};
use tower_weir_core::shared::SharedStore;
use tower_weir_core::{CheckedRate, Id, Limit, Op, Rate, Reply, Step, Steps, Verdict};
use tower_weir_redis::{
    Failure, Health, Notice, RedisStore, SettingError, Settings, StoreError, Tls, Transport,
};
use weir_tests::redis::Redis;
use weir_tests::wait_until_async;

/// For tests whose subject is not the timeout.
pub(crate) const GENEROUS: Duration = Duration::from_secs(20);
/// For tests that must see it pass, on a machine that may be busy.
pub(crate) const SHORT: Duration = Duration::from_millis(400);

pub(crate) fn settings(url: impl Into<String>, timeout: Duration) -> Settings {
    Settings {
        timeout,
        ..Settings::new(url)
    }
}

/// Settings that trust the server's authority, and may present its client certificate.
pub(crate) fn tls(redis: &Redis, identity: bool) -> Settings {
    let files = redis.certificates();
    let tls = Tls {
        ca_pem: Some(files.ca_pem()),
        identity_pem: identity.then(|| (files.client_cert_pem(), files.client_key_pem())),
        ..Tls::default()
    };
    Settings {
        tls,
        ..settings(redis.url(), GENEROUS)
    }
}

pub(crate) fn open(settings: Settings) -> Result<RedisStore, SettingError> {
    Ok(Arc::new(SharedStore::new(Transport::new(&settings)?)))
}

pub(crate) fn lazy(url: impl Into<String>, timeout: Duration) -> RedisStore {
    open(settings(url, timeout)).unwrap()
}

pub(crate) async fn connect(url: impl Into<String>, timeout: Duration) -> RedisStore {
    let store = lazy(url, timeout);
    store.remote().ready().await.unwrap();
    store
}

/// Returns a store that runs only while the test's own runtime lets it.
pub(crate) async fn connect_in_step(url: impl Into<String>, timeout: Duration) -> RedisStore {
    let mut settings = settings(url, timeout);
    settings.test_without_thread = true;
    let store = open(settings).unwrap();
    store.remote().ready().await.unwrap();
    store
}

/// Returns a limiter as an app would build it, and a policy by address on it.
pub(crate) async fn limiter_on(url: &str) -> (Limiter, Policy) {
    let store = tower_weir::RedisStore::builder(url).timeout(GENEROUS);
    let limiter = Limiter::builder().store(store.connect().await.unwrap());
    let limiter = limiter.build().unwrap();
    let rule = Rule::new("ip", key::ip(), Rate::per_day(5));
    let policy = limiter.policy("api").rule(rule).build().unwrap();
    (limiter, policy)
}

pub(crate) fn caller() -> Caller {
    Caller::new().ip([192, 0, 2, 1])
}

pub(crate) fn warning_names(limiter: &Limiter) -> Vec<String> {
    let warnings = limiter.warnings();
    warnings.iter().map(|it| it.name().to_owned()).collect()
}

pub(crate) async fn connect_error(settings: Settings) -> StoreError {
    let store = open(settings).unwrap();
    store.remote().ready().await.unwrap_err()
}

/// A counter under hash tag `tag`.
pub(crate) fn id(tag: usize, number: u64) -> Id {
    Id {
        digest: [number, 0],
        group: tag as u32,
    }
}

/// A bucket that refills too slowly for a test to notice.
pub(crate) fn bucket(size: u64) -> Limit {
    Limit::Rate(CheckedRate::try_from(Rate::per_hour(1).burst(size)).unwrap())
}

pub(crate) fn charge(id: Id, size: u64) -> Step {
    Step::new(id, bucket(size), Op::Charge { cost: 1 })
}

pub(crate) fn one(step: Step) -> Steps {
    [step].into_iter().collect()
}

/// Whether Redis admits a request. It must answer.
pub(crate) async fn admits(store: &RedisStore, steps: &[Step]) -> bool {
    let reply = store.run(steps).await;
    reply.unwrap().admits(steps)
}

pub(crate) async fn error_of(store: &RedisStore, step: Step) -> StoreError {
    store.run(one(step)).await.unwrap_err().error
}

/// What is counted against the key of `step`.
pub(crate) async fn used(store: &RedisStore, step: &Step) -> u64 {
    peek(store, step).await.expect("Redis answers").used
}

pub(crate) async fn peek(store: &RedisStore, step: &Step) -> Option<Verdict> {
    let peek = Step::new(step.id, step.limit.clone(), Op::Peek { cost: 1 });
    Some(store.run(one(peek)).await.ok()?.verdicts[0])
}

/// Call it when Redis is ready: the key of `step` must be served again.
pub(crate) async fn assert_recovers(store: &RedisStore, step: &Step) {
    let answers = async || peek(store, step).await.is_some();
    wait_until_async("the store recovers", answers).await;
}

/// What a store's watchers are told.
#[derive(Clone, Default)]
pub(crate) struct Changes(Arc<Mutex<Vec<Health>>>);

impl Changes {
    pub(crate) fn of(store: &RedisStore) -> Self {
        let changes = Self::default();
        let seen = changes.clone();
        store.remote().watch(move |notice| {
            if let Notice::Health(health) = notice {
                seen.0.lock().push(health.clone());
            }
        });
        changes
    }

    pub(crate) fn all(&self) -> Vec<Health> {
        self.0.lock().clone()
    }

    /// How many nodes were down after each change.
    pub(crate) fn nodes_down(&self) -> Vec<usize> {
        self.all().iter().map(|health| health.nodes_down).collect()
    }

    /// Asks about the key of `step` until a node is down. An idle store would never find out.
    pub(crate) async fn wait_until_down(&self, store: &RedisStore, step: &Step) {
        let is_down = async || peek(store, step).await.is_none() && !self.all().is_empty();
        wait_until_async("a node is down", is_down).await;
    }

    pub(crate) async fn wait_for(&self, count: usize) {
        wait_until_async("the health changes", async || self.all().len() >= count).await;
    }
}

/// Takes one of a key's five slots for requests in flight.
pub(crate) fn reserve(id: Id, ticket: u64) -> Step {
    let (most, lapse) = (5, 3600 * tower_weir_core::SECOND);
    Step::new(id, Limit::InFlight { most, lapse }, Op::Reserve { ticket })
}

/// Makes `count` requests at once.
pub(crate) async fn burst(
    store: &RedisStore,
    steps: &[Step],
    count: usize,
) -> Vec<Result<Reply, Failure>> {
    // Each on a task, since a long `join_all` polls too few of them before it yields.
    let request = |_| {
        let (store, steps) = (store.clone(), steps.to_vec());
        tokio::spawn(async move { store.run(steps).await })
    };
    let mut outcomes = Vec::new();
    for request in (0..count).map(request).collect::<Vec<_>>() {
        outcomes.push(request.await.unwrap());
    }
    outcomes
}

/// How many of `count` requests at once are admitted. Redis must answer all.
pub(crate) async fn admitted_of(store: &RedisStore, steps: &[Step], count: usize) -> usize {
    let replies = burst(store, steps, count).await.into_iter();
    (replies.filter(|reply| reply.as_ref().unwrap().admits(steps))).count()
}
