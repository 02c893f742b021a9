//! Known devices, which keep a stranger from locking an owner out.

use std::time::Duration;

use http::Method;
use tower_weir_core::{Algorithm, Rate, SECOND};

use crate::key::{self, Key};
use crate::model::display::{Span, printable};
use crate::model::error::BuildErrorKind::{Contradictory, Malformed, OutOfRange, Repeated};
use crate::model::error::{BuildError, check_period, ensure};
use crate::rule::{Audience, CompiledRule, Counts, Rule, RuleEnvironment};

const DEFAULT_NAME: &str = "weir_device";
const PREFIXED_NAME: &str = "__Host-weir_device";

/// Remembers devices that have signed in, by a signed cookie that is bound to the account.
///
/// A request with a valid one is judged on a budget of its own, in place of the policy's failure,
/// lockout and global rules: 10 failures an hour for the device, and 50 a day for all the account's
/// devices together. Request limits by address still apply. With its budget spent, a device is a
/// stranger.
///
/// The cookie is `HttpOnly`, `SameSite=Strict` and `Secure`, and holds the last five accounts that
/// signed in. A client that keeps no cookies sends the header `Weir-Device: new`. A success then has
/// the cookie's value in that header, and the client sends it in place of `new` from then on.
///
/// On Redis the limiter needs a [secret](crate::LimiterBuilder::secret) to sign the value. The
/// [login preset](crate::presets::adaptive_login) has this on already.
#[derive(Clone, Debug)]
#[must_use]
pub struct KnownDevices {
    pub(crate) account: Key,
    cookie: String,
    pub(super) lifetime: Duration,
    secure: bool,
    per_device: Rate,
    per_account: Rate,
}

impl KnownDevices {
    /// Returns the default settings, for devices of the account that this key names.
    pub fn new(account: Key) -> Self {
        Self {
            account,
            cookie: DEFAULT_NAME.to_owned(),
            lifetime: Duration::from_secs(180 * 86_400),
            secure: true,
            per_device: Rate::per_hour(10).algorithm(Algorithm::SlidingLog),
            per_account: Rate::per_day(50).algorithm(Algorithm::SlidingLog),
        }
    }

    /// Sets the cookie's name. The default is `__Host-weir_device`, or `weir_device` over plain HTTP.
    pub fn cookie_name(mut self, name: &str) -> Self {
        name.clone_into(&mut self.cookie);
        self
    }

    /// Sets how long a device stays known after its last success. The default is 180 days.
    pub fn lifetime(mut self, lifetime: Duration) -> Self {
        self.lifetime = lifetime;
        self
    }

    /// Sets the failures allowed to one device. The default is 10 in any hour.
    pub fn per_device(mut self, failures: Rate) -> Self {
        self.per_device = failures;
        self
    }

    /// Sets the failures allowed to all of an account's devices together. The default is 50 in any
    /// day.
    pub fn per_account(mut self, failures: Rate) -> Self {
        self.per_account = failures;
        self
    }

    /// Leaves `Secure` off the cookie, for development over plain HTTP. Whoever can read the
    /// traffic can then borrow a device's budget.
    pub fn dangerously_allowing_plain_http(mut self) -> Self {
        self.secure = false;
        self
    }

    /// Adds the devices' own rules to `rules`.
    pub(crate) fn add_rules(
        &self,
        environment: RuleEnvironment<'_>,
        rules: &mut Vec<CompiledRule>,
    ) -> Result<(), BuildError> {
        self.check_settings(rules)?;
        let budgets = [
            Rule::new("known-device", key::device(), self.per_device),
            Rule::new("known-devices", self.account.clone(), self.per_account),
        ];
        let methods = guarded_methods(rules);
        // A stranger can use up whatever is counted by the account alone.
        for rule in rules.iter_mut().filter(|rule| rule.key == self.account) {
            rule.audience = Audience::Strangers;
        }
        for rule in budgets {
            let fresh = rules.iter().all(|other| *other.name != rule.name);
            let problem = "known devices use this name: rename the rule";
            ensure(fresh, Repeated, "name", problem).map_err(|error| error.in_rule(&rule.name))?;
            let mut rule = CompiledRule::new(rule.count_failures(), environment)?;
            (rule.audience, rule.methods) = (Audience::KnownDevices, methods.clone());
            rules.push(rule);
        }
        Ok(())
    }

    pub(super) fn describe(&self) -> String {
        format!(
            "A device that signs in is known for {} by the {}cookie {} or the header Weir-Device, \
             and its own two rules replace those that a stranger can use up",
            Span::of(self.lifetime),
            if self.secure { "" } else { "insecure " },
            printable(self.full_cookie_name())
        )
    }

    fn full_cookie_name(&self) -> &str {
        // A browser rejects a `__Host-` cookie that is not `Secure`.
        if self.secure && self.cookie == DEFAULT_NAME {
            PREFIXED_NAME
        } else {
            &self.cookie
        }
    }

    /// Returns the names under which a browser may hold the cookie.
    ///
    /// Browsers still hold it under the name without its prefix. That comes last, so that another
    /// subdomain cannot crowd the real one out.
    pub(super) fn cookie_names(&self) -> impl Iterator<Item = &str> {
        let full = self.full_cookie_name();
        let plain = Some(&*self.cookie).filter(|name| *name != full);
        [full].into_iter().chain(plain)
    }

    /// Returns the `Set-Cookie` line for this value.
    pub(super) fn set_cookie(&self, value: &str) -> String {
        let (name, max_age) = (self.full_cookie_name(), self.lifetime.as_secs());
        let secure = if self.secure { "; Secure" } else { "" };
        format!("{name}={value}; Max-Age={max_age}; Path=/; HttpOnly; SameSite=Strict{secure}")
    }

    fn check_settings(&self, rules: &[CompiledRule]) -> Result<(), BuildError> {
        self.account.validate()?;
        let (name, setting) = (&self.cookie, "known_devices.cookie");
        let problem = format!("{name:?} is not a cookie's name: use letters, digits, `-` and `_`");
        ensure(key::is_token(name), Malformed, setting, problem)?;
        let name = name.to_ascii_lowercase();
        let needs_https = ["__host-", "__http-", "__secure-"]
            .iter()
            .any(|prefix| name.starts_with(prefix));
        let problem =
            "browsers reject a cookie with this prefix over plain HTTP: remove the prefix";
        ensure(self.secure || !needs_https, Contradictory, setting, problem)?;
        let setting = "known_devices.lifetime";
        let fits = check_period(setting, self.lifetime)? >= SECOND;
        ensure(fits, OutOfRange, setting, "use 1 s to 400 days")?;
        let counts_failures = rules.iter().any(|rule| rule.counts() == Counts::Failures);
        let problem = "no rule counts failures, so there is no lock to spare a device: remove it";
        ensure(counts_failures, Contradictory, "known_devices", problem)
    }
}

/// Returns the methods whose failures some rule counts, or an empty list for all methods.
fn guarded_methods(rules: &[CompiledRule]) -> Vec<Method> {
    let mut methods = Vec::new();
    for rule in rules.iter().filter(|it| it.counts() == Counts::Failures) {
        if rule.methods.is_empty() {
            return Vec::new();
        }
        for method in &rule.methods {
            if !methods.contains(method) {
                methods.push(method.clone());
            }
        }
    }
    methods
}
