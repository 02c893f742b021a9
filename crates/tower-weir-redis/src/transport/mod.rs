//! Gets steps to Redis and verdicts back: at most once, by a deadline, on any kind of Redis.
//!
//! A request becomes a job. [`routing`] puts it in the queue of the node that serves its keys,
//! after splitting it if several do. Each node has one task, which connects, packs the waiting jobs
//! into calls, keeps their deadlines and runs the breaker. With Sentinel or Cluster, one more task
//! finds the primaries. These tasks run on a [`thread`] of the store's own.
//!
//! Each module imports only from the groups above it.

mod breaker;
mod health;
mod shutdown;
mod thread;

mod setup;

mod routing;

mod batch;
mod discovery;
mod link;

mod upkeep;

mod handshake;
mod session;

mod node_task;

use std::fmt;
use std::future::pending;
use std::sync::{Arc, Weak};

use tokio::sync::oneshot;
use tokio::time::Instant;
use tower_weir_core::shared::{Context, Store, Watcher};
use tower_weir_core::{Step, Steps};

use self::routing::{Dispatcher, Job, Recipient, Router};
use self::setup::Setup;
use crate::connection::error_reply;
use crate::connection::url::Kind;
use crate::error::{Outcome, SettingError, StoreError};
use crate::settings::Settings;
use crate::status::Notice;

/// The connections to one Redis, and the tasks that serve them.
///
/// Every job holds it too, so the tasks end only once queued work is done.
// Every request changes its reference count, and this keeps the field off that cache line.
#[repr(align(128))]
pub struct Transport {
    router: Arc<Router>,
}

impl Transport {
    /// Checks the settings and connects in the background.
    ///
    /// # Errors
    ///
    /// If a setting cannot work, or this is not called within a Tokio runtime.
    pub fn new(settings: &Settings) -> Result<Arc<Self>, SettingError> {
        let router = Router::new(Setup::new(settings)?, node_task::start);
        let target = &router.setup.target;
        if let Some(task) = router.setup.connector.credentials_task() {
            // The provider is the app's code, and may block.
            router.spawn_in_app(task);
        }
        match target.kind {
            Kind::Plain => router.assign(|_| target.seeds.first().cloned()),
            Kind::Cluster | Kind::Sentinel { .. } => discovery::start(&router, None),
        }
        let transport = Arc::new(Self { router });
        if transport.router.setup.delays_shutdown() {
            let lookout = Lookout(Arc::downgrade(&transport));
            transport.router.spawn_in_app(async move {
                let _lookout = lookout;
                pending().await
            });
        }
        Ok(transport)
    }

    /// Waits until every primary has run the script.
    ///
    /// # Errors
    ///
    /// As soon as one primary cannot be used. The store goes on trying.
    pub async fn ready(&self) -> Result<(), StoreError> {
        self.router.health.enter_service();
        self.router.ready().await
    }

    /// Returns the `maxmemory-policy` of a primary that evicts keys, if one is known to.
    pub fn eviction_policy(&self) -> Option<String> {
        self.router.health.eviction_policy()
    }

    /// Returns whether anyone has waited for the store to be ready, or has asked it to decide. Until
    /// then, how much it knows of the servers is a matter of timing.
    pub fn is_in_service(&self) -> bool {
        self.router.health.is_in_service()
    }

    /// Runs `step` now, on each new connection, and once a minute while there is traffic. So what it
    /// writes comes back if Redis loses it, at no cost while the store is idle.
    pub fn keep_record(self: &Arc<Self>, step: Step) {
        self.router.records.lock().insert(step.id, step.clone());
        let job = Job::detached(self.clone(), [step].into_iter().collect(), None);
        self.router.route(job);
    }

    /// Adds a watcher. It is also told what is wrong now.
    pub fn watch(&self, watcher: impl Fn(&Notice) + Send + Sync + 'static) {
        self.router.health.watch(Box::new(watcher));
    }
}

impl Store for Transport {
    type Error = StoreError;

    #[inline]
    fn run(
        self: &Arc<Self>,
        steps: &[Step],
        waiting_since: Option<Instant>,
    ) -> impl Future<Output = Outcome> + Send {
        self.router.health.enter_service();
        let (caller, delivery) = oneshot::channel();
        let since = waiting_since.unwrap_or_else(Instant::now);
        let job = Job::new(self.clone(), steps.into(), Recipient::Caller(caller), since);
        self.router.route(job);
        async move {
            match delivery.await {
                Ok(delivery) => delivery.accept(),
                Err(_) => Err(error_reply::runtime_gone().into()),
            }
        }
    }

    /// While a key's slot is moving, a later request may overtake these steps.
    fn send(self: &Arc<Self>, steps: Steps, watcher: Option<Watcher>) {
        self.router
            .route(Job::detached(self.clone(), steps, watcher));
        self.router.setup.shutdown.wait_if_late();
    }

    #[inline]
    fn context(&self) -> &Arc<Context> {
        &self.router.setup.context
    }
}

impl Dispatcher for Transport {
    fn setup(&self) -> &Setup {
        &self.router.setup
    }

    fn route(&self, job: Job) {
        self.router.route(job);
    }
}

impl Drop for Transport {
    fn drop(&mut self) {
        self.router.stop();
    }
}

impl fmt::Debug for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transport")
            .field("redis", &self.router.setup.target.name())
            .field("timeout", &self.context().timeout)
            .finish_non_exhaustive()
    }
}

/// It lives in a task on the app's runtime. If it is dropped while the store lives, that runtime is
/// shutting down.
struct Lookout(Weak<Transport>);

impl Drop for Lookout {
    fn drop(&mut self) {
        if let Some(transport) = self.0.upgrade() {
            transport.router.setup.shutdown.begin();
        }
    }
}
