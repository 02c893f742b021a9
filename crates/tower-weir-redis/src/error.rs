//! What can go wrong, when a store is built and when it is used.

use std::sync::Arc;

use tower_weir_core::shared;

/// A setting that cannot work.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the Redis store's `{setting}`: {problem}")]
pub struct SettingError {
    /// The setting's name in the policy file, such as `url` or `ca_file`.
    pub setting: &'static str,
    /// What is wrong with it, and what to do. It never holds a password.
    pub problem: String,
}

impl SettingError {
    pub(crate) fn new(setting: &'static str, problem: impl Into<String>) -> Self {
        Self {
            setting,
            problem: problem.into(),
        }
    }
}

/// Why Redis gave no decision. It names the cause and the node, and never a password.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("Redis at {node} {}", self.reason())]
pub struct StoreError {
    cause: Cause,
    root_cause: Cause,
    // Shared, because during an outage every request gets a copy.
    node: Arc<str>,
    detail: Option<Arc<str>>,
}

impl StoreError {
    pub(crate) fn new(cause: Cause, node: impl Into<Arc<str>>) -> Self {
        Self {
            cause,
            root_cause: cause,
            node: node.into(),
            detail: None,
        }
    }

    pub(crate) fn with(mut self, detail: impl Into<Arc<str>>) -> Self {
        self.detail = Some(detail.into());
        self
    }

    /// Returns the error that requests get while the breaker that this error opened stays open.
    pub(crate) fn behind_breaker(&self) -> Self {
        Self {
            cause: Cause::BreakerOpen,
            ..self.clone().with(format!("it {}", self.reason()))
        }
    }

    /// Returns the message, without the node.
    fn reason(&self) -> String {
        match &self.detail {
            Some(detail) => format!("{}: {detail}", self.cause.describe()),
            None => self.cause.describe().to_owned(),
        }
    }

    pub(crate) fn detail(&self) -> &str {
        self.detail.as_deref().unwrap_or_default()
    }

    pub(crate) fn says_more_than(&self, other: &Self) -> bool {
        self.detail.is_some() && other.detail.is_none()
    }

    /// Whether the server said nothing, so that another address might do better.
    pub(crate) fn is_about_the_route(&self) -> bool {
        matches!(self.cause, Cause::Unreachable | Cause::Timeout)
    }

    /// Returns the kind of fault.
    pub fn cause(&self) -> Cause {
        self.cause
    }

    /// Returns the kind of fault, or if the breaker is open, the kind that opened it.
    pub fn root_cause(&self) -> Cause {
        self.root_cause
    }
}

/// The kinds of [`StoreError`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Cause {
    /// No answer came by the deadline.
    Timeout,
    /// There is no connection, or it broke.
    Unreachable,
    /// The node has been failing, so it was not asked. The message says how it failed.
    BreakerOpen,
    /// Too many requests are waiting for the node already.
    Overloaded,
    /// The node has reached `maxmemory`. It still enforces what it holds.
    OutOfMemory,
    /// The node is loading its data.
    Loading,
    /// A script of someone else's holds the node.
    Busy,
    /// The ACL forbids a command or a key.
    Denied,
    /// The user or the password is wrong or missing.
    WrongPassword,
    /// The credential provider failed, or the password file cannot be read.
    NoCredentials,
    /// The node takes no writes; as a rule, it has become a replica.
    ReadOnly,
    /// The TLS handshake failed.
    Tls,
    /// No primary is known to serve the key.
    NoPrimary,
    /// The node gave some other error, or an answer that makes no sense.
    Unexpected,
}

impl Cause {
    fn describe(self) -> &'static str {
        match self {
            Self::Timeout => "did not answer in time",
            Self::Unreachable => "is unreachable",
            Self::BreakerOpen => "is not being asked until it recovers",
            Self::Overloaded => "has too many requests waiting for it",
            Self::OutOfMemory => "is out of memory (raise `maxmemory`)",
            Self::Loading => "is still loading its data",
            Self::Busy => "is busy with a slow script",
            Self::Denied => "denied permission (check the user's ACL)",
            Self::WrongPassword => "was given a wrong password or none (check the credentials)",
            Self::NoCredentials => "cannot be logged in to",
            Self::ReadOnly => "is read-only",
            Self::Tls => "failed the TLS handshake (check the certificates)",
            Self::NoPrimary => "has no primary to offer",
            Self::Unexpected => "gave an unexpected answer",
        }
    }
}

/// A request that Redis did not decide, or decided only in part.
pub type Failure = shared::Failure<StoreError>;

pub(crate) type Outcome = shared::Outcome<StoreError>;
