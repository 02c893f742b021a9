//! A shortcut for the commonest policy: a few rates that only admit or refuse, in memory.
//!
//! It asks the store what a [`Plan`] would, and describes an ordinary admission itself. For any other
//! answer it makes the plan afterwards, so that the usual code reads the reply.

use tower_weir_core::{Answer, Charge, CheckedRate, Limit, Micros, Reply, Verdict};

use super::evaluation::Admission;
use super::overrides::Exception;
use super::plan::{Origin, Plan};
use super::rule_set::RuleSet;
use crate::key::digest::Subject;
use crate::model::decision::{Decision, Quota, Unit};
use crate::request::context::RequestContext;
use crate::response::{DraftItem, DraftItems, RateLimitHeaders};
use crate::rule::CompiledRule;
use crate::store::Backend;
use crate::telemetry::RequestResult;

/// A request that the store has decided under each of a policy's `N` rules.
pub(crate) struct Shortcut<'a, const N: usize> {
    subjects: &'a [Subject; N],
    charges: &'a [Charge<'a>; N],
    verdicts: &'a [Verdict; N],
    now: Micros,
}

impl<const N: usize> Shortcut<'_, N> {
    /// Has the store decide the request, and passes the result to `then`. Returns `None`, and charges
    /// nothing, if the request needs a plan. The `set` must [have a shortcut](RuleSet::has_shortcut).
    #[inline(always)]
    pub(crate) fn take(
        set: &RuleSet,
        context: &RequestContext<'_>,
        then: impl FnOnce(Shortcut<'_, N>),
    ) -> Option<()> {
        let Backend::Memory(store) = set.backend() else {
            return None;
        };
        let rules: &[CompiledRule; N] = set.rules.as_array()?;
        let mut own_rates = [const { None }; N];
        let (first_rate, later_rates) = own_rates.split_first_mut()?;
        let mut subjects = [set.subject(&rules[0].key, context).ok()??; N];
        let mut charges = [charge(set, &rules[0], subjects[0], context, first_rate)?; N];
        for (index, own_rate) in (1..N).zip(later_rates) {
            let rule = &rules[index];
            subjects[index] = match usize::from(rule.key_number) {
                first if first < index => subjects[first],
                _ => set.subject(&rule.key, context).ok()??,
            };
            charges[index] = charge(set, rule, subjects[index], context, own_rate)?;
        }
        let mut verdicts = [Verdict::default(); N];
        let now = set.telemetry.metrics.time_local(
            #[inline(always)]
            || Some(store.charge(&charges, &mut verdicts)),
        )?;
        then(Shortcut {
            subjects: &subjects,
            charges: &charges,
            verdicts: &verdicts,
            now,
        });
        Some(())
    }

    /// Records and returns the admission, unless the caller is refused or has used a quota up.
    #[inline(always)]
    pub(crate) fn admission(
        &self,
        set: &RuleSet,
        context: &RequestContext<'_>,
    ) -> Option<Admission> {
        let is_ordinary = |(charge, verdict): (&Charge<'_>, &Verdict)| {
            let has_more = verdict.answer == Answer::Admit && verdict.remaining >= verdict.taken;
            has_more && !charge.rate.is_unlimited()
        };
        if !self.charges.iter().zip(self.verdicts).all(is_ordinary) {
            return None;
        }
        let metrics = &set.telemetry.metrics;
        metrics.ended(RequestResult::Allowed);
        for (index, (charge, verdict)) in (0..).zip(self.charges.iter().zip(self.verdicts)) {
            metrics.rule_checked(index, &charge.step(), verdict, RequestResult::Allowed);
        }
        let quota_of = |index: usize| Quota {
            limit: self.charges[index].rate.capacity,
            remaining: self.verdicts[index].remaining,
            reset: self.verdicts[index].reset,
            unit: Unit::REQUESTS,
        };
        let quota = (1..N).map(quota_of).fold(quota_of(0), Quota::tighter);
        let draft_items = || {
            let mut items = DraftItems::default();
            for (index, rule) in set.rules.iter().enumerate() {
                let item = DraftItem {
                    rule: &rule.name,
                    meter: None,
                    limit: &Limit::Rate(*self.charges[index].rate),
                    quota: quota_of(index),
                    used: self.verdicts[index].used,
                    refuses: false,
                };
                items.push(item, self.now);
            }
            items
        };
        Some(Admission {
            headers: RateLimitHeaders::new(set.style.sent_headers(), quota, self.now, draft_items),
            decision: Decision {
                quota: Some(quota),
                client_ip: context.ip(),
                ..Decision::default()
            },
            ..Admission::default()
        })
    }

    /// Fills an empty plan and reply with what was asked and answered.
    #[inline]
    pub(crate) fn fill(&self, plan: &mut Plan, reply: &mut Reply) {
        reply.now = self.now;
        for index in 0..N {
            plan.steps.push(self.charges[index].step());
            plan.origins.push(Origin {
                subject: self.subjects[index],
                rule: Some(index as u8),
                is_extra: false,
            });
            reply.verdicts.push(self.verdicts[index]);
        }
    }
}

/// Returns the caller's charge under one rule, if it applies to them and their tier suits it. A rate
/// that is not the rule's usual one is kept in `own_rate`.
#[inline(always)]
fn charge<'a>(
    set: &RuleSet,
    rule: &'a CompiledRule,
    subject: Subject,
    context: &RequestContext<'_>,
    own_rate: &'a mut Option<CheckedRate>,
) -> Option<Charge<'a>> {
    let requests = rule.requests()?;
    if !rule.applies(context) || rule.misfits(context.tier) {
        return None;
    }
    let exception = match set.limiter.overrides.version() {
        0 => None,
        _ => set.exception(rule, subject, context),
    };
    let rate = match (&exception, context.tier) {
        (None, None) => &requests.rates.usual,
        (None, tier) => own_rate.insert(requests.rates.for_caller(&rule.name, tier)),
        (Some(Exception::Limit(Limit::Rate(own))), _) => own_rate.insert(*own),
        (Some(_), _) => return None,
    };
    Some(Charge {
        id: rule.salt.id(subject),
        rate,
        cost: requests.cost_for(context).ok()?,
    })
}
