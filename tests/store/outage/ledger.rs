//! Three instances under seeded traffic and faults, against a ledger of what they admitted.
//!
//! It runs on the real clock, since a call's deadline is part of what it tests. Nothing that is
//! counted runs out during a run.

use std::collections::HashMap;
use std::ops::RangeInclusive;

use fastrand::Rng;
use futures_util::future::join_all;
use tower_weir::{Algorithm, Policy, Rate, RedisStore};
use weir_tests::redis::{Proxy, Redis, Sentinel};
use weir_tests::{wait_until, wait_until_async};

use crate::outage::rig::*;

const INSTANCES: usize = 3;
const LIMIT: u64 = 12;
const GUESSES: u64 = 5;
/// How many callers of each kind an episode has.
const CALLERS: u64 = 4;

/// What a caller does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Kind {
    Requests,
    Guesses,
}

/// One caller's counter.
type Counter = (Kind, u64);

struct Instance {
    api: Policy,
    login: Policy,
}

/// What one counter was given.
#[derive(Debug, Default)]
struct Entry {
    /// What each instance has admitted since the fault began.
    in_fault: [u64; INSTANCES],
    /// Which instances had refused the caller before the fault.
    was_refused: [bool; INSTANCES],
    admitted: u64,
    /// How much Redis may lack, because its instance stopped during an outage.
    may_be_lost: u64,
    /// How much Redis may hold twice, because a reply was lost.
    may_be_doubled: u64,
}

struct Ledger {
    url: String,
    random: Rng,
    instances: Vec<Instance>,
    /// The counters of the present episode.
    counters: Vec<Counter>,
    entries: HashMap<Counter, Entry>,
}

impl Kind {
    fn limit(self) -> u64 {
        match self {
            Self::Requests => LIMIT,
            Self::Guesses => GUESSES,
        }
    }
}

impl Instance {
    async fn start(url: &str) -> Self {
        let limiter = limiter(RedisStore::builder(url).timeout(2 * SECOND)).await;
        let rate = Rate::new(LIMIT, 300 * DAY).algorithm(Algorithm::SlidingLog);
        Self {
            api: policy(&limiter, "api", quota(rate)),
            login: policy(&limiter, "login", lockout()),
        }
    }

    /// Returns how many of `tries` are admitted.
    async fn ask(&self, (kind, caller): Counter, tries: u64) -> u64 {
        match kind {
            Kind::Requests => admitted(&self.api, &user(caller), tries).await,
            Kind::Guesses => guesses(&self.login, &user(caller), tries).await,
        }
    }

    async fn used(&self, (kind, caller): Counter) -> Option<u64> {
        match kind {
            Kind::Requests => used(&self.api, &user(caller)).await,
            Kind::Guesses => used(&self.login, &user(caller)).await,
        }
    }
}

impl Entry {
    fn stored(&self) -> RangeInclusive<u64> {
        self.admitted - self.may_be_lost..=self.admitted + self.may_be_doubled
    }
}

impl Ledger {
    async fn open(url: String, seed: u64) -> Self {
        println!("seed {seed}");
        let instances = join_all((0..INSTANCES).map(|_| Instance::start(&url))).await;
        // An instance counts the others with its first request, and again two seconds later.
        join_all(instances.iter().map(|it| it.ask((Kind::Requests, 0), 1))).await;
        tokio::time::sleep(2 * SECOND).await;
        Self {
            url,
            random: Rng::with_seed(seed),
            instances,
            counters: Vec::new(),
            entries: HashMap::new(),
        }
    }

    /// Brings new callers. The first of each kind uses up its limit, and the others some of it.
    async fn begin_episode(&mut self) {
        let first = self.entries.len() as u64 + 1;
        let of_kind = |kind| (first..first + CALLERS).map(move |caller| (kind, caller));
        self.counters = of_kind(Kind::Requests)
            .chain(of_kind(Kind::Guesses))
            .collect();
        for &counter @ (kind, caller) in &self.counters {
            let entry = self.entries.entry(counter).or_default();
            let tries = if caller == first {
                kind.limit() + 6
            } else {
                self.random.u64(..kind.limit())
            };
            for _ in 0..tries {
                let index = self.random.usize(..INSTANCES);
                let admitted = self.instances[index].ask(counter, 1).await;
                entry.admitted += admitted;
                entry.was_refused[index] |= admitted == 0;
            }
            assert_eq!(entry.admitted, tries.min(kind.limit()), "{counter:?}");
        }
    }

    /// Has every caller try every instance, all at once, up to `most` times in a row.
    async fn send_traffic(&mut self, most: u64) {
        let mut requests = Vec::new();
        for (index, instance) in self.instances.iter().enumerate() {
            for &counter in &self.counters {
                let tries = self.random.u64(1..=most);
                requests.push(async move { (index, counter, instance.ask(counter, tries).await) });
            }
        }
        for (index, counter, admitted) in join_all(requests).await {
            self.record(index, counter, admitted);
        }
    }

    fn record(&mut self, index: usize, counter: Counter, admitted: u64) {
        let entry = self.entries.get_mut(&counter).unwrap();
        entry.admitted += admitted;
        entry.in_fault[index] += admitted;
        assert!(
            admitted == 0 || !entry.was_refused[index],
            "instance {index} admitted {counter:?}, whom it had refused: {entry:?}"
        );
        assert!(
            entry.in_fault.iter().sum::<u64>() <= counter.0.limit(),
            "{counter:?} got more than one extra limit: {entry:?}"
        );
    }

    /// Sends one request, whose reply is lost.
    async fn lose_a_reply(&mut self, proxy: &Proxy) {
        let index = self.random.usize(..INSTANCES);
        let counter = self.counters[self.random.usize(1..CALLERS as usize)];
        let cuts = proxy.cuts();
        proxy.cut_after_next_script();
        let admitted = self.instances[index].ask(counter, 1).await;
        self.record(index, counter, admitted);
        self.entries.get_mut(&counter).unwrap().may_be_doubled += 1;
        assert_eq!(proxy.cuts(), cuts + 1);
    }

    /// Stops an instance, and returns its place.
    fn stop_one(&mut self) -> usize {
        let index = self.random.usize(..INSTANCES);
        drop(self.instances.remove(index));
        index
    }

    async fn start_one(&mut self, index: usize) {
        let instance = Instance::start(&self.url).await;
        instance.ask((Kind::Requests, 0), 1).await;
        self.instances.insert(index, instance);
    }

    async fn until_all_are_connected(&self) {
        for instance in &self.instances {
            until_redis_answers(&instance.api).await;
        }
    }

    /// Waits until Redis holds what was admitted, in this episode and all before it.
    async fn balance(&self) {
        self.until_all_are_connected().await;
        for (&counter, entry) in &self.entries {
            let stored = entry.stored();
            wait_until_async(&format!("{counter:?} is stored: {entry:?}"), async || {
                let used = self.instances[0].used(counter).await;
                assert!(
                    used <= Some(*stored.end()),
                    "{used:?} is too much: {entry:?}"
                );
                used.is_some_and(|used| stored.contains(&used))
            })
            .await;
        }
    }
}

#[derive(Clone, Copy, Debug)]
enum Fault {
    Pause,
    LostReply,
    Restart,
    /// A restart, after which the reply to the first call is lost.
    RestartAndLostReply,
    ShutdownAfterOutage,
    ShutdownInOutage,
}

async fn suffer(fault: Fault, ledger: &mut Ledger, redis: &Redis, proxy: &Proxy) {
    match fault {
        Fault::Pause => {
            redis.freeze();
            ledger.send_traffic(1).await;
            redis.thaw();
        }
        Fault::LostReply => ledger.lose_a_reply(proxy).await,
        Fault::Restart => {
            redis.kill();
            ledger.send_traffic(LIMIT).await;
            redis.restart();
        }
        Fault::RestartAndLostReply => {
            redis.kill();
            ledger.send_traffic(LIMIT).await;
            redis.restart();
            until_redis_answers(&ledger.instances[0].api).await;
            let cuts = proxy.cuts();
            proxy.cut_after_next_script();
            wait_until_async("a reply is lost", async || {
                tokio::time::sleep(SECOND / 5).await;
                ledger.until_all_are_connected().await;
                proxy.cuts() > cuts
            })
            .await;
        }
        Fault::ShutdownAfterOutage => {
            redis.kill();
            ledger.send_traffic(LIMIT).await;
            redis.restart();
            ledger.until_all_are_connected().await;
            let index = ledger.stop_one();
            ledger.start_one(index).await;
        }
        Fault::ShutdownInOutage => {
            redis.kill();
            ledger.send_traffic(LIMIT).await;
            let index = ledger.stop_one();
            for counter in &ledger.counters {
                let entry = ledger.entries.get_mut(counter).unwrap();
                entry.may_be_lost += entry.in_fault[index];
            }
            redis.restart();
            ledger.start_one(index).await;
        }
    }
}

async fn run_on_one_server(seed: u64) {
    let redis = durable_redis();
    let proxy = Proxy::start(&redis);
    let mut ledger = Ledger::open(proxy.url(), seed).await;
    let mut faults = [
        Fault::Pause,
        Fault::LostReply,
        Fault::Restart,
        Fault::RestartAndLostReply,
        Fault::ShutdownAfterOutage,
        Fault::ShutdownInOutage,
    ];
    ledger.random.shuffle(&mut faults);
    for fault in faults {
        println!("{fault:?}");
        ledger.begin_episode().await;
        suffer(fault, &mut ledger, &redis, &proxy).await;
        ledger.balance().await;
    }
    redis.assert_every_key_expires();
}

#[tokio::test]
async fn the_ledger_balances_on_one_server() {
    run_on_one_server(1).await;
}

#[tokio::test]
async fn the_ledger_balances_in_another_order() {
    run_on_one_server(2).await;
}

#[tokio::test]
async fn the_ledger_balances_through_a_sentinel_failover() {
    let group = Sentinel::start();
    let mut ledger = Ledger::open(group.url(), 3).await;
    ledger.begin_episode().await;
    // So that the failover has nothing to lose, and the ledger must balance exactly.
    let (primary, replica) = (group.primary(), group.replica());
    let offset = |server: &Redis| server.info("master_repl_offset")?.parse::<u64>().ok();
    let written = offset(primary);
    wait_until("the replica has it all", || offset(replica) >= written);

    // The sentinel takes two seconds to notice.
    primary.kill();
    ledger.send_traffic(LIMIT).await;
    ledger.balance().await;
    assert_eq!(group.primary().port(), replica.port());

    ledger.begin_episode().await;
    ledger.balance().await;
}
