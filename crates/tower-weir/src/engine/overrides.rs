//! What overrides and grants make of a caller's limit.

use tower_weir_core::overrides::{Entry, Holder, Value};
use tower_weir_core::{Limit, Micros};

use super::rule_set::RuleSet;
use crate::key::digest::Subject;
use crate::request::context::RequestContext;
use crate::rule::CompiledRule;

/// What sets one caller apart under one rule.
pub(crate) enum Exception {
    /// They have this limit in place of their tier's.
    Limit(Limit),
    /// They are unlimited under a rule that cannot record that.
    LeftOut,
}

impl RuleSet {
    /// Returns what the caller's override and grants come to, if they have any.
    #[inline]
    pub(crate) fn exception(
        &self,
        rule: &CompiledRule,
        subject: Subject,
        context: &RequestContext<'_>,
    ) -> Option<Exception> {
        let holder = holder(rule, subject);
        if !self.limiter.overrides.may_have(holder) {
            return None;
        }
        self.look_up(holder, rule, context, |_, _| {})
    }

    /// Works out the holder's exception, and tells `on_grant` of each grant in it, and of its end.
    #[inline(never)]
    pub(crate) fn look_up(
        &self,
        holder: Holder,
        rule: &CompiledRule,
        context: &RequestContext<'_>,
        mut on_grant: impl FnMut(&Entry, Micros),
    ) -> Option<Exception> {
        let (table, now) = (&self.limiter.overrides, || self.backend().now());
        let (mut own, mut has_grants) = (None, false);
        table.for_each_of(holder, |entry| match entry.value() {
            Value::Override(limit) if entry.is_live(now) => own = Some((limit, entry.at)),
            Value::Grant { .. } => has_grants = true,
            _ => {}
        });

        // An override that its rule, edited since, would now refuse is ignored.
        let own = own.and_then(|(own, at)| Some((rule.overridden(own, context.tier).ok()?, at)));
        let mut limit = match own {
            Some((Some(ref limit), _)) => limit.clone(),
            Some((None, _)) => return Some(Exception::LeftOut),
            None if has_grants => rule.limit_for(context),
            None => return None,
        };
        if let (Limit::Rate(rate), true) = (&mut limit, has_grants) {
            let now = now();
            // A grant's maker may not have known the caller's own rate, nor a later override. Either
            // can have a longer window, but an override revives no grant that had ended before it.
            let may_last = |entry: &Entry, ends: Micros| match (&own, context.tier) {
                (Some((_, set_at)), _) => match rule.limit_for(context) {
                    Limit::Rate(usual) => *set_at < ends.max(usual.end_of_grant(entry.at)),
                    _ => *set_at < ends,
                },
                (None, Some(tier)) if tier.own_limit(&rule.name).is_some() => true,
                _ => now < entry.until,
            };
            let mut sum = 0;
            table.for_each_of(holder, |entry| {
                if let Value::Grant { amount, ends } = entry.value()
                    && may_last(entry, ends)
                    && let ends = rate.end_of_grant(entry.at)
                    && now < ends
                {
                    sum = amount.saturating_add(sum);
                    on_grant(entry, ends);
                }
            });
            *rate = rate.raised_by(sum);
        }
        Some(Exception::Limit(limit))
    }
}

#[inline]
pub(crate) fn holder(rule: &CompiledRule, Subject(subject): Subject) -> Holder {
    let rule = rule.tag;
    Holder { subject, rule }
}
