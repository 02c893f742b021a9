//! A policy's login settings, in the form that requests meet.

use std::sync::Arc;

use super::challenge::Challenges;
use super::cookie::DeviceKeys;
use super::repeats::WrongPasswords;
use super::revocation::Revocations;
use super::settings::LoginSettings;
use super::surge::SurgeWatch;
use super::unlocks::Unlocks;
use super::{carrier, tightening};
use crate::decide::Queue;
use crate::engine::{RuleMask, RuleSet};
use crate::key::digest::Salt;
use crate::key::{self, Key};
use crate::lint::no_secret;
use crate::model::error::BuildError;
use crate::request::context::RequestContext;
use crate::rule::{Audience, CompiledRule, Counts};

const MOST_WAITING_FOR_ONE_COUNTER: usize = 64;
const MOST_WAITING: usize = 1_024;

pub(crate) struct LoginGuard {
    pub(super) set: Arc<RuleSet>,
    pub(crate) settings: LoginSettings,
    /// The limiter's keys. They are there if any setting [needs them](LoginSettings::needing_secret).
    pub(super) keys: Option<Arc<DeviceKeys>>,
    pub(crate) revocations: Revocations,
    pub(crate) surge: Option<SurgeWatch>,
    pub(crate) unlocks: Vec<Unlocks>,
    pub(super) challenges: Option<Challenges>,
    pub(super) wrong_passwords: Option<WrongPasswords>,
    /// For each rule that a success clears, this names the [shares](super::scope) of its failures.
    pub(super) share_salts: Vec<Option<Salt>>,
    /// The rules that count failures.
    pub(super) failure_rules: RuleMask,
    /// Those of them that count guesses at the policy's account.
    pub(super) guess_rules: RuleMask,
    /// Those of them whose every counter belongs to one account or device.
    pub(super) account_rules: RuleMask,
    /// The rules that do not judge a request without Basic credentials.
    pub(super) basic_rules: RuleMask,
    /// The rules that a surge [tightens](tightening).
    pub(super) tightened_rules: RuleMask,
    /// The attempts that wait for running ones.
    pub(super) queue: Arc<Queue>,
}

impl LoginGuard {
    /// Returns the guard, or `None` if the policy has nothing for one to do. `keys` are the limiter's,
    /// if it has any.
    pub(crate) fn new(
        set: &Arc<RuleSet>,
        mut settings: LoginSettings,
        keys: Option<&Arc<DeviceKeys>>,
        is_administrative: bool,
    ) -> Result<Option<Arc<Self>>, BuildError> {
        let failure_rules = set.select(|rule| rule.counts() == Counts::Failures);
        let counts_failures = failure_rules != RuleMask::NONE;
        settings.check(set, counts_failures)?;
        let surge = SurgeWatch::of(set, counts_failures)?;
        if !counts_failures && !settings.sets_challenges() && settings.min_response_time.is_none() {
            return Ok(None);
        }
        let unlocks = Unlocks::of(set)?;
        let by_account_alone = set
            .selected(failure_rules)
            .find(|rule| rule.by_account && !rule.key.reads_address());
        settings.account = settings
            .given_account()
            .or(by_account_alone.map(|rule| &rule.key))
            .cloned();
        let counts_guesses = |rule: &CompiledRule| {
            let is_by_account = rule.by_account || settings.account.as_ref() == Some(&rule.key);
            (is_by_account && rule.kind.counted_key().is_none())
                || rule.audience == Audience::KnownDevices
        };
        let share_salt = |rule: &CompiledRule| {
            let class = format!("{}-share", rule.kind.class());
            rule.kind
                .is_cleared_by_success()
                .then(|| set.limiter.digests.salt(&[&set.name, &class, &rule.name]))
        };
        if let (None, Some(setting)) = (keys, settings.needing_secret()) {
            return Err(no_secret(setting));
        }
        let secret = keys.map_or_else(|| set.limiter.digests.clone(), |keys| keys.digests());
        let account = settings.account.as_ref();
        let passwords = settings
            .password
            .as_ref()
            .map(|password| WrongPasswords::new(set, &secret, password, account));
        let challenges = settings
            .verifier
            .as_ref()
            .map(|verifier| Challenges::new(set, verifier, account, &secret, is_administrative));
        Ok(Some(Arc::new(Self {
            keys: keys.cloned(),
            revocations: Revocations::new(set)?,
            surge,
            unlocks,
            wrong_passwords: passwords.transpose()?,
            challenges: challenges.transpose()?,
            share_salts: set.rules.iter().map(share_salt).collect(),
            failure_rules,
            guess_rules: set.select(counts_guesses).and(failure_rules),
            account_rules: set
                .select(|rule| !rule.key.may_span_accounts())
                .and(failure_rules),
            basic_rules: basic_rules(set, failure_rules),
            tightened_rules: tightening::rules(set, &settings),
            queue: Queue::new(MOST_WAITING_FOR_ONE_COUNTER, MOST_WAITING),
            set: Arc::clone(set),
            settings,
        })))
    }

    /// Returns the key that names a known device's account, if the policy knows devices.
    pub(crate) fn device_account(&self) -> Option<&Key> {
        Some(&self.settings.devices.as_ref()?.account)
    }

    /// Returns the key of the verifier's token, if there is a verifier.
    pub(crate) fn token_key(&self) -> Option<&Key> {
        Some(&self.settings.verifier.as_ref()?.token)
    }

    /// Returns the keys that tell a repeated wrong password.
    pub(crate) fn secret_keys(&self) -> impl Iterator<Item = &Key> {
        self.wrong_passwords.iter().flat_map(WrongPasswords::keys)
    }

    pub(crate) fn describe(&self) -> Vec<String> {
        let mut sentences = self.settings.describe(self.failure_rules != RuleMask::NONE);
        sentences.extend(tightening::describe(&self.set, &self.settings));
        sentences
    }

    /// Returns the rules that do not judge this request, because it only asks for the app's 401. A
    /// browser sends Basic credentials only once that has come.
    pub(super) fn rules_needing_basic(&self, context: &RequestContext<'_>) -> RuleMask {
        let is_prompt = self.basic_rules != RuleMask::NONE
            && context.caller.is_none()
            && context
                .parts
                .is_some_and(|parts| !key::has_basic_credentials(&parts.headers));
        if is_prompt {
            self.basic_rules
        } else {
            RuleMask::NONE
        }
    }

    /// Returns the rules that do not judge a request which carries no credentials, such as one for the
    /// login page. If it names no account either, there is nothing that it could be a guess at.
    pub(super) fn rules_needing_credentials(&self, context: &RequestContext<'_>) -> RuleMask {
        let mut by_account = self.set.selected(self.account_rules);
        let names_account = by_account.any(|rule| self.set.subject(&rule.key, context) != Ok(None));
        if names_account || self.account_rules == RuleMask::NONE {
            return RuleMask::NONE;
        }
        // A shadow rule must not loosen the others, and the body may not have been read for it.
        let is_enforced = self.set.selected(self.account_rules).any(|it| !it.shadow);
        self.set
            .select(|rule| judges_attempts(rule) && (is_enforced || rule.shadow))
    }

    /// Returns the rules that cannot be judged from this request's head. If it has a device's token,
    /// only the account in its body tells whether it is a stranger. And only the store tells whether
    /// its spelling has been unlocked.
    pub(super) fn rules_needing_account(&self, context: &RequestContext<'_>) -> RuleMask {
        let devices = self.settings.devices.as_ref().zip(context.parts);
        if devices.is_some_and(|(it, parts)| carrier::tokens(it, &parts.headers).next().is_some()) {
            return self.set.select(|rule| rule.audience == Audience::Strangers);
        }
        let rules = self.unlocks.iter().map(|unlocks| unlocks.rules);
        rules.fold(RuleMask::NONE, RuleMask::or)
    }
}

fn judges_attempts(rule: &CompiledRule) -> bool {
    matches!(rule.counts(), Counts::Failures | Counts::Surge)
}

/// Returns the rules that judge attempts, in a policy that guards Basic credentials.
fn basic_rules(set: &RuleSet, failure_rules: RuleMask) -> RuleMask {
    if !set
        .selected(failure_rules)
        .any(|rule| rule.key == key::basic_user())
    {
        return RuleMask::NONE;
    }
    let is_basic = |key: &Key| key.reads_basic_user() && !key.reads_body();
    // If the policy also guards another kind of login, its rules by address must go on counting.
    let guards_only_basic = set
        .selected(failure_rules)
        .filter(|rule| rule.audience != Audience::KnownDevices)
        .all(|rule| is_basic(&rule.key) || rule.key.is_by_address_alone() || rule.key.is_shared());
    set.select(|rule| judges_attempts(rule) && (guards_only_basic || is_basic(&rule.inputs)))
}
