//! Answers are exact. `twins` carries what is shown here for the Rust over to the Lua, and the
//! cheaper checks run on both.

use fastrand::Rng;
use tower_weir_core::{Algorithm, Answer, CheckedRate, Limit, Micros, Op, SECOND};
use weir_tests::redis::Flavour;

use crate::contract::random::{self, spread};
use crate::contract::script::{Decider, Model, Script};
use crate::contract::words::{Counter, DAY, START, bucket, rate};

#[test]
fn remaining_and_waits_are_exact_in_rust() {
    (0..5_000).for_each(|seed| remaining_and_waits_are_exact(&mut Model::default(), seed));
}

#[test]
fn remaining_and_waits_are_exact_in_lua() {
    let mut lua = Script::start(Flavour::SYSTEM);
    (0..150).for_each(|seed| remaining_and_waits_are_exact(&mut lua, seed));
}

fn remaining_and_waits_are_exact(store: &mut impl Decider, seed: u64) {
    let rng = &mut Rng::with_seed(seed);
    let meter = random::meter(rng);
    let counter = Counter::new(Limit::Rate(meter));
    let now = use_at_random(store, &counter, &meter, rng, START);
    let context = format!("seed {seed}: {meter:?}");

    let remaining = store.one(counter.peek(), now).remaining;
    let part = rng.u64(..=remaining);
    for cost in [part, remaining - part] {
        let verdict = store.one(counter.charge(cost), now);
        assert_eq!(verdict.answer, Answer::Admit, "{context}");
    }
    assert_ne!(
        store.one(counter.charge(1), now).answer,
        Answer::Admit,
        "{context}"
    );

    let cost = spread(rng, 1, meter.capacity);
    let refused = store.one(counter.charge(cost), now);
    let Answer::Wait(wait) = refused.answer else {
        panic!("{context}: {refused:?}");
    };
    let mut peek = |cost, after| {
        store
            .one(counter.step(Op::Peek { cost }), now + after)
            .answer
    };
    assert_eq!(peek(cost, wait - 1), Answer::Wait(1), "{context}");
    assert_eq!(peek(cost, wait), Answer::Admit, "{context}");
    assert_eq!(
        peek(meter.capacity, refused.reset - 1),
        Answer::Wait(1),
        "{context}"
    );
    assert_eq!(
        peek(meter.capacity, refused.reset),
        Answer::Admit,
        "{context}"
    );
}

/// Makes a few charges from `now` on, and returns the time after them.
fn use_at_random(
    store: &mut impl Decider,
    counter: &Counter,
    meter: &CheckedRate,
    rng: &mut Rng,
    mut now: Micros,
) -> Micros {
    for _ in 0..rng.u8(..6) {
        now += spread(rng, 0, meter.period);
        store.one(counter.charge(spread(rng, 1, meter.capacity)), now);
    }
    now + spread(rng, 0, meter.period)
}

#[test]
fn the_long_run_rate_is_never_over_and_within_a_ten_thousandth() {
    let mut lua = Script::start(Flavour::SYSTEM);
    for (limit, bite) in [(3, 1), (700_000, 99_991)] {
        let buckets = [
            bucket(limit, SECOND),
            rate(Algorithm::LeakyBucket, limit, SECOND),
        ];
        for counter in buckets.map(Counter::new) {
            keep_asking(&mut Model::default(), &counter, limit, bite, 100_000);
            keep_asking(&mut lua, &counter, limit, bite, 200);
        }
        for algorithm in [Algorithm::FixedWindow, Algorithm::SlidingLog] {
            let limit = if algorithm == Algorithm::SlidingLog {
                limit.min(10_000)
            } else {
                limit
            };
            let counter = Counter::new(rate(algorithm, limit, SECOND));
            keep_asking(&mut Model::default(), &counter, limit, limit, 200);
            keep_asking(&mut lua, &counter, limit, limit, 20);
        }
    }
}

/// Drains a limit of `per_second`, then takes `bite` the moment it fits, again and again.
fn keep_asking(
    store: &mut impl Decider,
    counter: &Counter,
    per_second: u64,
    bite: u64,
    bites: u64,
) {
    let mut now = START;
    assert_eq!(store.one(counter.charge(per_second), now).remaining, 0);
    for eaten in 1..=bites {
        if let Answer::Wait(wait) = store.one(counter.step(Op::Peek { cost: bite }), now).answer {
            now += wait;
        }
        assert_eq!(store.one(counter.charge(bite), now).taken, bite);
        assert!(
            eaten * bite * SECOND <= per_second * (now - START),
            "over: {counter:?}"
        );
    }
    let (allowed, taken) = (per_second * (now - START), bites * bite * SECOND);
    assert!(allowed - taken <= allowed / 10_000, "under: {counter:?}");
}

#[test]
fn an_undone_charge_never_leaves_a_key_better_off_than_no_charge() {
    for seed in 0..30_000 {
        let rng = &mut Rng::with_seed(seed);
        let meter = random::meter(rng);
        let counter = Counter::new(Limit::Rate(meter));
        let mut charged = Model::default();
        let mut now = use_at_random(&mut charged, &counter, &meter, rng, START);
        let mut spared = charged.clone();

        let step = counter.charge(spread(rng, 1, meter.capacity));
        let Some(undo) = step.undo(&charged.one(step.clone(), now)) else {
            continue;
        };
        for _ in 0..rng.u8(..4) {
            now += spread(rng, 0, 2 * meter.period);
            let other = charged.one(counter.charge(spread(rng, 1, meter.capacity)), now);
            assert_eq!(
                spared.one(counter.charge(other.taken), now).taken,
                other.taken
            );
        }
        now += spread(rng, 0, meter.period);
        charged.one(undo, now);

        for later in [0, spread(rng, 0, meter.period), spread(rng, 0, 400 * DAY)] {
            let undone = charged.one(counter.peek(), now + later);
            let never = spared.one(counter.peek(), now + later);
            assert!(
                undone.remaining <= never.remaining,
                "seed {seed}: {meter:?} has {undone:?}, but {never:?} with no charge"
            );
        }
    }
}
