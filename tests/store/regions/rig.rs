//! Three regions, each with a Redis and one instance. All share a manual clock.

use std::time::Duration;

use futures_util::future::join_all;
use tower_weir::{
    Caller, Limiter, ManualClock, Policy, PolicyBuilder, Rate, RedisStore, RedisStoreBuilder, Rule,
    key,
};
use weir_tests::redis::{Proxy, Redis};

pub(crate) const SECRET: &str = "the same secret in every region";
pub(crate) const SECOND: Duration = Duration::from_secs(1);

/// The round trip to each region from the others, in milliseconds.
const ROUND_TRIPS: [u64; 3] = [80, 110, 150];

pub(crate) struct World {
    pub(crate) clock: ManualClock,
    pub(crate) limiters: [Limiter; 3],
    /// The way into each region from the others.
    pub(crate) proxies: [Proxy; 3],
    pub(crate) servers: [Redis; 3],
}

impl World {
    pub(crate) async fn start() -> Self {
        let servers = [(); 3].map(|()| Redis::start());
        let proxies = [0, 1, 2].map(|region| {
            let proxy = Proxy::start(&servers[region]);
            let one_way = Duration::from_millis(ROUND_TRIPS[region] / 2);
            proxy.delay_commands(one_way);
            proxy.delay_replies(one_way);
            proxy
        });
        let clock = ManualClock::new();
        let limiters = join_all((0..3).map(|own| {
            let others = (0..3).filter(|&other| other != own);
            let urls = others.map(|other| proxies[other].url());
            limiter(store(&servers[own].url(), &clock).other_regions(urls))
        }));
        Self {
            limiters: limiters.await.try_into().unwrap(),
            clock,
            proxies,
            servers,
        }
    }

    /// Builds the policy in each region.
    pub(crate) fn policies(&self, policy: PolicyBuilder) -> [Policy; 3] {
        let build = |limiter| policy.clone().limiter(limiter).build();
        self.limiters.each_ref().map(|it| build(it).unwrap())
    }

    /// Waits until every region has what the others have queued for it.
    pub(crate) async fn settle(&self) {
        join_all(self.limiters.iter().map(delivered)).await;
    }
}

/// Waits until the other regions have confirmed all that `limiter` has queued.
pub(crate) async fn delivered(limiter: &Limiter) {
    let is_flushed = async || limiter.flush_regions().await.is_ok();
    weir_tests::wait_until_async("the regions have every update", is_flushed).await;
}

pub(crate) fn store(url: &str, clock: &ManualClock) -> RedisStoreBuilder {
    (RedisStore::builder(url).timeout(10 * SECOND)).test_clock(clock)
}

pub(crate) async fn limiter(store: RedisStoreBuilder) -> Limiter {
    let builder = Limiter::builder().store(store.connect().await.unwrap());
    builder.secret(SECRET).build().unwrap()
}

/// Returns a policy with one rule by user.
pub(crate) fn quota(rate: Rate) -> PolicyBuilder {
    Policy::builder("api").rule(Rule::new("quota", key::user(), rate))
}

pub(crate) fn user(id: u32) -> Caller {
    Caller::new().user(id)
}

/// Returns what each policy counts against the caller under this rule.
pub(crate) async fn used(policies: &[Policy], caller: &Caller, rule: &str) -> Vec<u64> {
    let mut counts = Vec::new();
    for policy in policies {
        let found = policy.inspect(caller).await.unwrap();
        let usage = found.rules().iter().find(|usage| usage.rule() == rule);
        counts.push(usage.unwrap().used());
    }
    counts
}

pub(crate) fn warnings(limiter: &Limiter) -> Vec<String> {
    let warnings = limiter.warnings();
    warnings.iter().map(|it| it.name().to_owned()).collect()
}
