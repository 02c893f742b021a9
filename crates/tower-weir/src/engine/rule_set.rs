//! A policy's compiled rules, and the store that counts for them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use tower_weir_core::Ticket;
use tower_weir_core::overrides::Table;

use super::rule_mask::RuleMask;
use crate::key::digest::{Digests, Salt, Subject};
use crate::key::{self, Frame, Key};
use crate::model::reason::Reason;
use crate::model::warning::Warning;
use crate::request::context::{NameForm, RequestContext, RequestSettings};
use crate::response::{Refusal, Responder, ResponseStyle};
use crate::rule::{CompiledRule, Counts, Kind, Requests};
use crate::store::{Backend, OnStoreError};
use crate::telemetry::{LimiterTelemetry, PolicyTelemetry, RuleInfo, WarningLog};

/// The parts of a limiter that every decision needs.
pub(crate) struct LimiterCore {
    pub(crate) backend: Arc<Backend>,
    /// The store's overrides and grants, as far as this instance knows them.
    pub(crate) overrides: Arc<Table>,
    /// Whether the store lists other regions, or stands in for one that does.
    pub(crate) has_other_regions: bool,
    pub(crate) request: RequestSettings,
    /// The responder of the policies that set none.
    pub(crate) responder: Responder,
    pub(crate) digests: Digests,
    pub(crate) telemetry: Arc<LimiterTelemetry>,
    /// It starts at a random number, so that two instances' tickets do not collide.
    pub(crate) next_ticket: AtomicU64,
}

impl LimiterCore {
    /// Returns a fresh name for one request's holds.
    pub(crate) fn new_ticket(&self) -> Ticket {
        self.next_ticket.fetch_add(1, Ordering::Relaxed) % (1 << 52)
    }
}

/// The rules of one policy, which are decided together.
pub(crate) struct RuleSet {
    pub(crate) name: String,
    pub(crate) limiter: Arc<LimiterCore>,
    /// The limiter's store, in the form that passes changes on if the policy crosses regions.
    backend: Arc<Backend>,
    pub(crate) is_across_regions: bool,
    pub(crate) rules: Vec<CompiledRule>,
    pub(crate) style: ResponseStyle,
    pub(crate) on_store_error: OnStoreError,
    pub(crate) telemetry: Arc<PolicyTelemetry>,
    /// Digests a key's values into a subject.
    pub(crate) subjects: Salt,
    /// The subject of the global key, which is the same for every request.
    pub(crate) everyone: Subject,
    /// Whether any rule takes a reservation or a slot.
    pub(crate) has_holds: bool,
    pub(super) has_shadows: bool,
    pub(super) has_meters: bool,
    /// Whether all the rules are plain rates, and are counted in memory.
    pub(crate) has_shortcut: bool,
    /// Whether some rule limits every address, whoever is behind it.
    pub(crate) has_address_rule: bool,
}

impl RuleSet {
    pub(crate) fn new(
        name: String,
        limiter: &Arc<LimiterCore>,
        mut rules: Vec<CompiledRule>,
        style: ResponseStyle,
        on_store_error: OnStoreError,
        is_across_regions: bool,
        warnings: WarningLog,
    ) -> Arc<Self> {
        let is_reported =
            |rule: &CompiledRule| rule.requests().is_some_and(Requests::has_reported_meter);
        let has_reported_meters = rules.iter().any(is_reported);
        for index in 0..rules.len() {
            let first = rules.iter().position(|other| other.key == rules[index].key);
            rules[index].key_number = first.unwrap_or(index) as u8;
            if let Kind::Requests(requests) = &mut rules[index].kind {
                requests.takes_callers_cost = requests.has_reported_meter() == has_reported_meters;
            }
        }
        let info = rules.iter().map(describe_to_telemetry).collect();
        let subjects = limiter.digests.salt(&[&name, "subjects"]);
        Arc::new(Self {
            telemetry: limiter.telemetry.for_policy(&name, info, warnings),
            everyone: subjects.subject(&Frame::global()),
            subjects,
            has_holds: rules.iter().any(|rule| rule.kind.needs_ticket()),
            has_address_rule: rules.iter().any(|rule| {
                rule.is_enforced()
                    && rule.kind.has_counters()
                    && rule.inputs.is_by_address_alone()
                    && !rule.needs_identity()
            }),
            has_meters: rules.iter().any(|rule| rule.meter().is_some()),
            has_shortcut: !limiter.backend.is_shared()
                && rules.iter().all(CompiledRule::is_plain_rate),
            has_shadows: rules.iter().any(|rule| rule.shadow),
            name,
            limiter: Arc::clone(limiter),
            backend: if is_across_regions {
                limiter.backend.across_regions()
            } else {
                Arc::clone(&limiter.backend)
            },
            is_across_regions,
            rules,
            style,
            on_store_error,
        })
    }

    #[inline]
    pub(crate) fn backend(&self) -> &Backend {
        &self.backend
    }

    #[inline]
    pub(crate) fn rule(&self, index: u8) -> &CompiledRule {
        &self.rules[usize::from(index)]
    }

    /// Returns the set of rules for which `wanted` is true.
    pub(crate) fn select(&self, wanted: impl Fn(&CompiledRule) -> bool) -> RuleMask {
        let selected = self.rules.iter().zip(0..).filter(|(rule, _)| wanted(rule));
        selected.fold(RuleMask::NONE, |mask, (_, index)| mask.with(index))
    }

    /// Returns the digest of the caller's values for `key`, or `None` if the caller lacks the key.
    #[inline(always)]
    pub(crate) fn subject(
        &self,
        key: &Key,
        context: &RequestContext<'_>,
    ) -> Result<Option<Subject>, Reason> {
        if key.is_global() {
            return Ok(Some(self.everyone));
        }
        if let Some(address) = key.ipv4(context) {
            return Ok(Some(self.subjects.ipv4_subject(address)));
        }
        self.framed_subject(key, context)
    }

    /// Returns the subject that stored format 1 gives the caller, if that is not the `current` one.
    ///
    /// That format told apart some spellings that are now one name. Such a caller is counted under
    /// both subjects, so that whatever is stored under the finer one still holds.
    pub(crate) fn former_subject(
        &self,
        key: &Key,
        context: &RequestContext<'_>,
        current: Subject,
    ) -> Option<Subject> {
        if !self.backend.is_shared() || !key.reads_account() {
            return None;
        }
        let former = self.framed_subject(key, &context.with_names(NameForm::Format1));
        former.ok()?.filter(|former| *former != current)
    }

    /// Returns the caller's subject under `key`, and then their former one if they have one.
    pub(crate) fn all_subjects(
        &self,
        key: &Key,
        context: &RequestContext<'_>,
    ) -> impl Iterator<Item = Subject> + use<> {
        let current = self.subject(key, context).unwrap_or(None);
        let former = current.and_then(|current| self.former_subject(key, context, current));
        current.into_iter().chain(former)
    }

    /// Returns the subject of the client's address, if there is one.
    pub(crate) fn address_subject(&self, context: &RequestContext<'_>) -> Option<Subject> {
        let client = context.ip().map(Ok);
        self.subject(&key::ip(), &RequestContext { client, ..*context })
            .unwrap_or(None)
    }

    /// Returns the rules that `mask` selects.
    pub(crate) fn selected(&self, mask: RuleMask) -> impl Iterator<Item = &CompiledRule> {
        let rules = self.rules.iter().zip(0..);
        rules.filter_map(move |(rule, index)| mask.contains(index).then_some(rule))
    }

    /// Returns a refusal in this policy's style.
    #[inline]
    pub(crate) fn refusal(&self, reason: Reason) -> Refusal {
        Refusal::new(reason, &self.style)
    }

    /// Raises a set-up warning about this policy.
    pub(crate) fn warn(&self, warning: Warning) {
        self.telemetry.warnings.raise(warning);
    }

    /// Raises a set-up warning about the limiter, unless this policy silences it.
    pub(crate) fn warn_about_limiter(&self, warning: Warning) {
        if !self.telemetry.warnings.is_silenced(warning.kind) {
            self.limiter.telemetry.warnings.raise(warning);
        }
    }

    fn framed_subject(
        &self,
        key: &Key,
        context: &RequestContext<'_>,
    ) -> Result<Option<Subject>, Reason> {
        let mut frame = Frame::default();
        let found = key.resolve(context, &mut frame)?;
        Ok(found.then(|| self.subjects.subject(&frame)))
    }
}

fn describe_to_telemetry(rule: &CompiledRule) -> RuleInfo {
    RuleInfo {
        name: Arc::clone(&rule.name),
        key: rule.key.to_string(),
        limit: rule.usual_limit(),
        shadow: rule.shadow,
        reason: rule.kind.reason(),
        shared: rule.key.is_shared(),
        counts_all_requests: rule.key.is_global() && rule.counts() == Counts::Requests,
    }
}
