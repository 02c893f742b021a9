//! Decides in a shared store's place while it is down, and tells it afterwards.
//!
//! While the store answers, the `mirror` learns each verdict, and `instances` counts those that
//! have traffic. When it fails, the mirror goes on from there with this instance's share of what is
//! left. What it counts then waits in `write_back` until the store has it.

mod instances;
mod mirror;
mod write_back;

use std::fmt;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use smallvec::SmallVec;

use self::instances::Instances;
use self::mirror::{Mirror, PEEK, Taker, Version};
use self::write_back::WriteBack;
use super::stack::SharedStore;
use super::store::{Outcome, Store, verdicts_of};
use crate::{Limit, Op, Reply, Step, Steps, Verdict};

/// A shared store, and what this instance needs to go on without it.
pub struct Fallback<R: Store> {
    store: SharedStore<R>,
    mirror: Arc<Mirror>,
    instances: Arc<Instances<R>>,
    write_back: WriteBack<R>,
}

/// The mirror's version of each step's counter when the store was asked about it, or `None` if the
/// store lacked some of this instance's usage.
type Versions = SmallVec<[Option<Version>; 4]>;

/// Places among a request's steps.
type Places = SmallVec<[usize; 4]>;

impl<R: Store> Fallback<R> {
    /// Wraps a store, and remembers at most `max_keys` of its counters. The instances are counted,
    /// unless their number is given.
    pub fn new(store: SharedStore<R>, max_keys: usize, instances: Option<u64>) -> Self {
        let remote = store.remote();
        let mirror = Arc::new(Mirror::new(max_keys, remote.context().clock.clone()));
        // The requests that leases pay for never reach the store, so its grants stand for them.
        let learner = mirror.clone();
        let _ = store.leases.on_refill.set(Box::new(move |step, reply| {
            learner.learn(step, &reply.verdicts[0], reply.now, None);
        }));
        Self {
            mirror,
            instances: Instances::new(remote, instances),
            write_back: WriteBack::new(&store),
            store,
        }
    }

    /// Returns the store itself.
    #[inline]
    pub fn store(&self) -> &SharedStore<R> {
        &self.store
    }

    /// Says which service this instance belongs to, so that it counts only that service's instances.
    /// Only the first call has an effect.
    pub fn join_service(&self, service: u64) {
        let _ = self.instances.service.set(service);
    }

    /// Returns how many keys are held in this process, and how many were evicted.
    pub fn memory_size(&self) -> (u64, u64) {
        self.mirror.size()
    }

    /// Returns whether any key may be blocked, in the store or by a block that it has yet to get.
    #[inline]
    pub fn may_hold_blocks(&self) -> bool {
        self.store.may_hold_blocks() || self.write_back.backlog.is_running()
    }

    /// Decides a request without I/O, if the store can. Every request comes here first, so this is
    /// what counts as traffic.
    #[inline]
    pub fn run_locally(&self, steps: &[Step]) -> Option<Reply> {
        let now = self.store.remote().context().clock.now();
        self.instances.note_traffic(now);
        self.store.run_locally_at(steps, now)
    }

    /// Has the store decide a request, and learns from its answer.
    ///
    /// # Errors
    ///
    /// If the store did not decide it all. [`decide`](Self::decide) can then do the rest.
    pub async fn run(&self, steps: &[Step]) -> Outcome<R::Error> {
        let (mut outcome, versions) = self.ask(steps).await;
        let stands = match &mut outcome {
            Ok(reply) => self.honour_owed(steps, &versions, reply),
            Err(_) => true,
        };
        if stands {
            self.learn(steps, &versions, &outcome);
        }
        outcome
    }

    /// Decides the steps at the `open` places in memory, and writes their verdicts into `reply`.
    /// What they take is written back.
    pub fn decide(&self, steps: &[Step], open: &[usize], reply: &mut Reply) {
        let steps = pick(steps, open);
        let decided = self
            .mirror
            .decide(&steps, self.instances.count(), reply.now);
        if decided.admits(&steps) {
            self.write_back
                .record(&steps, &decided.verdicts, decided.now);
            self.store.slots.adopt(&steps, &decided.verdicts);
        }
        put(reply, open, &decided);
    }

    /// Runs steps that cannot refuse a request. If the store fails, this returns its error beside
    /// the mirror's reply.
    pub async fn amend(&self, steps: &[Step]) -> (Reply, Option<R::Error>) {
        let (late, direct) = self.late_and_direct(steps);
        // A refund that fails may be tried again, so its late steps wait for the direct ones to succeed.
        let (refunds, others): (Places, Places) =
            late.into_iter().partition(|&at| is_refund(&steps[at]));
        let mut reply = Reply::unknown(steps, self.store.now());
        self.amend_late(steps, &others, &mut reply);
        let error = self.amend_direct(steps, &direct, &mut reply).await;
        if error.is_none() {
            self.amend_late(steps, &refunds, &mut reply);
        }
        (reply, error)
    }

    /// Queues such steps, and does not wait.
    pub fn send(&self, steps: &[Step]) {
        let (late, direct) = self.late_and_direct(steps);
        if !late.is_empty() {
            self.amend_decided(&pick(steps, &late));
        }
        let steps = pick(steps, &direct);
        self.write_back.forget_reset(&steps);
        self.amend_mirror(&peek_at(&steps, is_note), Taker::Store);
        self.store.send(steps);
    }

    /// Corrects charges: the `stored` steps those that the store took, and the `decided` ones those
    /// that [`decide`](Self::decide) took.
    ///
    /// If the store has any to correct, this returns a future that ends when it has, or has failed
    /// to. They go ahead if that is dropped.
    pub fn correct(&self, stored: Steps, decided: &[Step]) -> Option<BoxFuture<'static, ()>> {
        if !decided.is_empty() {
            self.amend_decided(decided);
        }
        (!stored.is_empty()).then(|| {
            self.amend_mirror(&stored, Taker::Store);
            self.store.send_and_watch(stored)
        })
    }

    async fn ask(&self, steps: &[Step]) -> (Outcome<R::Error>, Versions) {
        let version =
            |step: &Step| (!self.write_back.is_owed(step.id)).then(|| self.mirror.version(step.id));
        let versions = steps.iter().map(version).collect();
        let outcome = self.store.run(steps).await;
        if let Err(failure) = &outcome {
            // Nothing is written back until the store answers again.
            *self.write_back.backlog.error.lock() = Some(failure.error.clone());
        }
        (outcome, versions)
    }

    /// Has the mirror confirm an admission under the counters whose usage the store partly lacks.
    /// If it refuses, this gives back what the store took, and returns `false`.
    fn honour_owed(&self, steps: &[Step], versions: &Versions, reply: &mut Reply) -> bool {
        let is_owed = |&place: &usize| versions[place].is_none();
        let places: Places = (0..steps.len()).filter(is_owed).collect();
        if places.is_empty() || !reply.admits(steps) {
            return true;
        }
        let owed = pick(steps, &places);
        let known = self.mirror.decide(&owed, 1, reply.now);
        let is_admitted = known.admits(&owed);
        if !is_admitted {
            let taken = steps.iter().zip(&reply.verdicts);
            let undo = taken.filter_map(|(step, verdict)| step.undo(verdict));
            self.store.send(undo.collect());
            reply.verdicts.iter_mut().for_each(|it| it.taken = 0);
        }
        for (place, known) in places.into_iter().zip(known.verdicts) {
            let verdict = &mut reply.verdicts[place];
            if known.used > verdict.used || steps[place].vetoes(known.answer) {
                *verdict = Verdict {
                    taken: verdict.taken,
                    detail: verdict.detail,
                    ..known
                };
            }
        }
        is_admitted
    }

    fn learn(&self, steps: &[Step], versions: &Versions, outcome: &Outcome<R::Error>) {
        let now = outcome
            .as_ref()
            .map_or_else(|_| self.store.now(), |reply| reply.now);
        let verdicts = verdicts_of(outcome);
        let is_refused = steps
            .iter()
            .zip(verdicts)
            .any(|(step, it)| step.vetoes(it.answer));
        for ((step, version), verdict) in steps.iter().zip(versions).zip(verdicts) {
            // A wait for holds has a twin on the same key.
            if !verdict.is_known()
                || matches!(step.op, Op::AwaitHolds { .. })
                || step.limit.is_journal()
            {
                continue;
            }
            // A peek or a refusal under a smaller tier's rate may see less than the store still holds.
            let only_looks = is_refused || matches!(step.op, Op::Peek { .. });
            let may_see_less = only_looks && matches!(step.limit, Limit::Rate(_));
            let version = version.filter(|_| !may_see_less && !self.write_back.is_owed(step.id));
            self.mirror.learn(step, verdict, now, version);
        }
    }

    /// Returns the places of the steps that amend what the mirror decided, and of those that are for
    /// the store.
    fn late_and_direct(&self, steps: &[Step]) -> (Places, Places) {
        (0..steps.len()).partition(|&place| self.write_back.must_carry(&steps[place]))
    }

    fn amend_late(&self, steps: &[Step], places: &[usize], reply: &mut Reply) {
        if !places.is_empty() {
            put(reply, places, &self.amend_decided(&pick(steps, places)));
        }
    }

    /// Runs the steps at these places on the mirror and on the store.
    async fn amend_direct(
        &self,
        steps: &[Step],
        places: &[usize],
        reply: &mut Reply,
    ) -> Option<R::Error> {
        let steps = pick(steps, places);
        if steps.is_empty() {
            return None;
        }
        // Owed usage must not arrive after a reset, but it is still owed if the reset fails.
        if self.write_back.backlog.error.lock().is_none() {
            self.write_back.forget_reset(&steps);
        }
        let is_left_out = |step: &Step| is_note(step) || is_refund(step);
        let local = self.amend_mirror(&peek_at(&steps, is_left_out), Taker::Store);
        let (outcome, versions) = self.ask(&steps).await;
        if outcome.is_ok() {
            self.write_back.forget_reset(&steps);
        }
        self.learn(&steps, &versions, &outcome);
        put(reply, places, outcome.as_ref().unwrap_or(&local));
        let failure = outcome.err()?;
        let notes: Steps = steps.into_iter().filter(is_note).collect();
        self.amend_mirror(&notes, Taker::Store);
        Some(failure.error)
    }

    fn amend_decided(&self, steps: &[Step]) -> Reply {
        let reply = self.amend_mirror(steps, Taker::Mirror);
        self.write_back.record(steps, &[], reply.now);
        reply
    }

    fn amend_mirror(&self, steps: &[Step], taker: Taker) -> Reply {
        let (instances, now) = (self.instances.count(), self.store.now());
        self.mirror.amend(steps, taker, instances, now)
    }
}

impl<R: Store + fmt::Debug> fmt::Debug for Fallback<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.store.fmt(f)
    }
}

/// Returns whether a step that follows a request records a value, such as a revocation. The store
/// chooses its mark, so the mirror records it by itself only if the store fails.
fn is_note(step: &Step) -> bool {
    matches!(
        (step.op, &step.limit),
        (Op::Charge { .. }, Limit::Distinct(_))
    )
}

fn is_refund(step: &Step) -> bool {
    matches!(step.op, Op::Refund { .. })
}

/// Returns the steps, with a peek in the place of each one that is left out.
fn peek_at(steps: &[Step], is_left_out: impl Fn(&Step) -> bool) -> Steps {
    let mut steps = Steps::from(steps);
    for step in steps.iter_mut().filter(|step| is_left_out(step)) {
        step.op = PEEK;
    }
    steps
}

fn pick(steps: &[Step], places: &[usize]) -> Steps {
    places.iter().map(|&place| steps[place].clone()).collect()
}

/// Writes into `whole` the reply to the steps at these places.
fn put(whole: &mut Reply, places: &[usize], part: &Reply) {
    whole.now = part.now;
    for (&place, verdict) in places.iter().zip(&part.verdicts) {
        whole.verdicts[place] = *verdict;
    }
}
