//! Acting on an account's devices, and on a policy's surge, from outside a request.

use std::time::Duration;

use tower_weir_core::{Op, SurgeOp};

use super::attempt::AttemptHeaders;
use super::handle::Policy;
use super::target::Target;
use crate::key::digest::Subject;
use crate::login::{DeviceClaim, LoginGuard, generation};
use crate::model::error::{Error, check_period};
use crate::request::caller::Caller;
use crate::rule::Audience;

/// How a policy's [surge rule](crate::Rule::surge) stands. See [`Policy::surge`].
#[derive(Clone, Copy, Debug)]
pub struct SurgeStatus {
    is_on: bool,
    forced_for: Option<Duration>,
}

impl SurgeStatus {
    /// Returns whether there is a surge.
    pub fn is_on(&self) -> bool {
        self.is_on
    }

    /// Returns how much longer that is [forced](Policy::force_surge), if it is.
    pub fn forced_for(&self) -> Option<Duration> {
        self.forced_for
    }
}

/// Known devices.
impl Policy {
    /// Returns the cookie that makes the caller's browser a [known device](crate::KnownDevices) of
    /// their account, for the end of a password reset.
    ///
    /// Call it only for someone who has proved that the account is theirs. Give the name as they
    /// type it at the login. Start the caller from their request, so that the browser stays known to
    /// its other accounts, and a client that sends `Weir-Device` gets that header.
    ///
    /// # Errors
    ///
    /// Fails if the store does not answer, if the caller names no account, or if the policy has no
    /// known devices.
    pub async fn trust_device(&self, caller: &Caller) -> Result<AttemptHeaders, Error> {
        let policy = self.snapshot();
        let caller = &*policy.identify(caller).await?;
        let target = Target::new(&policy, caller)?;
        let (guard, accounts) = device_owner(&target)?;
        let reads = accounts.iter().map(|&it| guard.revocations.read(it));
        let reply = target.run(reads.collect()).await?;
        let mut claim = DeviceClaim::of(guard, None, &target.context);
        if let Some(claim) = &mut claim {
            // The owner has proved who they are, so the device starts a fresh budget.
            claim.forget_device();
            let marks = reply.verdicts.iter().map(|verdict| verdict.value_mark());
            claim.learn_generation(generation(marks));
        }
        let token = claim.and_then(|claim| claim.token(guard, false));
        Ok(AttemptHeaders::of_device(token))
    }

    /// Makes strangers of all the account's known devices, for when its password changes. Their
    /// shared budget of failures starts afresh.
    ///
    /// To keep the browser that made the change known, call [`trust_device`](Self::trust_device)
    /// afterwards. This acts on every spelling of the name, since whoever had the old password could
    /// have signed in under any.
    ///
    /// # Errors
    ///
    /// Fails if the store does not answer, if the caller names no account, or if the policy has no
    /// known devices.
    pub async fn revoke_devices(&self, caller: &Caller) -> Result<(), Error> {
        let policy = self.snapshot();
        let caller = &*policy.identify(caller).await?;
        let target = Target::new(&policy, caller)?;
        let (guard, accounts) = device_owner(&target)?;
        let budgets = target.counters(|rule| rule.audience == Audience::KnownDevices);
        let resets = budgets.map(|(rule, subject)| target.step(rule, subject, Op::Reset));
        let revoke = accounts.iter().map(|&it| guard.revocations.revoke(it));
        target.run(resets.chain(revoke).collect()).await.map(drop)
    }
}

/// Surges. On Redis these read and change the state that all instances share.
impl Policy {
    /// Returns how the policy's [surge rule](crate::Rule::surge) stands.
    ///
    /// # Errors
    ///
    /// Fails if the store does not answer, or if the policy has no surge rule.
    pub async fn surge(&self) -> Result<SurgeStatus, Error> {
        self.ask_about_surge(None).await
    }

    /// Forces the surge on or off for `duration`, whatever the failures say.
    ///
    /// # Errors
    ///
    /// Fails as [`surge`](Self::surge) does, or if `duration` is not from 1 ms to 400 days.
    pub async fn force_surge(&self, is_on: bool, duration: Duration) -> Result<SurgeStatus, Error> {
        let span = check_period("for", duration)?;
        self.ask_about_surge(Some(SurgeOp::Force { is_on, span }))
            .await
    }

    /// Ends [`force_surge`](Self::force_surge) early, so that the failures decide again.
    ///
    /// # Errors
    ///
    /// Fails as [`surge`](Self::surge) does.
    pub async fn stop_forcing_surge(&self) -> Result<SurgeStatus, Error> {
        let (is_on, span) = (false, 0);
        self.ask_about_surge(Some(SurgeOp::Force { is_on, span }))
            .await
    }

    async fn ask_about_surge(&self, force: Option<SurgeOp>) -> Result<SurgeStatus, Error> {
        let policy = self.snapshot();
        let watch = policy.surge_watch().ok_or_else(|| {
            let problem = "it has no surge rule: add one, or use the `adaptive-login` preset";
            policy.misuse(problem)
        })?;
        let verdict = watch.ask(&policy.set, force).await?;
        Ok(SurgeStatus {
            is_on: verdict.used > 0,
            forced_for: (verdict.forced_for() > 0)
                .then(|| Duration::from_micros(verdict.forced_for())),
        })
    }
}

/// Returns the policy's guard, and the subjects of the account whose devices the caller means.
fn device_owner<'a>(target: &Target<'a>) -> Result<(&'a LoginGuard, Vec<Subject>), Error> {
    let policy = target.policy;
    let guard = policy.login.as_deref();
    let (guard, key) = guard
        .zip(guard.and_then(LoginGuard::device_account))
        .ok_or_else(|| policy.misuse("it has no known devices: turn them on"))?;
    let accounts: Vec<_> = policy.set.all_subjects(key, &target.context).collect();
    if accounts.is_empty() {
        return Err(policy.misuse("the caller names no account"));
    }
    Ok((guard, accounts))
}
