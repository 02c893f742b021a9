//! The clocks and the runtime of a shared store, and the work that no request waits for.

use std::fmt;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use futures_util::FutureExt;
use tokio::runtime::Handle;
use tokio::sync::Notify;
use tokio::task::AbortHandle;

use crate::{Clock, Id, Micros, Step, Steps, micros};

/// How long a poll of the store is believed, and so how long a block or an override that is made
/// elsewhere can go unnoticed.
pub(super) const POLL_TTL: Micros = 900_000;

/// How many renewals or refunds go in one request.
const BATCH: usize = 32;

type OnRefund = Box<dyn Fn(Id) + Send + Sync>;
/// It is also given the store's time when the step was sent.
type OnMissed = Box<dyn Fn(&Step, Micros) + Send + Sync>;

/// What a remote store shares with the parts that are stacked on it.
pub struct Context {
    /// This instance's clock. Caches use it, because the store's can step, and differs between
    /// shards.
    pub clock: Clock,
    /// The runtime on which the store does its work.
    pub runtime: Handle,
    /// How long a request may wait for the store, queueing included.
    pub timeout: Duration,
    /// A process that is ending waits a little for whoever holds an upgrade of this.
    pub(super) unfinished: Weak<()>,
    /// How far the store's clock was last seen to be ahead of this instance's.
    store_ahead: AtomicI64,
    pub(super) on_refund: OnceLock<OnRefund>,
    pub(super) on_missed: OnceLock<OnMissed>,
}

impl Context {
    /// Returns the context of a store whose time is taken to be `clock`'s until it has been seen.
    pub fn new(clock: Clock, runtime: Handle, timeout: Duration, unfinished: Weak<()>) -> Self {
        Self {
            clock,
            runtime,
            timeout,
            unfinished,
            store_ahead: AtomicI64::new(0),
            on_refund: OnceLock::new(),
            on_missed: OnceLock::new(),
        }
    }

    /// Returns the store's time as last seen, carried forward on the local clock.
    #[inline]
    pub fn store_now(&self) -> Micros {
        self.store_time(self.clock.now())
    }

    /// Returns what the store's clock shows when this instance's shows `now`.
    #[inline]
    pub(super) fn store_time(&self, now: Micros) -> Micros {
        now.saturating_add_signed(self.store_ahead.load(SeqCst))
    }

    /// Records the time in a reply that has just arrived. A test's clock is the store's too.
    pub fn saw_store_time(&self, time: Micros) {
        if !matches!(self.clock, Clock::Manual(_)) {
            let ahead = time as i64 - self.clock.now() as i64;
            self.store_ahead.store(ahead, SeqCst);
        }
    }

    /// Reports a key that the remote store refunds by itself, once the refund is queued.
    pub fn refunded(&self, id: Id) {
        self.on_refund.get().inspect(|notify| notify(id));
    }

    /// Hands over a step that nobody waits for, which surely did not run and which the remote store
    /// has given up on.
    pub fn missed(&self, step: &Step, waited: Duration) {
        let sent_at = match self.clock {
            // A test's clock does not move while a step waits.
            Clock::Manual(_) => self.store_now(),
            _ => self.store_now().saturating_sub(micros(waited)),
        };
        self.on_missed.get().inspect(|take| take(step, sent_at));
    }

    /// Makes a timer on the store's runtime, since the caller may be on another executor.
    pub(super) fn timer<T>(&self, make: impl FnOnce() -> T) -> T {
        let _runtime = self.runtime.enter();
        make()
    }

    /// Runs `task` in the background. It starts here, so its steps are queued before later ones.
    pub(super) fn start(&self, task: impl Future<Output = ()> + Send + 'static) {
        let mut task = Box::pin(task);
        if task.as_mut().now_or_never().is_none() {
            self.runtime.spawn(task);
        }
    }

    /// Runs `work` on its `owner` at each `interval`, from when it is woken until it returns false.
    /// So an idle store runs no timer.
    pub(super) fn periodic<T: Send + Sync + 'static, F: Future<Output = bool> + Send + 'static>(
        &self,
        owner: &Weak<T>,
        interval: Duration,
        work: fn(Arc<T>) -> F,
    ) -> Periodic {
        let wake = Arc::new(Notify::new());
        let (owner, woken) = (owner.clone(), wake.clone());
        let task = self.runtime.spawn(async move {
            let mut has_work = false;
            loop {
                if !has_work {
                    woken.notified().await;
                }
                tokio::time::sleep(interval).await;
                let Some(owner) = owner.upgrade() else { return };
                has_work = work(owner).await;
            }
        });
        let task = task.abort_handle();
        Periodic { wake, task }
    }
}

impl fmt::Debug for Context {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Context").finish_non_exhaustive()
    }
}

/// A task from [`Context::periodic`], which ends when this is dropped.
pub(super) struct Periodic {
    wake: Arc<Notify>,
    task: AbortHandle,
}

impl Periodic {
    /// To be called after the task may have gained work.
    pub(super) fn wake(&self) {
        self.wake.notify_one();
    }
}

impl Drop for Periodic {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// Groups steps so that each batch spans few partitions.
pub(super) fn batches(mut steps: Vec<Step>) -> Vec<Steps> {
    steps.sort_unstable_by_key(|step| step.id.partition());
    steps.chunks(BATCH).map(Steps::from).collect()
}

/// Whether less than `span` has passed since `then`, which another thread may have read just after
/// this one read `now`.
#[inline]
pub(super) fn is_within(span: Micros, then: Micros, now: Micros) -> bool {
    now.abs_diff(then) < span
}

/// Returns true to one caller in each `interval`, and sets `last` to `now` for it.
#[inline]
pub(super) fn is_due(last: &AtomicU64, interval: Micros, now: Micros) -> bool {
    let next = |last| (!is_within(interval, last, now)).then_some(now);
    last.fetch_update(SeqCst, SeqCst, next).is_ok()
}
