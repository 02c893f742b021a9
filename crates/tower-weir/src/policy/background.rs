//! The one background thread that serves every limiter in the process.
//!
//! Once a second it charges offences towards automatic blocks, sets the gauges and reports events.
//! It is a thread and not a task, so that the memory store needs no runtime, and so that a slow log
//! or hook holds up no request. It ends with the last limiter.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;

use super::compiled::CompiledPolicy;
use super::limiter::{Limiter, LimiterParts};
use crate::telemetry::LimiterTelemetry;

const ROUND: Duration = Duration::from_secs(1);

static REGISTRY: Mutex<Registry> = Mutex::new(Registry {
    limiters: Vec::new(),
    has_thread: false,
});

struct Registry {
    /// A limiter's telemetry outlives it, until its last events have been reported.
    limiters: Vec<(Weak<LimiterParts>, Arc<LimiterTelemetry>)>,
    has_thread: bool,
}

/// Has the thread serve this limiter for as long as it lives.
pub(super) fn register(limiter: &Limiter) {
    let mut registry = REGISTRY.lock();
    if !registry.has_thread {
        let builder = thread::Builder::new().name("weir-reporter".to_owned());
        if let Err(error) = builder.spawn(run) {
            tracing::error!(%error, "cannot start a thread: no events, gauges or automatic blocks");
            return;
        }
        registry.has_thread = true;
    }
    (registry.limiters).push((
        Arc::downgrade(&limiter.0),
        Arc::clone(&limiter.core().telemetry),
    ));
}

/// For simulations, whose [clock](crate::ManualClock) runs faster than the background thread.
impl Limiter {
    /// Has the background thread leave this limiter alone, so that nothing happens on real time. Its
    /// gauges stop, and [`apply_auto_blocks`](Self::apply_auto_blocks) and
    /// [`flush_events`](Self::flush_events) are then yours to call.
    pub fn stop_background_work(&self) {
        let is_other = |telemetry: &_| !Arc::ptr_eq(telemetry, &self.core().telemetry);
        let mut registry = REGISTRY.lock();
        registry
            .limiters
            .retain(|(_, telemetry)| is_other(telemetry));
    }

    /// Counts recent refusals towards [automatic blocks](crate::PolicyBuilder::auto_block), as the
    /// background thread does each second. Returns whether there were any, in which case more may be
    /// waiting.
    pub async fn apply_auto_blocks(&self) -> bool {
        let policies = self.live_policies();
        let charges = policies
            .iter()
            .filter_map(|policy| policy.blocks.charge_offences());
        !join_all(charges).await.is_empty()
    }
}

fn run() {
    loop {
        thread::park_timeout(ROUND);
        let mut registry = REGISTRY.lock();
        let limiters = &mut registry.limiters;
        if limiters.is_empty() {
            registry.has_thread = false;
            return;
        }
        let gone = limiters.extract_if(.., |(limiter, _)| limiter.strong_count() == 0);
        let gone: Vec<_> = gone.map(|(_, telemetry)| telemetry).collect();
        let live = limiters.iter().filter_map(|(limiter, _)| limiter.upgrade());
        let live: Vec<_> = live.map(Limiter).collect();
        drop(registry);
        // The log's subscriber and the metrics' recorder are the app's code, and may panic.
        drop(catch_unwind(AssertUnwindSafe(move || round(&live, &gone))));
    }
}

fn round(live: &[Limiter], gone: &[Arc<LimiterTelemetry>]) {
    let policies: Vec<_> = live.iter().flat_map(Limiter::live_policies).collect();
    let offences = policies.iter().filter_map(|it| it.blocks.charge_offences());
    run_for_a_round(offences.collect());
    run_for_a_round(policies.iter().filter_map(|it| poll_surge(it)).collect());
    let overloads = policies.iter().filter_map(|it| it.overload.as_ref());
    overloads.for_each(|overload| overload.report());
    drop(policies);
    live.iter().for_each(Limiter::check_regions);
    live.iter().for_each(Limiter::report_eviction);
    #[cfg(feature = "metrics")]
    publish_gauges(live);
    for core in live.iter().map(Limiter::core) {
        core.telemetry.report(core.backend.now(), false);
    }
    for telemetry in gone {
        telemetry.report(0, true);
    }
}

/// Asks whether a surge has ended, if no login has come to this instance and told it.
fn poll_surge(policy: &CompiledPolicy) -> Option<impl Future> {
    let (watch, set) = (policy.surge_watch()?, &policy.set);
    let is_due = set.telemetry.surge.is_poll_due(set.backend().now());
    is_due.then(|| watch.ask(set, None))
}

/// Makes all the calls at once, and waits no longer than a round.
fn run_for_a_round(calls: Vec<impl Future>) {
    if calls.is_empty() {
        return;
    }
    match tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .build()
    {
        Ok(runtime) => {
            runtime.block_on(async { drop(tokio::time::timeout(ROUND, join_all(calls)).await) });
        }
        Err(error) => {
            tracing::error!(%error, "cannot reach the store for automatic blocks and surges")
        }
    }
}

#[cfg(feature = "metrics")]
fn publish_gauges(limiters: &[Limiter]) {
    let mut gauges = crate::telemetry::metrics::Gauges::default();
    for core in limiters.iter().map(Limiter::core) {
        let (metrics, (keys, evictions)) = (&core.telemetry.metrics, core.backend.memory_size());
        metrics.measure_store(&mut gauges, keys, evictions);
        #[cfg(feature = "redis")]
        for region in core.backend.region_statuses() {
            metrics.measure_region(&mut gauges, &region);
        }
        core.telemetry.measure(&mut gauges, core.backend.now());
    }
    for policy in limiters.iter().flat_map(Limiter::live_policies) {
        if let Some(overload) = &policy.overload {
            overload.measure(&mut gauges);
        }
    }
    gauges.publish();
}
