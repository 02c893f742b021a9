//! Usage and resets that arrive late, from another region.

use tower_weir_core::Settlement::SubtractShare;
use tower_weir_core::{Algorithm, Answer, MAX_USAGE, Micros, Op, SECOND, Step};

use crate::contract::store::Store;
use crate::contract::words::{
    ALGORITHMS, Counter, DAY, HOUR, MINUTE, START, distinct, ladder, rate,
};

fn usage(counter: &Counter, cost: u64, at: Micros) -> Step {
    counter.step(Op::RecordUsage { cost, at })
}

fn used_after(store: &Store<'_>, step: Step) -> u64 {
    store.run(&[step]).verdicts[0].used
}

pub(super) fn late_usage_counts_as_if_it_had_been_charged_on_time(store: &Store<'_>) {
    let pairs = ALGORITHMS.map(|it| [(); 2].map(|()| Counter::new(rate(it, 100, MINUTE))));
    store.advance(30 * SECOND);
    for [on_time, _] in &pairs {
        assert!(store.admits(on_time.charge(80)));
    }
    store.advance(10 * SECOND);
    for [_, late] in &pairs {
        store.run(&[usage(late, 80, START + 30 * SECOND)]);
    }
    for _ in 0..9 {
        for [on_time, late] in &pairs {
            let verdicts = store.run(&[on_time.peek(), late.peek()]).verdicts;
            assert_eq!(verdicts[0], verdicts[1], "{late:?}");
        }
        store.advance(10 * SECOND);
    }
}

pub(super) fn late_usage_stays_in_its_own_window(store: &Store<'_>) {
    store.advance(MINUTE + 15 * SECOND);
    for (algorithm, used) in [
        (Algorithm::FixedWindow, 1),
        (Algorithm::SlidingWindow, 1 + 30),
        (Algorithm::SlidingLog, 1 + 40),
    ] {
        let counter = Counter::new(rate(algorithm, 100, MINUTE));
        assert!(store.admits(counter.charge(1)));
        let late = usage(&counter, 40, START + 50 * SECOND);
        assert_eq!(used_after(store, late), used, "{algorithm}");
        let too_late = usage(&counter, 40, START - SECOND);
        assert_eq!(used_after(store, too_late), used, "{algorithm}");
    }
}

pub(super) fn late_usage_is_never_refused_and_has_a_bound(store: &Store<'_>) {
    for algorithm in ALGORITHMS {
        let counter = Counter::new(rate(algorithm, 10, MINUTE));
        assert_eq!(used_after(store, usage(&counter, 25, START + HOUR)), 25);
        let is_window = [Algorithm::FixedWindow, Algorithm::SlidingWindow].contains(&algorithm);
        let (all, bound) = if is_window {
            (925, MAX_USAGE)
        } else {
            (110, 110)
        };
        assert_eq!(used_after(store, usage(&counter, 900, START)), all);
        assert_eq!(used_after(store, usage(&counter, MAX_USAGE, START)), bound);
    }
    let values = Counter::new(distinct(2, HOUR, 0));
    for (value, used) in [(1, 1), (1, 1), (2, 2), (3, 2)] {
        let step = usage(&values.of_value(value, 0), 1, START);
        assert_eq!(used_after(store, step), used);
    }
}

pub(super) fn late_failures_lock_from_the_time_of_the_last(store: &Store<'_>) {
    let counter = Counter::new(ladder(&[(3, 5 * MINUTE)], DAY));
    store.advance(MINUTE);
    let failures = |count, at| counter.step(Op::RecordFailures { count, at });
    let steps = [failures(1, START + 20 * SECOND), failures(2, START)];
    let verdict = store.run(&steps).verdicts[1];
    assert_eq!(verdict.answer, Answer::Wait(4 * MINUTE + 20 * SECOND));
}

pub(super) fn a_late_reset_spares_a_key_that_was_used_since(store: &Store<'_>) {
    let limits = ALGORITHMS.map(|algorithm| rate(algorithm, 5, DAY));
    let limits = limits.into_iter().chain([ladder(&[(5, HOUR)], DAY)]);
    let counters: Vec<_> = limits.map(Counter::new).collect();
    store.advance(MINUTE);
    let at = START + MINUTE;
    for counter in &counters {
        let share = Counter::new(counter.limit.clone()).in_group(counter.id.group);
        let failures = Op::RecordFailures { count: 2, at };
        store.run(&[share.step(failures), counter.step(failures)]);
        for (since, used) in [(at - 1, 2), (at, 0)] {
            let reset = share.step(Op::ResetIfIdle { since });
            let verdicts = (store.run(&[reset, counter.settle(0, SubtractShare)])).verdicts;
            let found = (verdicts[0].used, verdicts[1].used);
            assert_eq!(found, (used, used), "{counter:?}");
        }
    }
}
