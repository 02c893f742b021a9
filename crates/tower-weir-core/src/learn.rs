//! Rebuilds a key's state from the verdict that another store gave on it.
//!
//! A verdict tells how much is used, and when all of that ends. Where that leaves the state open,
//! the usage is taken to be as recent as it can be.

use crate::algorithm::sliding_window;
use crate::arithmetic::{mul_div, mul_div_up};
use crate::state::Usage;
use crate::{Answer, CheckedRate, Counting, Limit, Micros, Op, State, Step, SurgeOp, Verdict};

impl State {
    /// Makes the state agree with the `verdict` that another store gave `step` at `now`, and adds
    /// the hold that the step took. Other holds there count as usage here.
    ///
    /// Unless the verdict `is_latest`, it can only raise the usage.
    pub(crate) fn learn(&mut self, step: &Step, verdict: &Verdict, now: Micros, is_latest: bool) {
        if self.is_empty() && verdict.used == 0 && verdict.forced_for() == 0 {
            return;
        }
        let stored = self.as_stored(step, now);
        let step = stored.as_ref().unwrap_or(step);
        let peek = Step::new(step.id, step.limit.clone(), Op::Peek { cost: 1 });
        self.judge(&peek, now);
        if let (Op::Reserve { .. }, Some(release)) = (step.op, step.undo(verdict)) {
            // The hold may be here already.
            self.apply(&release, Answer::Admit, true, now);
            self.apply(step, Answer::Admit, true, now);
        }
        let (mut used, mut reset, mut mark) = (verdict.used, verdict.reset, verdict.value_mark());
        if !is_latest {
            let known = self.apply(&peek, Answer::Admit, true, now);
            let is_rate = matches!(step.limit, Limit::Rate(_));
            if now < self.at || (is_rate && used <= known.used && reset <= known.reset) {
                return;
            }
            (used, reset) = (used.max(known.used), reset.max(known.reset));
            mark = mark.max(known.value_mark());
        }

        let count = match reset {
            0 => 0,
            _ => used.saturating_sub(self.holds().len() as u64).max(1),
        };
        // The time of the latest usage, if that counts for `lifetime`.
        let latest_use = |lifetime: Micros| (now + reset).saturating_sub(lifetime).min(now);
        match &step.limit {
            // Other instances' slots may be freed at any moment.
            Limit::InFlight { .. } | Limit::Journal(_) => {}
            Limit::Surge(_) => self.learn_surge(step, verdict, now),
            Limit::Distinct(limit) => {
                let used = if reset == 0 { 0 } else { used };
                let mut values = self.take_values();
                values.learn(limit, used, mark, latest_use(limit.period()));
                self.extra_mut().usage = Usage::Distinct(Box::new(values));
            }
            _ if count == 0 => self.clear(),
            Limit::Block => self.set(now, reset.div_ceil(1_000), 0),
            Limit::Lockout(ladder) => {
                let lifetime = ladder.lock_after(count) + ladder.forget_after();
                self.set(latest_use(lifetime), count, 0);
            }
            Limit::Rate(rate) => match rate.counting() {
                Counting::Bucket => {
                    self.clear();
                    rate.overdraw(self, latest_use(rate.refill_time(count)), count);
                }
                Counting::SlidingLog => self.set(latest_use(rate.period), count, 0),
                Counting::SlidingWindow => self.learn_sliding_window(rate, count, reset, now),
                Counting::FixedWindow | Counting::Calendar => self.set(now, count, 0),
            },
        }
        if let Limit::Rate(rate) = &step.limit
            && (rate.stores_window || self.span().is_some())
        {
            rate.note_charge(self, now);
        }
        // This sets the state's expiry, and its standing in a full store.
        let is_attempt = matches!(step.op, Op::Reserve { .. });
        self.apply(
            if is_attempt { step } else { &peek },
            Answer::Admit,
            false,
            now,
        );
    }

    /// Splits `used` between the two windows, by what was last learned in the earlier one.
    fn learn_sliding_window(&mut self, rate: &CheckedRate, used: u64, reset: Micros, now: Micros) {
        let time_left = rate.window(now).end - now;
        let (_, last_learned) = sliding_window::counts(rate, self, now);
        let most = mul_div(used, rate.period, time_left);
        let previous = if reset <= time_left {
            most
        } else {
            last_learned.min(most)
        };
        let current = used.saturating_sub(mul_div_up(previous, time_left, rate.period));
        self.set(now, current, previous);
    }

    /// Holds this detector to what the other has decided, for as long as that decision lasts.
    fn learn_surge(&mut self, step: &Step, verdict: &Verdict, now: Micros) {
        let is_on = verdict.used > 0;
        let span = if is_on {
            verdict.reset
        } else {
            verdict.forced_for()
        };
        let op = Op::Surge(SurgeOp::Force { is_on, span });
        self.apply(&Step { op, ..step.clone() }, Answer::Admit, true, now);
    }
}
