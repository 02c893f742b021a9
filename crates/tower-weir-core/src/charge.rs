//! The commonest step, a charge to a rate, without the checks that only other steps need.
//!
//! A property test holds it to the same verdicts and states as `step.rs`.

use crate::state::Worth;
use crate::{Answer, CheckedRate, Detail, Id, Limit, Micros, Op, State, Step, Verdict};

/// A [`Step`] that charges a rate, and can refuse the request.
#[derive(Clone, Copy, Debug)]
pub struct Charge<'a> {
    /// The counter.
    pub id: Id,
    /// The rate.
    pub rate: &'a CheckedRate,
    /// The units to take.
    pub cost: u64,
}

impl Charge<'_> {
    /// Returns the step that this stands for.
    #[inline]
    pub fn step(&self) -> Step {
        let op = Op::Charge { cost: self.cost };
        Step::new(self.id, Limit::Rate(*self.rate), op)
    }

    /// The first pass, as in [`State::judge`].
    #[inline(always)]
    pub(crate) fn judge(&self, state: &mut State, now: Micros) -> Answer {
        if !self.is_ordinary(state, now) {
            return self.judge_as_step(state, now);
        }
        let spare = self.rate.capacity - self.cost;
        if self.rate.used(state, now) <= spare {
            Answer::Admit
        } else {
            Answer::Wait(self.rate.wait(state, now, spare))
        }
    }

    /// The second pass, as in [`State::apply`]. It completes a `verdict` that has the first pass's
    /// answer.
    #[inline(always)]
    pub(crate) fn apply(
        &self,
        state: &mut State,
        verdict: &mut Verdict,
        admitted: bool,
        now: Micros,
    ) {
        if !self.is_ordinary(state, now) {
            return self.apply_as_step(state, verdict, admitted, now);
        }
        let rate = self.rate;
        if admitted {
            verdict.taken = self.cost;
            verdict.detail = Detail::Charged(rate.charge(state, now, self.cost));
        }
        verdict.used = rate.used(state, now);
        verdict.remaining = rate.capacity.saturating_sub(verdict.used);
        if verdict.used > 0 {
            verdict.reset = rate.wait(state, now, 0);
        }
        if !state.is_empty() {
            state.keep_until(now + verdict.reset);
        }
        state.worth.share_used = Worth::share(state.count + state.previous(), rate.capacity);
    }

    /// Returns whether the state is only a count from the past, and the cost is one that can fit.
    #[inline(always)]
    fn is_ordinary(&self, state: &State, now: Micros) -> bool {
        let can_fit = self.cost > 0 && self.cost <= self.rate.capacity;
        can_fit && !state.has_extra() && state.at <= now && !self.rate.is_refundable()
    }

    #[cold]
    fn judge_as_step(&self, state: &mut State, now: Micros) -> Answer {
        state.judge(&self.step(), now)
    }

    #[cold]
    fn apply_as_step(&self, state: &mut State, verdict: &mut Verdict, admitted: bool, now: Micros) {
        *verdict = state.apply(&self.step(), verdict.answer, admitted, now);
    }
}
