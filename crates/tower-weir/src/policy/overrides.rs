//! Setting, listing and removing overrides and grants.

use std::time::Duration;

use tower_weir_core::overrides::{Entry, Holder, MAX_OVERRIDES, Value};
use tower_weir_core::{MAX_PERIOD, Micros, OwnLimit};

use super::handle::Policy;
use super::override_view::Override;
use super::target::Target;
use crate::engine::{RuleSet, holder};
use crate::key::digest::Subject;
use crate::model::error::BuildErrorKind::OutOfRange;
use crate::model::error::{BuildError, Error, check_period, ensure};
use crate::request::caller::Caller;
use crate::rule::{check_grant, is_tag_of_policy};
use crate::telemetry::{EventKind, Topic, Who};

/// Each of the caller's requests adds up their grants, so there must not be too many.
const MAX_GRANTS_OF_ONE_CALLER: usize = 1_000;

/// One caller's exceptions from one rule. The [`Caller`] must give that rule's whole key, or else the
/// address by which the rule counts those who lack it.
///
/// They are kept in the store, and cross regions if the policy does. On Redis every instance follows
/// within about a second, and goes on applying them in an outage. A store holds at most 200,000
/// overrides and grants together.
///
/// ```
/// use tower_weir::{Caller, Limiter, Rate, Rule, key};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let calls = Rule::new("calls", key::named("org"), Rate::per_month(100));
/// let api = Limiter::builder().build()?.policy("api").rule(calls).build()?;
///
/// let acme = Caller::new().key("org", "acme");
/// api.set_override(&acme, "calls", Rate::per_month(500), None).await?;
/// api.grant(&acme, "calls", 50).await?;
/// assert_eq!(api.inspect(&acme).await?.rules()[0].quota().limit(), 550);
/// # Ok(())
/// # }
/// ```
impl Policy {
    /// Gives the caller their own `limit` under `rule`, for a `duration` or until it is cleared. It
    /// takes the place of their tier's limit and of any earlier override. What they have used stays.
    ///
    /// # Errors
    ///
    /// Changes nothing and fails if there is no such rule, if the caller lacks its key, if the limit
    /// is of the wrong kind for it or out of range, if `duration` is not from 1 ms to 400 days, or if
    /// the store holds too many already. If the store fails, the change may have been made.
    pub async fn set_override(
        &self,
        caller: &Caller,
        rule: &str,
        limit: impl Into<OwnLimit>,
        duration: Option<Duration>,
    ) -> Result<(), Error> {
        let (policy, limit) = (self.snapshot(), limit.into());
        let caller = &*policy.identify(caller).await?;
        let (rule, subject) = Target::new(&policy, caller)?.counter_of(rule)?;
        let in_rule = |error: BuildError| error.in_rule(&rule.name);
        rule.overridden(limit, None).map_err(in_rule)?;
        let span = duration.map(|it| check_period("for", it)).transpose()?;

        let held = Held::read(&policy.set, holder(rule, subject)).await?;
        if !held.live().any(is_override) {
            held.check_room().await?;
        }
        let until = span.map_or(Micros::MAX, |span| held.now + span);
        let entry = held.entry(0, until, Value::Override(limit));
        held.write(&[entry], EventKind::Override, span.unwrap_or(0))
            .await
    }

    /// Adds `amount` to what the caller may use under `rule`, until the present window ends. Grants
    /// add up, on top of any override.
    ///
    /// A token bucket or a sliding rate has no fixed window. There a grant lasts one period, and what
    /// was used of it then wears off as other usage does. In a bucket, at most one period's limit
    /// is left to wear off.
    ///
    /// # Errors
    ///
    /// Fails as [`set_override`](Self::set_override) does, if the rule is not a rate or is a leaky
    /// bucket, or if the caller has 1,000 grants under it. If the store fails, [`inspect`](Self::inspect)
    /// the caller before you try again.
    pub async fn grant(&self, caller: &Caller, rule: &str, amount: u64) -> Result<(), Error> {
        let policy = self.snapshot();
        let caller = &*policy.identify(caller).await?;
        let target = Target::new(&policy, caller)?;
        let (rule, subject) = target.counter_of(rule)?;
        let held = Held::read(&policy.set, holder(rule, subject)).await?;
        let rate = check_grant(&target.limit(rule, subject), amount)
            .map_err(|error| error.in_rule(&rule.name))?;
        let has_room = held.live().filter(|it| !is_override(it)).count() < MAX_GRANTS_OF_ONE_CALLER;
        let problem = "the caller has 1,000 grants already: clear them, and grant their sum";
        ensure(has_room, OutOfRange, "amount", problem)?;
        held.check_room().await?;

        // The caller's own tier or billing day, which an operator may not know, can end it later.
        let ends = rate.end_of_grant(held.now);
        let longest = rule
            .kind
            .rates()
            .map_or(MAX_PERIOD, |it| it.longest_period());
        let until = held.now + longest.max(rate.period) * 11 / 10;
        let ticket = policy.set.limiter.new_ticket().max(1);
        let entry = held.entry(ticket, until.max(ends), Value::Grant { amount, ends });
        held.write(&[entry], EventKind::Grant, ends - held.now)
            .await
    }

    /// Ends the caller's override under `rule`, and returns whether there was one.
    ///
    /// # Errors
    ///
    /// Fails if there is no such rule, if the caller lacks its key, or if the store fails.
    pub async fn clear_override(&self, caller: &Caller, rule: &str) -> Result<bool, Error> {
        let policy = self.snapshot();
        let caller = &*policy.identify(caller).await?;
        let (rule, subject) = Target::new(&policy, caller)?.counter_of(rule)?;
        let held = Held::read(&policy.set, holder(rule, subject)).await?;
        held.remove(is_override).await
    }

    /// Takes back the caller's grants under `rule`, and returns whether any was in force. What they
    /// have used stays.
    ///
    /// # Errors
    ///
    /// Fails as [`clear_override`](Self::clear_override) does.
    pub async fn clear_grants(&self, caller: &Caller, rule: &str) -> Result<bool, Error> {
        let policy = self.snapshot();
        let caller = &*policy.identify(caller).await?;
        let target = Target::new(&policy, caller)?;
        let ((rule, subject), context) = (target.counter_of(rule)?, &target.context);
        let held = Held::read(&policy.set, holder(rule, subject)).await?;
        let mut was_met = false;
        policy
            .set
            .look_up(held.holder, rule, context, |_, _| was_met = true);
        let was_listed = held.remove(|entry| !is_override(entry)).await?;
        // Without the caller's tier, whoever made a grant may have known its end better.
        Ok(was_met || (was_listed && context.tier.is_none()))
    }

    /// Returns all of the policy's overrides and grants, the oldest first. A grant is listed until its
    /// window ends, by the tier that [`grant`](Self::grant) was given.
    ///
    /// # Errors
    ///
    /// Fails if the store does not answer.
    pub async fn overrides(&self) -> Result<Vec<Override>, Error> {
        let set = &self.snapshot().set;
        set.backend().refresh_overrides().await?;
        let (table, now) = (&set.limiter.overrides, set.backend().now());
        let is_own = is_tag_of_policy(&set.limiter.digests, &set.name);
        let mut entries = table.select(now, |it| is_own(it.holder.rule));
        entries.sort_unstable_by_key(|entry| (entry.at, entry.holder.subject));
        Ok(entries
            .into_iter()
            .filter_map(|it| Override::of(it, None, set, now))
            .collect())
    }

    /// Ends one of the policy's [`overrides`](Self::overrides) or grants, without the caller's key.
    /// Returns whether it was still in force.
    ///
    /// # Errors
    ///
    /// Fails if the store does not answer.
    pub async fn remove_override(&self, listed: &Override) -> Result<bool, Error> {
        let (set, listed) = (&self.snapshot().set, listed.entry);
        let held = Held::read(set, listed.holder).await?;
        let is_own = is_tag_of_policy(&set.limiter.digests, &set.name);
        let is_listed = |entry: &Entry| is_own(entry.holder.rule) && entry.ticket == listed.ticket;
        held.remove(is_listed).await
    }
}

/// What the store holds for one caller under one rule, just before a change.
struct Held<'a> {
    set: &'a RuleSet,
    holder: Holder,
    /// All the caller's entries, including those that have ended.
    entries: Vec<Entry>,
    now: Micros,
}

impl<'a> Held<'a> {
    async fn read(set: &'a RuleSet, holder: Holder) -> Result<Self, Error> {
        set.backend().read_overrides(holder).await?;
        let mut entries = Vec::new();
        let table = &set.limiter.overrides;
        table.for_each_of(holder, |entry| entries.push(*entry));
        Ok(Self {
            set,
            holder,
            entries,
            now: set.backend().now(),
        })
    }

    fn live(&self) -> impl Iterator<Item = &Entry> {
        self.entries.iter().filter(|it| it.is_live(|| self.now))
    }

    async fn check_room(&self) -> Result<(), BuildError> {
        self.set.backend().freshen_overrides().await;
        let problem = format!(
            "the store holds {MAX_OVERRIDES} overrides and grants, which is the most: remove \
             some, or use tiers"
        );
        let is_full = self.set.limiter.overrides.is_full(self.now);
        ensure(!is_full, OutOfRange, "overrides", problem)
    }

    /// Returns an entry that is dated after the one that it replaces, whatever the clocks say.
    fn entry(&self, ticket: u64, until: Micros, value: Value) -> Entry {
        let replaced = self.entries.iter().find(|it| it.ticket == ticket);
        let at = replaced.map_or(self.now, |it| self.now.max(it.at.saturating_add(1)));
        Entry::new(self.holder, ticket, at, until, value)
    }

    /// Returns whether any of those removed was still listed. A grant is removed even if it seems to
    /// have ended, since its holder's window may be longer.
    async fn remove(&self, wanted: impl Fn(&Entry) -> bool) -> Result<bool, Error> {
        let is_listed = |entry: &Entry| Override::of(*entry, None, self.set, self.now).is_some();
        let is_grant = |entry: &Entry| matches!(entry.value(), Value::Grant { .. });
        let mut removals = self.entries.clone();
        removals.retain(|it| wanted(it) && (is_grant(it) || is_listed(it)));
        let was_listed = removals.iter().any(is_listed);
        for entry in &mut removals {
            *entry = self.entry(entry.ticket, entry.until, Value::Removed);
        }
        let kind = match removals.first() {
            Some(entry) if is_override(entry) => EventKind::OverrideRemoved,
            Some(_) => EventKind::GrantRemoved,
            None => return Ok(false),
        };
        self.write(&removals, kind, 0).await.map(|()| was_listed)
    }

    async fn write(&self, entries: &[Entry], kind: EventKind, lasts: Micros) -> Result<(), Error> {
        let Self { set, holder, .. } = *self;
        set.backend()
            .write_overrides(&set.limiter.overrides, holder, entries)
            .await?;
        let rule = set.rules.iter().position(|rule| rule.tag == holder.rule);
        let topic = Topic::new(kind, None, rule.map(|index| index as u8));
        let subject = Some(Subject(holder.subject));
        set.telemetry
            .record_rare(topic, Who { subject, ip: None }, lasts);
        Ok(())
    }
}

fn is_override(entry: &Entry) -> bool {
    entry.ticket == 0
}
