//! The stores under test, behind one blocking face with a manual clock.

use std::thread;
use std::time::{Duration, SystemTime};

use futures_util::future::join_all;
use tokio::runtime::Runtime;
use tower_weir_core::shared::SharedStore;
use tower_weir_core::{Answer, Clock, ManualClock, MemoryStore, Micros, Reply, Step, Verdict};
use tower_weir_redis::script::Layout;
use tower_weir_redis::{RedisStore, Settings, Transport};
use weir_tests::redis::{Cluster, Redis, Sentinel};

use crate::contract::words::{Counter, START};

/// Where counters are kept.
pub(crate) enum Deployment {
    Memory,
    Single(Redis),
    Tls(Redis),
    Sentinel(Box<Sentinel>),
    Cluster(Cluster),
}

impl Deployment {
    /// The servers that take writes.
    pub(crate) fn primaries(&self) -> Vec<&Redis> {
        match self {
            Self::Memory => Vec::new(),
            Self::Single(redis) | Self::Tls(redis) => vec![redis],
            Self::Sentinel(sentinel) => vec![sentinel.primary()],
            Self::Cluster(cluster) => cluster.nodes().iter().collect(),
        }
    }

    fn settings(&self) -> Option<Settings> {
        let mut settings = Settings::new(match self {
            Self::Memory => return None,
            Self::Single(redis) | Self::Tls(redis) => redis.url(),
            Self::Sentinel(sentinel) => sentinel.url(),
            Self::Cluster(cluster) => cluster.url(),
        });
        if let Self::Tls(redis) = self {
            settings.tls.ca_pem = Some(redis.certificates().ca_pem());
        }
        settings.timeout = Duration::from_secs(20);
        Some(settings)
    }
}

/// Whose time a store keeps.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Time {
    Manual,
    Real,
}

/// An empty store.
pub(crate) struct Store<'a> {
    pub(crate) deployment: &'a Deployment,
    layout: Layout,
    clock: ManualClock,
    backend: Backend,
}

enum Backend {
    Memory(MemoryStore),
    Redis(RedisStore, Runtime),
}

impl<'a> Store<'a> {
    pub(crate) fn open(deployment: &'a Deployment, prefix: &str, time: Time) -> Self {
        let clock = ManualClock::new();
        let manual = (time == Time::Manual).then(|| clock.clone());
        let backend = match deployment.settings() {
            None => {
                let clock = manual.map_or_else(Clock::system, Clock::Manual);
                Backend::Memory(MemoryStore::new(100_000, clock))
            }
            Some(mut settings) => {
                settings.prefix = prefix.to_owned();
                settings.test_clock = manual;
                let mut runtime = tokio::runtime::Builder::new_current_thread();
                let runtime = runtime.enable_all().build().unwrap();
                let store = runtime.block_on(async {
                    let store =
                        RedisStore::new(SharedStore::new(Transport::new(&settings).unwrap()));
                    store.remote().ready().await.unwrap();
                    store
                });
                Backend::Redis(store, runtime)
            }
        };
        Self {
            deployment,
            layout: Layout::new(prefix).unwrap(),
            clock,
            backend,
        }
    }

    /// Runs one request.
    #[track_caller]
    pub(crate) fn run(&self, steps: &[Step]) -> Reply {
        match &self.backend {
            Backend::Memory(store) => store.run(steps),
            Backend::Redis(store, runtime) => runtime.block_on(store.run(steps)).unwrap(),
        }
    }

    /// Runs requests all at once, and counts those that are admitted.
    pub(crate) fn race(&self, requests: &[Vec<Step>]) -> usize {
        match &self.backend {
            Backend::Memory(store) => thread::scope(|scope| {
                let admitted = |steps: &&Vec<Step>| store.run(steps).admits(steps);
                let threads: Vec<_> = (requests.chunks(requests.len().div_ceil(4)))
                    .map(|part| scope.spawn(move || part.iter().filter(admitted).count()))
                    .collect();
                threads.into_iter().map(|part| part.join().unwrap()).sum()
            }),
            Backend::Redis(store, runtime) => {
                let admitted = requests.iter().map(|steps| async move {
                    let reply = store.run(steps).await;
                    usize::from(reply.unwrap().admits(steps))
                });
                runtime.block_on(join_all(admitted)).into_iter().sum()
            }
        }
    }

    /// Runs a request of one step.
    #[track_caller]
    pub(crate) fn one(&self, step: Step) -> Verdict {
        self.run(&[step]).verdicts[0]
    }

    /// Whether a request of one step is admitted.
    #[track_caller]
    pub(crate) fn admits(&self, step: Step) -> bool {
        self.one(step).answer == Answer::Admit
    }

    /// How many of `tries` requests, each of cost 1, are admitted.
    #[track_caller]
    pub(crate) fn passes(&self, counter: &Counter, tries: usize) -> usize {
        (0..tries)
            .filter(|_| self.admits(counter.charge(1)))
            .count()
    }

    #[track_caller]
    pub(crate) fn remaining(&self, counter: &Counter) -> u64 {
        self.one(counter.peek()).remaining
    }

    pub(crate) fn advance(&self, by: Micros) {
        self.clock.advance(Duration::from_micros(by));
    }

    /// Sets the clock to this long after its start.
    pub(crate) fn set_clock(&self, since_start: Micros) {
        (self.clock).set(SystemTime::UNIX_EPOCH + Duration::from_micros(START + since_start));
    }

    /// A counter's key, and the server that holds it.
    pub(crate) fn locate(&self, counter: &Counter) -> (String, &Redis) {
        let key = self.layout.key(counter.id);
        let server = match self.deployment {
            Deployment::Cluster(cluster) => cluster.primary(cluster.owner(cluster.slot_of(&key))),
            other => other.primaries()[0],
        };
        (key, server)
    }
}
