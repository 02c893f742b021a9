//! The settings in their checked form, and the times that follow from the timeout.

use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::time::{Interval, MissedTickBehavior};
use tower_weir_core::shared::Context;
use tower_weir_core::{Clock, Micros, period};

use super::shutdown::Shutdown;
use super::thread::Thread;
use crate::connection::Connector;
use crate::connection::url::Target;
use crate::error::SettingError;
use crate::script::Layout;
use crate::settings::Settings;

pub(crate) struct Setup {
    pub(crate) target: Target,
    pub(crate) layout: Layout,
    pub(crate) context: Arc<Context>,
    pub(crate) is_other_region: bool,
    pub(crate) connector: Connector,
    pub(crate) allows_eviction: bool,
    pub(crate) upkeep_interval: Duration,
    /// The runtime that the store was built on. The store's own is in `context`.
    pub(crate) app_runtime: Handle,
    pub(crate) shutdown: Arc<Shutdown>,
    thread: Option<Thread>,
}

impl Setup {
    pub(crate) fn new(settings: &Settings) -> Result<Self, SettingError> {
        let (target, layout) = read(settings)?;
        let connector = Connector::new(&target, settings)?;
        let app_runtime = Handle::try_current().map_err(|_| {
            let problem = "there is no Tokio runtime to connect on: build the store inside one";
            SettingError::new("url", problem)
        })?;
        let shutdown = Shutdown::new(app_runtime.clone());
        let thread = (!settings.test_without_thread)
            .then(Thread::start)
            .transpose();
        let thread = thread.map_err(|error| {
            SettingError::new("url", format!("no thread can be started for it: {error}"))
        })?;
        let runtime = thread.as_ref().map_or(&app_runtime, |it| &it.runtime);
        let clock = settings
            .test_clock
            .clone()
            .map_or_else(Clock::system, Clock::Manual);
        let unfinished = Arc::downgrade(&shutdown.count_job());
        let context = Context::new(clock, runtime.clone(), settings.timeout, unfinished);
        Ok(Self {
            target,
            layout,
            context: Arc::new(context),
            is_other_region: settings.is_other_region,
            connector,
            allows_eviction: settings.allows_eviction,
            upkeep_interval: settings.upkeep_interval,
            app_runtime,
            shutdown,
            thread,
        })
    }

    /// Returns whether the end of the app's runtime waits for this store. The wait for a region's
    /// own store covers what the other regions are owed.
    pub(crate) fn delays_shutdown(&self) -> bool {
        self.thread.is_some() && !self.is_other_region
    }

    pub(crate) fn test_now(&self) -> Option<Micros> {
        let clock = &self.context.clock;
        matches!(clock, Clock::Manual(_)).then(|| clock.now())
    }

    pub(crate) fn timeout(&self) -> Duration {
        self.context.timeout
    }

    /// Describes a reply that came too late, and what to do about it.
    pub(crate) fn describe_slow_reply(&self, round_trip: Duration) -> String {
        let timeout = self.timeout();
        format!("its replies take {round_trip:.0?}, and `timeout` is {timeout:?}: raise it")
    }

    /// Returns how long a node may keep a call waiting before it may be hanging. A tight timeout
    /// does not shorten that.
    pub(crate) fn overdue_after(&self) -> Duration {
        self.timeout().max(Duration::from_millis(100))
    }

    /// Returns how long a node may stay overdue before its breaker opens. That time is counted in
    /// ticks, so that a stall of this process adds only one.
    pub(crate) fn max_overdue(&self) -> Duration {
        2 * self.overdue_after().min(Duration::from_secs(1))
    }

    /// Returns the timer on which a node checks its deadlines.
    ///
    /// One timer for all is far cheaper than one for each request. It makes an answer late by at
    /// most a twentieth of the timeout.
    pub(crate) fn ticks(&self) -> Interval {
        let period =
            (self.timeout() / 20).clamp(Duration::from_millis(1), Duration::from_millis(10));
        let mut ticks = tokio::time::interval(period);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        ticks
    }
}

impl Settings {
    /// Checks all but the TLS settings. It needs no runtime, and connects to nothing.
    ///
    /// # Errors
    ///
    /// If the URL, the prefix or the timeout cannot work.
    pub fn check(&self) -> Result<(), SettingError> {
        read(self).map(drop)
    }
}

fn read(settings: &Settings) -> Result<(Target, Layout), SettingError> {
    let target = Target::parse(&settings.url).map_err(|why| SettingError::new("url", why))?;
    let layout = Layout::new(&settings.prefix).map_err(|why| SettingError::new("prefix", why))?;
    period("timeout", settings.timeout)
        .map_err(|invalid| SettingError::new("timeout", invalid.problem))?;
    Ok((target, layout))
}
