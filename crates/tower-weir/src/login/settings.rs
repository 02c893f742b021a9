//! A policy's login settings, as they were given.

use std::time::Duration;

use http::StatusCode;

use super::challenge::Verifier;
use super::devices::KnownDevices;
use crate::engine::RuleSet;
use crate::key::Key;
use crate::model::display::{Span, counted};
use crate::model::error::BuildErrorKind::{Contradictory, OutOfRange};
use crate::model::error::{BuildError, check_period, ensure};
use crate::model::outcome::Outcome;

#[derive(Clone, Debug, Default)]
pub(crate) struct LoginSettings {
    /// The key that names the account, if the policy has one.
    pub(crate) account: Option<Key>,
    pub(crate) password: Option<Key>,
    pub(crate) outcomes: Vec<(StatusCode, Outcome)>,
    pub(crate) verifier: Option<Verifier>,
    pub(crate) handler_sets_challenges: bool,
    pub(crate) devices: Option<KnownDevices>,
    pub(crate) min_response_time: Option<Duration>,
    pub(crate) reports_attempts: bool,
    pub(crate) report_success_after: Option<u64>,
}

impl LoginSettings {
    /// Returns the key that a preset or known devices give for the account.
    pub(crate) fn given_account(&self) -> Option<&Key> {
        self.account
            .as_ref()
            .or(self.devices.as_ref().map(|devices| &devices.account))
    }

    /// Returns whether some status is declared to mean a success.
    pub(crate) fn declares_success(&self) -> bool {
        self.outcomes
            .iter()
            .any(|(_, outcome)| *outcome == Outcome::Success)
    }

    /// Returns whether a verifier or the handler acts on a challenge that is due.
    pub(super) fn sets_challenges(&self) -> bool {
        self.verifier.is_some() || self.handler_sets_challenges
    }

    /// Returns the first setting that needs a secret which all instances share.
    pub(super) fn needing_secret(&self) -> Option<&'static str> {
        let signs_challenges = self.verifier.as_ref().is_some_and(|it| it.needs_secret);
        if self.devices.is_some() {
            Some("known_devices")
        } else if signs_challenges {
            Some("challenge")
        } else {
            self.password.as_ref().map(|_| "password")
        }
    }

    /// Checks that each setting is in range, and that the policy's rules give it something to do.
    pub(super) fn check(&self, set: &RuleSet, counts_failures: bool) -> Result<(), BuildError> {
        if let Some(least) = self.min_response_time {
            check_period("min_response_time", least)?;
        }
        let has_both = self.verifier.is_some() && self.handler_sets_challenges;
        let problem = "the policy also says that its handler sets challenges: remove one";
        ensure(!has_both, Contradictory, "challenge", problem)?;
        if self.sets_challenges() {
            let challenges = set.rules.iter().any(|rule| rule.challenge_after.is_some());
            let problem = "no rule ever sets a challenge: give one `challenge_after`";
            let setting = self.verifier.as_ref().map_or("challenge", |it| it.setting);
            ensure(challenges, Contradictory, setting, problem)?;
        }
        self.password.as_ref().map_or(Ok(()), Key::validate)?;
        let problem = "0 is out of range: use 1 or more, or `report_attempts` for every success";
        ensure(
            self.report_success_after != Some(0),
            OutOfRange,
            "report_success_after",
            problem,
        )?;

        let needing_failures = [
            ("password", self.password.is_some()),
            ("outcomes", !self.outcomes.is_empty()),
            ("report_attempts", self.reports_attempts),
            ("report_success_after", self.report_success_after.is_some()),
        ];
        let problem = "no rule counts failures, so it has no effect: remove it";
        for (setting, is_set) in needing_failures {
            ensure(!is_set || counts_failures, Contradictory, setting, problem)?;
        }
        Ok(())
    }

    /// Describes each setting in a sentence.
    pub(super) fn describe(&self, counts_failures: bool) -> Vec<String> {
        let mut sentences = Vec::new();
        for (status, outcome) in &self.outcomes {
            let meaning = match outcome {
                Outcome::Success => "a success",
                Outcome::Failure => "a failure",
                Outcome::Ignored => "not counted",
            };
            sentences.push(format!("Status {} is {meaning}", status.as_u16()));
        }
        if self.declares_success() {
            let words = "No other status is a success unless the handler says so";
            sentences.push(words.to_owned());
        } else if counts_failures {
            let words = "The handler must state each outcome, or its 2xx or 3xx is a failure and becomes a 500";
            sentences.push(words.to_owned());
        }
        sentences.extend(self.devices.iter().map(KnownDevices::describe));
        if let Some(password) = &self.password {
            let words = format!("The same wrong {password} counts against an account once");
            sentences.push(words);
        }
        if self.reports_attempts {
            sentences.push("Each attempt is an event".to_owned());
        }
        if let Some(count) = self.report_success_after {
            let failures = counted(count, "failure");
            sentences.push(format!("A success after {failures} is an event"));
        }
        sentences.extend(self.verifier.iter().flat_map(Verifier::describe));
        if self.handler_sets_challenges {
            let words = "The handler is told when a challenge is due, and must set it";
            sentences.push(words.to_owned());
        }
        if let Some(least) = self.min_response_time.map(Span::of) {
            sentences.push(format!("The handler's answers take at least {least}"));
        }
        sentences
    }
}
