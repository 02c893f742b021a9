//! The token bucket. `count` tokens have been taken since `at`, and they are refilled evenly.
//!
//! `at` only ever moves by whole periods, or to a moment when the bucket is full. So no fraction of
//! a token is stored or rounded, and the rate is exact however long the bucket is in use.

use crate::arithmetic::mul_div;
use crate::{CheckedRate, Micros, State};

#[inline(always)]
pub(super) fn used(rate: &CheckedRate, state: &State, now: Micros) -> u64 {
    taken(rate, state).saturating_sub(mul_div(now - state.at, rate.limit, rate.period))
}

#[inline(always)]
pub(super) fn wait(rate: &CheckedRate, state: &State, now: Micros, target: u64) -> Micros {
    state.at + rate.refill_time(taken(rate, state) - target) - now
}

#[inline(always)]
pub(super) fn charge(rate: &CheckedRate, state: &mut State, now: Micros, cost: u64) -> Micros {
    let taken = taken(rate, state);
    // This becomes the mark. It is rounded down, so that a refund never underestimates idle time.
    let full_at = state.at + mul_div(taken, rate.period, rate.limit);
    if full_at < now {
        state.set(now, cost, 0);
        return now;
    }
    let periods = (now - state.at) / rate.period;
    let count = taken - periods * rate.limit + cost;
    store(rate, state, state.at + periods * rate.period, count);
    full_at
}

pub(super) fn refund(
    rate: &CheckedRate,
    state: &mut State,
    now: Micros,
    cost: u64,
    mark: Option<Micros>,
) {
    // Without the charge, the bucket could have been full since the mark, gaining no tokens. The
    // tokens that it gained in that time are deducted from the refund.
    let idle = mark.map_or(0, |mark| now.saturating_sub(mark));
    let cost = cost.min(rate.max_usage());
    if idle < rate.refill_time(cost) {
        // Keep `at <= now`: subtract whole periods, and add their tokens to `count`.
        let at = state.at + idle;
        let periods = at.saturating_sub(now).div_ceil(rate.period);
        // The count is not capped here, since a larger limit may have been charged meanwhile.
        let count = (state.count + periods * rate.limit).saturating_sub(cost);
        store(rate, state, at.saturating_sub(periods * rate.period), count);
    }
}

/// Returns the count, capped at the most that this rule could have stored: the capacity plus one
/// period's refill. The cap is not written back, so a request under a smaller tier erases no usage.
///
/// A bucket that is deep in debt is marked by `previous`, and has a higher cap.
#[inline(always)]
fn taken(rate: &CheckedRate, state: &State) -> u64 {
    let most = match state.previous() {
        0 => rate.capacity,
        _ => rate.max_usage(),
    };
    state.count.min(most + rate.limit)
}

/// Replaces the usage. The mark of a debt stays for as long as the count needs it.
#[inline(always)]
fn store(rate: &CheckedRate, state: &mut State, at: Micros, count: u64) {
    let is_in_debt = state.previous() > 0 && count > rate.capacity + rate.limit;
    state.set(at, count, is_in_debt.into());
}
