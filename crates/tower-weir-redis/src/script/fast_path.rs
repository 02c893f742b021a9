//! The client's half of `lua/fast_path.lua`.
//!
//! On the fast path the script decides and stores, but answers only with what its keys held before.
//! Running the core on those values gives the same decisions and their verdicts, and spares Redis's
//! one thread.

use bytes::BufMut;
use smallvec::SmallVec;
use tower_weir_core::{Answer, Counting, Limit, Micros, Op, Reply, State, Step};

use super::kind::kind_of;

/// The highest cost that the fast path takes, so that the sum of a call's costs is exact in Lua.
const MAX_COST: u64 = 1_000_000_000_000;

/// The script writes no count as high as this.
const MAX_COUNT: u64 = 1 << 52;

/// Whether the fast path can decide a request with these steps.
#[inline]
pub(crate) fn suits(steps: &[Step]) -> bool {
    steps.iter().all(|step| usual_cost(step).is_some())
}

/// The steps of a call, for as long as the fast path could decide them.
#[derive(Clone, Debug, Default)]
pub(super) struct FastPath {
    /// Each step's key and cost.
    steps: Vec<(usize, u64)>,
    keys: Vec<Key>,
    ruled_out: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Key {
    /// The index of its limit among the call's.
    limit: usize,
    /// The sum of its steps' costs.
    cost: u64,
}

impl FastPath {
    pub(super) fn with_capacity(steps: usize) -> Self {
        Self {
            steps: Vec::with_capacity(steps),
            keys: Vec::with_capacity(steps),
            ruled_out: false,
        }
    }

    /// Adds a step. Keys and limits are numbered from 0, in the order in which they first appear.
    #[inline]
    pub(super) fn push(&mut self, key: usize, limit: usize, step: &Step) {
        let Some(cost) = usual_cost(step).filter(|_| !self.ruled_out) else {
            self.ruled_out = true;
            return;
        };
        match self.keys.get_mut(key) {
            Some(known) if known.limit == limit => known.cost += cost,
            Some(_) => self.ruled_out = true,
            None => self.keys.push(Key { limit, cost }),
        }
        self.steps.push((key, cost));
    }

    /// Returns the two arguments that ask for the fast path, if it can decide the call. `time` is
    /// close to the script's.
    pub(super) fn encode(
        &self,
        limits: &[Limit],
        time: impl Fn() -> Micros,
    ) -> Option<[Vec<u8>; 2]> {
        if !self.is_possible() {
            return None;
        }
        let mut classes: SmallVec<[Key; 8]> = SmallVec::new();
        let mut class_of = Vec::with_capacity(self.keys.len());
        for key in &self.keys {
            let known = classes.iter().position(|class| class == key);
            class_of.push(known.unwrap_or(classes.len()).try_into().ok()?);
            if known.is_none() {
                classes.push(*key);
            }
        }
        let mut packed = Vec::with_capacity(34 * classes.len());
        for Key { limit, cost } in classes {
            let (span, numbers) = match &limits[limit] {
                Limit::Rate(rate) => {
                    let [limit_or_start, period] = match rate.counting() {
                        Counting::Bucket => [rate.limit, rate.period],
                        Counting::Calendar => {
                            let window = rate.window(time());
                            [window.start, window.end - window.start]
                        }
                        _ => [0, rate.period],
                    };
                    let span = match rate.counting() {
                        _ if !rate.is_refundable() => 0,
                        _ if rate.stores_period() => 3,
                        Counting::FixedWindow | Counting::Calendar => 2,
                        _ => 1,
                    };
                    (span, [rate.capacity, limit_or_start, period, cost])
                }
                _ => (0, [MAX_COUNT, 0, 0, 0]),
            };
            packed.extend([kind_of(&limits[limit]), span]);
            for number in numbers {
                packed.put_f64_le(number as f64);
            }
        }
        Some([packed, class_of])
    }

    /// Returns the replies to requests of these `sizes`, or `None` if the fast path cannot have
    /// sent these `values`.
    pub(super) fn replay(
        &self,
        limits: &[Limit],
        values: &[u8],
        sizes: &[usize],
        now: Micros,
    ) -> Option<Vec<Reply>> {
        let mut states = Vec::with_capacity(self.keys.len());
        for value in values.split(|&byte| byte == b',') {
            states.push(state(value, now)?);
        }
        if !self.is_possible() || states.len() != self.keys.len() {
            return None;
        }
        let mut rest = &self.steps[..];
        let mut replies = Vec::with_capacity(sizes.len());
        for &size in sizes {
            replies.push(self.run(limits, rest.split_off(..size)?, &mut states, now));
        }
        Some(replies)
    }

    fn run(
        &self,
        limits: &[Limit],
        steps: &[(usize, u64)],
        states: &mut [State],
        now: Micros,
    ) -> Reply {
        // A state does not read its step's id.
        let id = tower_weir_core::Id {
            digest: [0, 0],
            group: 0,
        };
        let step = |key: usize, cost| {
            Step::new(
                id,
                limits[self.keys[key].limit].clone(),
                Op::Charge { cost },
            )
        };
        let judge = |&(key, cost): &(usize, u64)| states[key].judge(&step(key, cost), now);
        let answers: SmallVec<[Answer; 8]> = steps.iter().map(judge).collect();
        let admitted = answers.iter().all(|&answer| answer == Answer::Admit);
        let verdicts = steps.iter().zip(answers).map(|(&(key, cost), answer)| {
            states[key].apply(&step(key, cost), answer, admitted, now)
        });
        Reply {
            now,
            verdicts: verdicts.collect(),
        }
    }

    fn is_possible(&self) -> bool {
        !self.ruled_out && !self.steps.is_empty()
    }
}

/// Returns a step's cost if the fast path can decide the step.
#[inline]
fn usual_cost(step: &Step) -> Option<u64> {
    let cost = match step.op {
        Op::Charge { cost } => cost,
        Op::Lease { cost, most } if most == cost => cost,
        _ => return None,
    };
    let usual = match &step.limit {
        Limit::Rate(rate) => {
            rate.counting() != Counting::SlidingLog
                && !rate.is_assumed()
                && (1..=MAX_COST).contains(&cost)
        }
        Limit::Block => cost == 1,
        Limit::Lockout(_)
        | Limit::InFlight { .. }
        | Limit::Distinct(_)
        | Limit::Surge(_)
        | Limit::Journal(_) => false,
    };
    (usual && !step.is_advisory).then_some(cost)
}

/// Reads a usage as `lua/format.lua` describes it. A missing key's value is empty. The span is left
/// out, since no verdict on a charge depends on it.
fn state(value: &[u8], now: Micros) -> Option<State> {
    if value.is_empty() {
        return Some(State::default());
    }
    let usage = str::from_utf8(value).ok()?.split('@').next()?;
    let (at, counts) = usage.split_at_checked(16)?;
    let (count, previous) = counts.split_once('+').unwrap_or((counts, "0"));
    let (at, count, previous) = (
        at.parse().ok()?,
        count.parse().ok()?,
        previous.parse().ok()?,
    );
    let is_possible = at <= now && count < MAX_COUNT && previous < MAX_COUNT;
    is_possible.then(|| State::from_counts(at, count, previous))
}

#[cfg(test)]
mod tests {
    use tower_weir_core::{Algorithm, Id, Rate};

    use super::*;

    const NOW: Micros = 1_893_456_000_000_000;

    /// Replays one request that charges two buckets of five.
    fn replay(values: &str) -> Option<Vec<Reply>> {
        replay_under(Rate::per_minute(5), values)
    }

    fn replay_under(rate: Rate, values: &str) -> Option<Vec<Reply>> {
        let id = Id {
            digest: [0, 0],
            group: 0,
        };
        let limit = Limit::Rate(rate.try_into().unwrap());
        let step = Step::new(id, limit.clone(), Op::Charge { cost: 1 });
        let mut fast_path = FastPath::default();
        fast_path.push(0, 0, &step);
        fast_path.push(1, 0, &step);
        fast_path.replay(&[limit], values.as_bytes(), &[2], NOW)
    }

    #[test]
    fn replays_what_the_keys_held() {
        let verdicts = &replay("18934560000000003,").unwrap()[0].verdicts;
        assert_eq!((verdicts[0].remaining, verdicts[1].remaining), (1, 4));
    }

    #[test]
    fn a_window_that_was_refunded_to_nothing_keeps_the_count_before_it() {
        let rate = Rate::per_minute(5).algorithm(Algorithm::SlidingWindow);
        let verdicts = &replay_under(rate, "18934560000000000+3,").unwrap()[0].verdicts;
        assert_eq!((verdicts[0].remaining, verdicts[1].remaining), (1, 4));
    }

    #[test]
    fn refuses_values_that_the_fast_path_cannot_send() {
        for values in [
            "",
            ",,",
            "1893456000000000,",
            "18934560000000013,",
            "18934560000000003+,",
            "18934560000000009999999999999999,",
            "189345600000000\u{e9}3,",
        ] {
            assert_eq!(replay(values), None, "{values:?}");
        }
    }
}
