//! Set-up warnings, which are for set-ups that are risky and that someone may really mean.

use std::fmt;

use super::callback::Callback;
use super::problem::Problem;

/// A risk in the set-up, with its fix. A set-up that is plainly wrong does not build, or fails its
/// requests.
///
/// Weir finds some risks when a policy is built, and others from requests. It logs each one once, and
/// keeps it so that a test can assert that there are none:
///
/// ```
/// use tower_weir::{Limiter, presets};
///
/// let limiter = Limiter::builder().build()?;
/// let policy = limiter.preset(presets::search()).across_regions(true).build()?;
/// assert_eq!(policy.warnings()[0].name(), "no-other-regions");
/// # Ok::<(), tower_weir::BuildError>(())
/// ```
///
/// Its `Display` form gives the place, the cause and the fix. The wording may change between
/// releases, and the [name](Self::name) does not.
#[derive(Clone, PartialEq, Eq)]
pub struct Warning {
    pub(crate) kind: WarningKind,
    pub(crate) problem: Problem,
}

/// Fills in the file and the line of a warning about settings that came from a policy file.
pub(crate) type Locator = Callback<dyn Fn(&mut Problem) + Send + Sync>;

impl Warning {
    /// Returns the stable name of this kind of mistake, such as `"unknown-tier"`. Pass it to
    /// [`silence_warning`](crate::PolicyBuilder::silence_warning) if the set-up is intended.
    pub fn name(&self) -> &str {
        self.kind.name()
    }

    /// Returns the name of the policy, or `None` if the mistake is in the limiter's settings.
    pub fn policy(&self) -> Option<&str> {
        self.problem.policy.as_deref()
    }

    /// Returns the name of the rule, if the mistake is in one.
    pub fn rule(&self) -> Option<&str> {
        self.problem.rule.as_deref()
    }

    /// Returns the line of the policy file to change, counted from 1, if the setting came from one.
    pub fn line(&self) -> Option<usize> {
        self.problem.line
    }

    /// Makes a warning. The message states the cause, and then the fix.
    pub(crate) fn new(kind: WarningKind, message: impl Into<String>) -> Self {
        let problem = Problem::new(message);
        Self { kind, problem }
    }

    pub(crate) fn in_rule(mut self, name: &str) -> Self {
        self.problem.rule = Some(name.to_owned());
        self
    }

    pub(crate) fn at_setting(mut self, setting: &str) -> Self {
        self.problem.setting = Some(setting.to_owned());
        self
    }

    /// Returns whether both describe one mistake, even if it has moved to another line.
    pub(crate) fn is_same_mistake(&self, other: &Self) -> bool {
        let (one, two) = (&self.problem, &other.problem);
        (self.kind, &one.message) == (other.kind, &two.message)
            && [&one.policy, &one.rule, &one.setting] == [&two.policy, &two.rule, &two.setting]
    }
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.problem.fmt(f)
    }
}

/// Shows the whole message, since that is what a failed assertion prints.
impl fmt::Debug for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Warning({}: {self})", self.name())
    }
}

macro_rules! warning_kinds {
    ($($kind:ident: $name:literal,)+) => {
        /// The kinds of mistake. Each is listed in `docs/troubleshooting.md`, and its name is a
        /// promise.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum WarningKind {
            $($kind,)+
        }

        impl WarningKind {
            pub(crate) const ALL: &[Self] = &[$(Self::$kind,)+];

            pub(crate) fn name(self) -> &'static str {
                match self {
                    $(Self::$kind => $name,)+
                }
            }
        }
    };
}

warning_kinds! {
    BadMeterReport: "bad-meter-report",
    IdentifierWithoutAddressRule: "identifier-without-address-rule",
    LoginOnSeveralRoutes: "login-on-several-routes",
    MeterNeverReported: "meter-never-reported",
    MissingProxyHeader: "missing-proxy-header",
    NoOtherRegions: "no-other-regions",
    PasswordNotPresent: "password-not-present",
    RedisHashTags: "redis-hash-tags",
    RegionClock: "region-clock",
    RegionListedTwice: "region-listed-twice",
    RegionMismatch: "region-mismatch",
    RegionalInFlight: "regional-in-flight",
    RestartNeeded: "restart-needed",
    ServerLayerOnClient: "server-layer-on-client",
    UnknownMeter: "unknown-meter",
    UnknownTier: "unknown-tier",
    UnverifiedTls: "unverified-tls",
    UpgradeNotFollowed: "upgrade-not-followed",
    // These are build errors that rest on a heuristic, and can be silenced as a warning can.
    SecretAsAccount: "secret-as-account",
    SuspiciousProxyHeader: "suspicious-proxy-header",
    SuspiciousRoute: "suspicious-route",
}
