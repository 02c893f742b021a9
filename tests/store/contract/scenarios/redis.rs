//! What only a Redis store can get wrong.

use tower_weir_core::{Limit, Op, RESERVATION_LAPSE, Rate, Settlement};

use crate::contract::store::Store;
use crate::contract::words::{
    ALGORITHMS, Counter, DAY, HOUR, MILLI, MINUTE, bucket, checked, ladder, rate,
};

pub(super) fn a_flushed_script_is_reloaded_and_runs_once(store: &Store<'_>) {
    let counter = Counter::new(bucket(10, HOUR));
    let gate = Counter::new(Limit::Block);
    for (step, remaining) in [
        (counter.charge(3), 7),
        (counter.peek(), 7),
        (
            counter.step(Op::Refund {
                cost: 1,
                mark: None,
            }),
            8,
        ),
        (counter.step(Op::Lease { cost: 1, most: 2 }), 6),
        (counter.reserve(1), 5),
        (counter.step(Op::Renew { ticket: 1 }), 5),
        (counter.settle(1, Settlement::Fail), 5),
        (counter.step(Op::Reset), 10),
        (gate.step(Op::Block { span: HOUR }), 0),
    ] {
        for server in store.deployment.primaries() {
            server.command(&["SCRIPT", "FLUSH"]);
        }
        assert_eq!(store.one(step.clone()).remaining, remaining, "{step:?}");
    }
}

pub(super) fn a_key_lives_as_long_as_its_usage_counts(store: &Store<'_>) {
    let assert_lives = |counter: &Counter, span: u64| {
        let (key, server) = store.locate(counter);
        let left = server.command(&["PTTL", &key]).integer().unsigned_abs() * MILLI;
        assert!(
            left.abs_diff(span) < MINUTE,
            "{counter:?} lives {left}, not {span}"
        );
    };
    let rates = ALGORITHMS.map(|algorithm| rate(algorithm, 5, 400 * DAY));
    let slow = checked(Rate::per_hour(1).burst(5));
    for counter in rates.into_iter().chain([slow]).map(Counter::new) {
        assert_lives(&counter, store.one(counter.charge(5)).reset);
    }

    let guarded = Counter::new(ladder(&[(1, HOUR)], DAY));
    store.one(guarded.reserve(1));
    assert_lives(&guarded, RESERVATION_LAPSE + HOUR + DAY);
    store.one(guarded.settle(1, Settlement::Fail));
    assert_lives(&guarded, HOUR + DAY);

    store.one(guarded.step(Op::Reset));
    let (key, server) = store.locate(&guarded);
    assert_eq!(server.command(&["EXISTS", &key]).integer(), 0);
}
