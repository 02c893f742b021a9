//! One policy's blocks: looking for them, and setting the automatic ones.
//!
//! A request only records its offence. The background thread adds the offences to a counter in the
//! store, which all instances share, and blocks the address that fills it.

use std::mem;
use std::net::IpAddr;
use std::sync::Arc;

use futures_util::future::join_all;
use smallvec::{SmallVec, smallvec};
use tower_weir_core::{Answer, Limit, Micros, Op, Step, Steps};

use super::automatic::AutoBlock;
use crate::decide::Check;
use crate::engine::{Evaluation, Fault, Plan, RuleSet, Unjudged};
use crate::key::digest::{Salt, Subject};
use crate::key::{self, Key};
use crate::request::context::RequestContext;
use crate::store::{OnStoreError, StoreAnswer};
use crate::telemetry::{EventKind, Topic, Who};

pub(crate) struct Blocks {
    set: Arc<RuleSet>,
    salt: Salt,
    /// The keys that rules fall back on. A block on one holds even if a request has the first choice.
    pub(crate) later_choices: Vec<Key>,
    pub(crate) automatic: Option<AutoBlock>,
}

impl Check for Blocks {
    fn is_idle(&self, context: &RequestContext<'_>) -> bool {
        !self.set.backend().may_hold_blocks() && !matches!(context.client, Some(Err(_)))
    }

    /// Adds steps that look for a block on the caller, unless the store knows that there is none.
    fn add_steps(&self, plan: &mut Plan, context: &RequestContext<'_>) {
        // A block by address would fall on an undeclared proxy, and so on all its clients.
        if let (Some(_), Some(Err(cause))) = (&self.automatic, context.client)
            && cause.peer().is_some()
        {
            plan.error = Some(Unjudged::Fault(Fault::no_address(cause).into()));
        }
        if self.set.backend().may_hold_blocks() {
            for subject in self.blockable_subjects(plan, context) {
                plan.push(subject, self.step(subject, Op::Charge { cost: 1 }));
            }
        }
    }

    fn on_refusal(&self, evaluation: Evaluation<'_>, context: &RequestContext<'_>) {
        if let (Some(automatic), Some(ip)) = (&self.automatic, context.ip())
            && automatic.is_offence(evaluation)
        {
            let counted_as = context.settings.client_ip.group(ip);
            automatic.offences.lock().add(counted_as, ip);
        }
    }
}

impl Blocks {
    pub(crate) fn new(set: &Arc<RuleSet>, automatic: Option<AutoBlock>) -> Arc<Self> {
        let keys = set.rules.iter().map(|rule| rule.key.choices());
        let later = keys.flat_map(|choices| choices.into_iter().skip(1));
        Arc::new(Self {
            later_choices: later
                .filter(|key| !key.is_shared() && *key != key::ip())
                .collect(),
            set: Arc::clone(set),
            salt: set.limiter.digests.salt(&[&set.name, "blocks"]),
            automatic,
        })
    }

    /// Returns a step on the block of `subject`.
    pub(crate) fn step(&self, subject: Subject, op: Op) -> Step {
        Step::new(self.salt.id(subject), Limit::Block, op)
    }

    /// Returns the steps that lift the block of `subject`, and forget its offences.
    pub(crate) fn lift(&self, subject: Subject) -> impl Iterator<Item = Step> {
        let forget = self
            .automatic
            .as_ref()
            .map(|it| it.step(subject, Op::Reset));
        [self.step(subject, Op::Reset)].into_iter().chain(forget)
    }

    /// Drops the offences of an address that have not reached the store yet.
    pub(crate) fn forget_offences(&self, ip: IpAddr) {
        if let Some(automatic) = &self.automatic {
            let counted_as = self.set.limiter.request.client_ip.group(ip);
            automatic.offences.lock().forget(counted_as);
        }
    }

    /// Continues the offences of the policy that this one replaces.
    pub(crate) fn take_over(&self, replaced: &Self) {
        if let (Some(new), Some(old)) = (&self.automatic, &replaced.automatic) {
            *new.offences.lock() = mem::take(&mut old.offences.lock());
        }
    }

    /// Takes one round's worth of offences to the store. Returns `None` if there are none.
    pub(crate) fn charge_offences(&self) -> Option<impl Future> {
        let automatic = self.automatic.as_ref()?;
        let offences = automatic.offences.lock().take();
        let has_any = !offences.is_empty();
        let charges = offences
            .into_iter()
            .map(|(ip, count)| self.charge(automatic, ip, count));
        has_any.then(|| join_all(charges))
    }

    /// Records that a block was set or lifted.
    pub(crate) fn report(
        &self,
        kind: EventKind,
        subject: Subject,
        ip: Option<IpAddr>,
        lasts: Micros,
    ) {
        let (telemetry, subject) = (&self.set.telemetry, Some(subject));
        telemetry.record_rare(Topic::new(kind, None, None), Who { subject, ip }, lasts);
        if kind != EventKind::Unblock {
            telemetry.metrics.blocked(kind == EventKind::AutoBlock);
        }
    }

    /// Counts an address's offences in the store, and blocks it if they are now too many. If the
    /// store fails, the fallback counts them and holds the block, and the store is told afterwards.
    async fn charge(&self, automatic: &AutoBlock, ip: IpAddr, offences: u64) {
        let (set, settings) = (&self.set, &self.set.limiter.request);
        let context = RequestContext {
            client: Some(Ok(ip)),
            ..RequestContext::empty(settings)
        };
        let is_spared = settings.client_ip.is_proxy(ip) || automatic.exempt.contains(ip);
        let (false, Some(address)) = (is_spared, set.address_subject(&context)) else {
            return;
        };
        let cost = offences.min(automatic.refusals.limit);
        // If another instance has blocked it already, the first step keeps the second from counting.
        // The second only advises, so the fallback holds it to the whole limit and not to a share.
        let steps: Steps = smallvec![
            self.step(address, Op::Charge { cost: 1 }),
            automatic.step(address, Op::Overdraw { cost })
        ];
        let answer = set.backend().decide(&steps, OnStoreError::Local).await;
        if let StoreAnswer::Store(reply) | StoreAnswer::Fallback(reply, _) = answer
            && let [blocked, counted] = reply.verdicts[..]
            && blocked.answer == Answer::Admit
            && counted.remaining == 0
        {
            let span = automatic.duration;
            let block = self.step(address, Op::Block { span });
            set.backend()
                .send(smallvec![block, automatic.step(address, Op::Reset)]);
            self.report(EventKind::AutoBlock, address, Some(ip), span);
        }
    }

    /// Returns the caller's address, and whatever else the policy's rules know them by. A block holds
    /// even under a rule that is not in the plan, such as one for another method.
    #[cold]
    fn blockable_subjects(
        &self,
        plan: &Plan,
        context: &RequestContext<'_>,
    ) -> SmallVec<[Subject; 4]> {
        let mut subjects = SmallVec::new();
        let mut add = |subject| {
            if !subjects.contains(&subject) {
                subjects.push(subject);
            }
        };
        for (rule, index) in self
            .set
            .rules
            .iter()
            .zip(0..)
            .filter(|(rule, _)| !rule.key.is_shared())
        {
            let planned = plan
                .origins
                .iter()
                .filter(|origin| origin.rule == Some(index));
            if planned.clone().next().is_some() {
                planned.for_each(|origin| add(origin.subject));
            } else if !plan.missing.contains(index) || rule.kind.counted_key().is_some() {
                // A distinct rule may have the caller's key, and lack only the value that it counts.
                self.set.all_subjects(&rule.key, context).for_each(&mut add);
            }
        }
        for key in &self.later_choices {
            self.set.all_subjects(key, context).for_each(&mut add);
        }
        self.set.address_subject(context).into_iter().for_each(add);
        subjects
    }
}
