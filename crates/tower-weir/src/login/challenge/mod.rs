//! Challenges, such as a proof of work or a CAPTCHA.
//!
//! A [`Verifier`] opens a [checker], which sets challenges and checks answers. [`Challenges`] does what
//! is the same for all of them: it finds the answer, bounds the time, and [spends](spent) the answer.

#[cfg(feature = "altcha")]
mod altcha;
#[cfg(feature = "captcha")]
mod captcha;
mod checker;
#[cfg(feature = "altcha")]
mod puzzle;
#[cfg(feature = "captcha")]
mod siteverify;
mod spent;
mod verifier;

#[cfg(feature = "altcha")]
pub use self::altcha::Altcha;
#[cfg(feature = "captcha")]
pub use self::captcha::Captcha;
pub use self::checker::ChallengeAnswer;
use self::checker::{Checker, Occasion, Slots};
use self::spent::SpentAnswers;
pub use self::verifier::Verifier;
use super::scope;
use crate::engine::RuleSet;
use crate::key::Key;
use crate::key::digest::Digests;
use crate::model::error::{BuildError, check_hook_timeout};
use crate::model::reason::Reason;
use crate::request::context::RequestContext;
use crate::response::Refusal;
use crate::rule::Counts;
use crate::telemetry::EventKind;

/// A policy's verifier, in the form that requests meet.
pub(crate) struct Challenges {
    verifier: Verifier,
    checker: Box<dyn Checker>,
    key: [u8; 32],
    slots: Slots,
    spent: SpentAnswers,
    /// The key that names the account, if the policy has one.
    account: Option<Key>,
    /// Whether a surge is acted on. A shadow rule only reports it.
    heeds_surges: bool,
}

impl Challenges {
    /// `secret` holds the digests of the key that signs cookies.
    pub(super) fn new(
        set: &RuleSet,
        verifier: &Verifier,
        account: Option<&Key>,
        secret: &Digests,
        is_administrative: bool,
    ) -> Result<Self, BuildError> {
        verifier.token.validate()?;
        check_hook_timeout(verifier.setting, verifier.timeout)?;

        let by_account = set.rules.iter().filter(|rule| rule.by_account);
        let of_rules = by_account
            .map(|rule| &rule.key)
            .min_by_key(|key| key.reads_address());
        let mut surges = set.rules.iter().filter(|it| it.counts() == Counts::Surge);
        let checker = (verifier.open)(is_administrative)?;
        let salt = secret.salt(&[&set.name, "challenges"]);
        let seed = salt.digest(&[]).map(u64::to_le_bytes);
        Ok(Self {
            key: blake3::derive_key("tower-weir 1 challenges", seed.as_flattened()),
            slots: Slots::new(checker.most_at_once()),
            checker,
            spent: SpentAnswers::new(set, verifier.spent_for)?,
            account: account.or(of_rules).cloned(),
            heeds_surges: surges.any(|rule| !rule.shadow),
            verifier: verifier.clone(),
        })
    }

    pub(super) fn has_answer(&self, context: &RequestContext<'_>) -> bool {
        self.token_of(context).is_some()
    }

    /// Spends the request's answer, if it is right and has not been used. Otherwise this returns the
    /// 403, with a new challenge if the checker sets its own.
    pub(super) async fn verify(
        &self,
        set: &RuleSet,
        context: &RequestContext<'_>,
        is_surging: bool,
    ) -> Result<(), Refusal> {
        // A request that names no account gets a challenge that is good only for such requests.
        let account = self
            .account
            .as_ref()
            .and_then(|key| scope::values(key, context));
        let account = account.unwrap_or_default();
        let occasion = Occasion {
            account: account.bytes(),
            now: set.backend().now(),
            is_surging: is_surging && self.heeds_surges,
            key: &self.key,
            slots: &self.slots,
            timeout: self.verifier.timeout,
        };
        // Only a right answer is spent, so that wrong ones cannot fill the store.
        if let Some(id) = self.check(set, context, occasion).await
            && self.spent.spend(set, &id).await
        {
            return Ok(());
        }
        let refusal = set.refusal(Reason::ChallengeRequired);
        Err(refusal.with_challenge(self.checker.issue(occasion)))
    }

    /// Returns the id of the request's answer, if it has one that is right.
    async fn check(
        &self,
        set: &RuleSet,
        context: &RequestContext<'_>,
        occasion: Occasion<'_>,
    ) -> Option<String> {
        let answer = ChallengeAnswer {
            token: self.token_of(context)?,
            client_ip: context.ip(),
        };
        let checking = self.checker.check(answer, occasion);
        let verdict = tokio::time::timeout(self.verifier.timeout, checking).await;
        verdict
            .unwrap_or_else(|_| Err("it timed out".into()))
            .unwrap_or_else(|error| {
                let telemetry = &set.limiter.telemetry;
                telemetry.hook_failed(EventKind::VerifierFailure, &set.name, &error);
                None
            })
    }

    fn token_of(&self, context: &RequestContext<'_>) -> Option<String> {
        let frame = scope::values(&self.verifier.token, context)?;
        String::from_utf8(frame.last_value().to_vec()).ok()
    }
}
