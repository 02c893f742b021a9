//! Errors from building a policy, connecting to a store and acting on a key.

use std::fmt;
use std::time::Duration;

use tower_weir_core::{Invalid, Micros};

use super::display::printable_message;
use super::problem::Problem;

/// Why connecting to a store, or acting on a key, failed.
#[derive(thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A setting cannot work.
    #[error(transparent)]
    Build(#[from] BuildError),
    /// The store cannot be reached, or refused the command.
    #[error(transparent)]
    Store(StoreError),
    /// The [`Caller`](crate::Caller) names no counter of the policy.
    #[error(transparent)]
    Caller(CallerError),
}

/// The store failed. The message names the cause, and never a password.
#[derive(thiserror::Error)]
#[error("{message}")]
pub struct StoreError {
    kind: StoreErrorKind,
    message: String,
}

/// The ways in which a store can fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum StoreErrorKind {
    /// No connection can be made, or it broke.
    Unreachable,
    /// No answer came within the store's timeout, or too many requests are waiting for one.
    Timeout,
    /// The TLS handshake failed.
    Tls,
    /// The credentials were refused, or could not be obtained.
    Authentication,
    /// The user's ACL forbids a command or a key.
    PermissionDenied,
    /// The store is full, and takes no new data.
    OutOfMemory,
    /// The store answers, but cannot serve now: it is loading, busy, read-only or without a primary.
    Unavailable,
    /// The store gave some other error, or an answer that makes no sense.
    Other,
}

impl StoreError {
    /// Returns the way in which the store failed. While a node's circuit breaker is open, that is
    /// the failure that opened it.
    pub fn kind(&self) -> StoreErrorKind {
        self.kind
    }

    /// Returns the error for other regions that were not reached, perhaps for a known `cause`.
    #[cfg(feature = "redis")]
    pub(crate) fn of_regions(cause: Option<tower_weir_redis::StoreError>, message: String) -> Self {
        let kind = cause.map_or(StoreErrorKind::Other, |cause| Self::of_redis(cause).kind);
        Self { kind, message }
    }

    #[cfg(feature = "redis")]
    pub(crate) fn of_redis(error: tower_weir_redis::StoreError) -> Self {
        use tower_weir_redis::Cause;
        let kind = match error.root_cause() {
            Cause::Unreachable => StoreErrorKind::Unreachable,
            Cause::Timeout | Cause::Overloaded => StoreErrorKind::Timeout,
            Cause::Tls => StoreErrorKind::Tls,
            Cause::WrongPassword | Cause::NoCredentials => StoreErrorKind::Authentication,
            Cause::Denied => StoreErrorKind::PermissionDenied,
            Cause::OutOfMemory => StoreErrorKind::OutOfMemory,
            Cause::Loading | Cause::Busy | Cause::ReadOnly | Cause::NoPrimary => {
                StoreErrorKind::Unavailable
            }
            Cause::BreakerOpen | Cause::Unexpected => StoreErrorKind::Other,
        };
        let message = error.to_string();
        Self { kind, message }
    }
}

#[cfg(feature = "redis")]
impl Error {
    pub(crate) fn store(error: tower_weir_redis::StoreError) -> Self {
        Self::Store(StoreError::of_redis(error))
    }
}

/// The keys given do not fit the policy. The message says which would, and never shows a value.
#[derive(thiserror::Error)]
#[error("policy {policy:?}: {}", printable_message(problem))]
pub struct CallerError {
    pub(crate) policy: String,
    pub(crate) problem: String,
}

/// A setting that cannot work. The message names it and says what to change.
#[derive(Clone, PartialEq, Eq, thiserror::Error)]
#[error("{problem}")]
pub struct BuildError {
    kind: BuildErrorKind,
    pub(crate) problem: Box<Problem>,
}

/// The ways in which a setting can be wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum BuildErrorKind {
    /// A number or a duration is zero, or past a stated limit.
    OutOfRange,
    /// Text does not read as what it should be, such as a rate, a network or a route.
    Malformed,
    /// Two settings contradict each other.
    Contradictory,
    /// A name is used twice.
    Repeated,
    /// Something that is needed was not given, or a name refers to nothing.
    Missing,
    /// The setting would let any client past the limits.
    Unsafe,
}

impl BuildError {
    /// `setting` is spelled as in the policy file, which is how the loader finds its line.
    pub(crate) fn new(
        kind: BuildErrorKind,
        setting: &'static str,
        problem: impl Into<String>,
    ) -> Self {
        let mut problem = Box::new(Problem::new(problem));
        problem.setting = Some(setting.to_owned());
        Self { kind, problem }
    }

    pub(crate) fn invalid(invalid: Invalid) -> Self {
        let kind = if invalid.contradictory {
            BuildErrorKind::Contradictory
        } else {
            BuildErrorKind::OutOfRange
        };
        Self::new(kind, invalid.setting, invalid.problem)
    }

    pub(crate) fn in_policy(mut self, name: &str) -> Self {
        self.problem.policy = Some(name.to_owned());
        self
    }

    pub(crate) fn in_rule(mut self, name: &str) -> Self {
        self.problem.rule = Some(name.to_owned());
        self
    }

    /// Returns the way in which the setting is wrong.
    pub fn kind(&self) -> BuildErrorKind {
        self.kind
    }

    /// Returns the name of the policy that holds the setting, if one does.
    pub fn policy(&self) -> Option<&str> {
        self.problem.policy.as_deref()
    }

    /// Returns the name of the rule that holds the setting, if one does.
    pub fn rule(&self) -> Option<&str> {
        self.problem.rule.as_deref()
    }

    /// Returns the setting's name, as the policy file spells it.
    pub fn setting(&self) -> &str {
        self.problem.setting.as_deref().unwrap_or_default()
    }
}

/// Makes `Debug` show the message, since that is what `main` and `unwrap` print.
macro_rules! debug_as_message {
    ($($error:ident),+) => {$(
        impl fmt::Debug for $error {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{}({self})", stringify!($error))
            }
        }
    )+};
}

debug_as_message!(Error, StoreError, CallerError, BuildError);
#[cfg(feature = "config")]
pub(crate) use debug_as_message;

pub(crate) fn ensure(
    holds: bool,
    kind: BuildErrorKind,
    setting: &'static str,
    problem: impl Into<String>,
) -> Result<(), BuildError> {
    if holds {
        Ok(())
    } else {
        Err(BuildError::new(kind, setting, problem))
    }
}

/// Checks a policy's or a rule's name, which must be safe as it is in a header, a label or a log.
pub(crate) fn check_name(setting: &'static str, name: &str) -> Result<(), BuildError> {
    let plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
    let fits = (1..=64).contains(&name.len()) && name.bytes().all(plain);
    let problem = "use 1 to 64 ASCII letters, digits, `-`, `_` and `.`";
    ensure(fits, BuildErrorKind::Malformed, setting, problem)
}

/// Checks that a duration is from 1 ms to 400 days.
pub(crate) fn check_period(
    setting: &'static str,
    duration: Duration,
) -> Result<Micros, BuildError> {
    tower_weir_core::period(setting, duration).map_err(BuildError::invalid)
}

/// Checks the time-out of one of the app's hooks. A reservation may be held meanwhile, so the hook
/// must end well before that lapses.
pub(crate) fn check_hook_timeout(
    setting: &'static str,
    timeout: Duration,
) -> Result<(), BuildError> {
    let fits = (Duration::from_millis(1)..=Duration::from_secs(30)).contains(&timeout);
    ensure(
        fits,
        BuildErrorKind::OutOfRange,
        setting,
        "give it a time-out of 1 ms to 30 s",
    )
}
