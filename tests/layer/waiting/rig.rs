//! A store on a stopped clock. Calls sleep in real time, but only the test can bring quota back.

use std::pin::Pin;
use std::time::Duration;

use futures_util::future::{BoxFuture, FutureExt};
use tokio::time::timeout;
use tower_weir::{
    Caller, Decision, Limiter, ManualClock, Policy, PolicyBuilder, Rate, Refusal, Rule, key,
};
use weir_tests::redis::Redis;
use weir_tests::rig::{Fixture, On, Stores, limiter, policy_of, redis_store};

/// Longer than any test takes, and than any wait that one causes.
pub(crate) const LONG: Duration = Duration::from_secs(3_600);

/// How long a test may take.
const TIME_LIMIT: Duration = Duration::from_secs(120);

pub(crate) struct Rig {
    pub(crate) clock: ManualClock,
    limiter: Limiter,
    stores: Stores,
}

impl Fixture for Rig {
    const TIME_LIMIT: Option<Duration> = Some(TIME_LIMIT);

    async fn new(stores: Stores) -> Self {
        Self {
            clock: stores.clock.clone(),
            limiter: limiter(stores.open().await),
            stores,
        }
    }

    fn stores(&self) -> &Stores {
        &self.stores
    }
}

impl Rig {
    pub(crate) fn memory() -> Self {
        Self::new(Stores::start(On::Memory)).now_or_never().unwrap()
    }

    pub(crate) async fn redis() -> Self {
        Self::new(Stores::start(On::Redis)).await
    }

    pub(crate) fn server(&self) -> &Redis {
        self.stores.redis()
    }

    pub(crate) fn policy(&self, rules: impl IntoIterator<Item = Rule>) -> Policy {
        builder(&self.limiter, rules).build().unwrap()
    }

    /// Returns the same policy as another instance has it. In memory, that is one with its own queue.
    pub(crate) async fn elsewhere(&self, rules: impl IntoIterator<Item = Rule>) -> Policy {
        match self.stores.url() {
            Some(url) => builder(&connect(&url, &self.clock).await, rules),
            None => builder(&self.limiter, rules),
        }
        .build()
        .unwrap()
    }

    pub(crate) fn named(&self, name: &str, rule: Rule) -> Policy {
        builder(&self.limiter, [rule]).name(name).build().unwrap()
    }

    pub(crate) fn advance(&self, millis: u64) {
        self.clock.advance(ms(millis));
    }
}

pub(crate) async fn connect(url: &str, clock: &ManualClock) -> Limiter {
    limiter(redis_store(url, clock).connect().await.unwrap())
}

pub(crate) fn builder(
    limiter: &Limiter,
    rules: impl IntoIterator<Item = Rule>,
) -> PolicyBuilder<Limiter> {
    policy_of("test", rules).limiter(limiter)
}

/// A rule named `calls` for everyone, of `limit` in each `millis`.
pub(crate) fn calls(limit: u64, millis: u64) -> Rule {
    Rule::new("calls", key::global(), Rate::new(limit, ms(millis)))
}

pub(crate) fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub(crate) async fn in_time<T>(test: impl Future<Output = T>) -> T {
    timeout(TIME_LIMIT, test)
        .await
        .expect("a call waits for ever")
}

/// Returns what the policy says to a caller who cannot wait.
pub(crate) async fn at_once(policy: &Policy, caller: &Caller) -> Result<Decision, Refusal> {
    policy.wait(caller, Duration::ZERO).await
}

pub(crate) type Waiting = BoxFuture<'static, Result<Decision, Refusal>>;

/// Starts a call, and returns it once the store has told it to wait.
pub(crate) async fn start_waiting(policy: &Policy, caller: Caller) -> Waiting {
    let waiting = policy.clone();
    let mut call = async move { waiting.wait(&caller, LONG).await }.boxed();
    assert_waits(policy, &mut call).await;
    call
}

/// Lets `call` run until the store has answered all that it asked, and asserts that it still waits.
pub(crate) async fn assert_waits(policy: &Policy, call: &mut (impl Future + Unpin)) {
    for _ in 0..3 {
        assert!(
            Pin::new(&mut *call).now_or_never().is_none(),
            "it did not wait"
        );
        round_trip(policy).await;
    }
}

/// Returns once the store has run all that this instance has sent to it.
pub(crate) async fn round_trip(policy: &Policy) {
    let bystander = Caller::new().ip([192, 0, 2, 200]);
    policy.inspect(&bystander).await.ok();
    policy.inspect(&Caller::new()).await.ok();
    tokio::task::yield_now().await;
}
