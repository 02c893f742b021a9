//! The set-up warnings of one policy or limiter.

use std::io::{self, Write};

use parking_lot::Mutex;
use tracing::Level;

use crate::model::display::listed;
use crate::model::error::{BuildError, BuildErrorKind};
use crate::model::warning::{Locator, Warning, WarningKind};

const TARGET: &str = "tower_weir::setup";

/// What a builder has been told about warnings.
#[derive(Clone, Debug, Default)]
pub(crate) struct WarningSettings {
    /// The names of the warnings to silence, as they were given.
    pub(crate) silenced: Vec<String>,
    pub(crate) locator: Option<Locator>,
}

/// Returns the kind of warning to silence. Letter case is ignored, and `_` stands for `-`.
pub(crate) fn kind_to_silence(name: &str) -> Result<WarningKind, BuildError> {
    let plain = name.trim().to_ascii_lowercase().replace('_', "-");
    let known = || WarningKind::ALL.iter().copied();
    known().find(|kind| kind.name() == plain).ok_or_else(|| {
        let names = listed(known().map(WarningKind::name));
        let fix = match &*plain {
            "redis-eviction" => {
                "and set the store's `allow_eviction` to accept that error".to_owned()
            }
            _ => format!("or use one of {names}"),
        };
        let problem = format!("no warning is named {name:?}: remove it, {fix}");
        BuildError::new(BuildErrorKind::Missing, "silence_warnings", problem)
    })
}

/// Holds the warnings that stand, and logs each one once.
///
/// It stays small because each check raises a fixed number of warnings, however many requests come.
pub(crate) struct WarningLog {
    policy: Option<String>,
    silenced: Vec<WarningKind>,
    locator: Option<Locator>,
    standing: Mutex<Vec<Warning>>,
    logged_faults: Mutex<Vec<&'static str>>,
}

impl WarningLog {
    pub(crate) fn of_limiter(settings: &WarningSettings) -> Result<Self, BuildError> {
        let silenced = settings.silenced.iter().map(|name| kind_to_silence(name));
        Ok(Self {
            policy: None,
            silenced: silenced.collect::<Result<_, _>>()?,
            locator: settings.locator.clone(),
            standing: Mutex::default(),
            logged_faults: Mutex::default(),
        })
    }

    /// Makes a policy's log. Whatever its limiter silences is silenced here too.
    pub(crate) fn of_policy(
        name: &str,
        settings: &WarningSettings,
        limiter: &Self,
    ) -> Result<Self, BuildError> {
        let mut log = Self::of_limiter(settings)?;
        log.policy = Some(name.to_owned());
        log.silenced.extend(&limiter.silenced);
        Ok(log)
    }

    pub(crate) fn is_silenced(&self, kind: WarningKind) -> bool {
        self.silenced.contains(&kind)
    }

    /// Logs why requests fail, once for each `name`.
    #[cold]
    pub(crate) fn log_fault(&self, name: &'static str, message: &str) {
        let mut logged = self.logged_faults.lock();
        if logged.contains(&name) {
            return;
        }
        logged.push(name);
        drop(logged);
        let policy = self.policy.as_deref().unwrap_or_default();
        if tracing::event_enabled!(target: TARGET, Level::ERROR) {
            tracing::error!(target: TARGET, fault = name, "policy {policy:?}: {message}");
        } else {
            write_line(&format!(
                "tower-weir error [{name}]: policy {policy:?}: {message}\n"
            ));
        }
    }

    /// Records and logs a warning, unless it is silenced or stands already.
    #[cold]
    pub(crate) fn raise(&self, warning: Warning) {
        self.raise_all([warning], &[]);
    }

    /// Raises a warning unless one of its kind stands, for a message that can vary without bound.
    #[cold]
    pub(crate) fn raise_once(&self, warning: Warning) {
        let stands = self
            .standing
            .lock()
            .iter()
            .any(|it| it.kind == warning.kind);
        if !stands {
            self.raise(warning);
        }
    }

    /// Records each warning. One that was `logged_before`, as before a reload, is not logged again.
    pub(crate) fn raise_all(
        &self,
        warnings: impl IntoIterator<Item = Warning>,
        logged_before: &[Warning],
    ) {
        for mut warning in warnings {
            warning.problem.policy = warning.problem.policy.or_else(|| self.policy.clone());
            if let Some(locate) = &self.locator {
                locate(&mut warning.problem);
            }
            self.record(warning, logged_before);
        }
    }

    /// Puts `warnings`, which know their place already, where those of these `kinds` stood.
    #[cfg(feature = "config")]
    pub(crate) fn replace(&self, kinds: &[WarningKind], warnings: Vec<Warning>) {
        let logged_before = self.withdraw(|warning| kinds.contains(&warning.kind));
        for warning in warnings {
            self.record(warning, &logged_before);
        }
    }

    fn record(&self, warning: Warning, logged_before: &[Warning]) {
        let is_same = |other: &Warning| other.is_same_mistake(&warning);
        let mut standing = self.standing.lock();
        if self.is_silenced(warning.kind) || standing.iter().any(is_same) {
            return;
        }
        standing.push(warning.clone());
        // The subscriber is the app's code, and may ask for the warnings.
        drop(standing);
        if !logged_before.iter().any(is_same) {
            log_warning(&warning);
        }
    }

    /// Removes and returns the warnings that no longer hold.
    pub(crate) fn withdraw(&self, is_over: impl Fn(&Warning) -> bool) -> Vec<Warning> {
        let mut standing = self.standing.lock();
        standing.extract_if(.., |it| is_over(it)).collect()
    }

    pub(crate) fn list(&self) -> Vec<Warning> {
        self.standing.lock().clone()
    }

    #[cfg(feature = "metrics")]
    pub(super) fn measure(&self, gauges: &mut super::metrics::Gauges) {
        for warning in self.standing.lock().iter() {
            let policy = warning.policy().unwrap_or_default();
            let labels = [("policy", policy), ("warning", warning.name())];
            gauges.set("weir_setup_warnings", &labels, 1.0);
        }
    }
}

/// Logs a warning through `tracing`, or to standard error if nobody would see it there. An app with
/// no subscriber, or with a filter for its own crate alone, must still learn that it is unprotected.
pub(crate) fn log_warning(warning: &Warning) {
    let name = warning.name();
    if tracing::event_enabled!(target: TARGET, Level::WARN) {
        tracing::warn!(target: TARGET, warning = name, "{warning}");
    } else {
        write_line(&format!("tower-weir warning [{name}]: {warning}\n"));
    }
}

/// One write keeps the line whole among other threads' output.
fn write_line(line: &str) {
    let _ = io::stderr().write_all(line.as_bytes());
}
