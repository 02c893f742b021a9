//! Reservations, ladders, in-flight slots and blocks.

use tower_weir_core::Settlement::{Clear, Fail, Release};
use tower_weir_core::{Answer, Limit, Op, RESERVATION_LAPSE, SECOND};

use crate::contract::store::Store;
use crate::contract::words::{
    ALGORITHMS, Counter, DAY, HOUR, MINUTE, bucket, in_flight, ladder, rate,
};

/// Each kind of limit that counts failures, with room for three.
pub(super) fn three_failures() -> impl Iterator<Item = Counter> {
    let rates = ALGORITHMS.map(|algorithm| rate(algorithm, 3, DAY));
    (rates.into_iter().chain([ladder(&[(3, HOUR)], DAY)])).map(Counter::new)
}

pub(super) fn fail_once(store: &Store<'_>, counter: &Counter) -> Answer {
    assert!(store.admits(counter.reserve(1)), "{counter:?}");
    store.one(counter.settle(1, Fail)).answer
}

pub(super) fn reservations_cannot_overshoot(store: &Store<'_>) {
    for counter in three_failures() {
        for ticket in 0..6 {
            let expected = if ticket < 3 {
                Answer::Admit
            } else {
                Answer::Held
            };
            assert_eq!(store.one(counter.reserve(ticket)).answer, expected);
        }
        for ticket in 0..6 {
            assert_eq!(
                store.one(counter.settle(ticket, Fail)).used,
                3,
                "{counter:?}"
            );
        }
        assert!(matches!(
            store.one(counter.reserve(9)).answer,
            Answer::Wait(_)
        ));

        let other = Counter::new(bucket(5, HOUR));
        let steps = [other.reserve(1), counter.reserve(1)];
        assert!(!store.run(&steps).admits(&steps));
        assert_eq!(
            store.remaining(&other),
            5,
            "a refused request holds nothing"
        );
    }
}

pub(super) fn racing_reservations_cannot_overshoot(store: &Store<'_>) {
    for counter in three_failures().chain([Counter::new(in_flight(3, HOUR))]) {
        let requests: Vec<_> = (0..200)
            .map(|ticket| vec![counter.reserve(ticket)])
            .collect();
        assert_eq!(store.race(&requests), 3, "{counter:?}");
    }
}

pub(super) fn a_release_returns_only_its_own_and_only_once(store: &Store<'_>) {
    for algorithm in ALGORITHMS {
        let counter = Counter::new(rate(algorithm, 3, 10 * SECOND));
        assert!(store.admits(counter.reserve(7)));
        store.advance(25 * SECOND);
        fail_once(store, &counter);
        assert_eq!(store.one(counter.reserve(8)).remaining, 0, "{algorithm}");

        for settlement in [Release, Release, Fail] {
            assert_eq!(
                store.one(counter.settle(7, settlement)).remaining,
                1,
                "{algorithm}"
            );
        }
        assert_eq!(
            store.one(counter.settle(8, Release)).remaining,
            2,
            "{algorithm}"
        );
    }
}

pub(super) fn a_success_keeps_the_holds_of_others(store: &Store<'_>) {
    for counter in three_failures() {
        fail_once(store, &counter);
        assert!(store.admits(counter.reserve(2)) && store.admits(counter.reserve(3)));
        assert_eq!(store.one(counter.settle(2, Clear)).used, 1, "{counter:?}");
        assert_eq!(store.one(counter.step(Op::Reset)).used, 1, "{counter:?}");
        assert_eq!(
            store.one(counter.settle(3, Fail)).remaining,
            2,
            "{counter:?}"
        );
    }
}

pub(super) fn a_lapsed_hold_is_a_failure_and_does_not_stick(store: &Store<'_>) {
    for counter in three_failures() {
        store.set_clock(0);
        assert!((0..3).all(|ticket| store.admits(counter.reserve(ticket))));
        store.advance(RESERVATION_LAPSE - 1);
        assert_eq!(store.one(counter.peek()).answer, Answer::Held);

        store.advance(1);
        let verdict = store.one(counter.settle(0, Release));
        assert!(matches!(verdict.answer, Answer::Wait(_)), "{counter:?}");
        assert_eq!(store.one(counter.settle(1, Fail)).used, 3, "{counter:?}");

        store.advance(verdict.reset);
        assert_eq!(store.remaining(&counter), 3, "{counter:?}");
    }
}

pub(super) fn a_ladder_climbs_and_attempts_do_not_extend_a_lock(store: &Store<'_>) {
    let counter = Counter::new(ladder(&[(2, MINUTE), (4, HOUR)], DAY));
    assert_eq!(fail_once(store, &counter), Answer::Admit);
    for lock in [MINUTE, MINUTE, HOUR, HOUR] {
        assert_eq!(fail_once(store, &counter), Answer::Wait(lock));
        for left in [lock / 2, 1] {
            store.advance(if left == 1 { lock / 2 - 1 } else { left });
            assert_eq!(store.one(counter.reserve(1)).answer, Answer::Wait(left));
        }
        store.advance(1);
        assert_eq!(store.remaining(&counter), 1, "one attempt at a time");
    }
    assert_eq!(store.one(counter.peek()).used, 5);
}

pub(super) fn a_ladder_forgets(store: &Store<'_>) {
    // It forgets after the last failure, or after the lock if that failure set one.
    for (failures, remembered) in [(1, HOUR), (2, MINUTE + HOUR)] {
        let counter = Counter::new(ladder(&[(2, MINUTE)], HOUR));
        for _ in 0..failures {
            fail_once(store, &counter);
        }
        store.advance(remembered - 1);
        assert_eq!(store.one(counter.peek()).used, failures);
        store.advance(1);
        assert_eq!(store.one(counter.peek()).used, 0);
        assert_eq!(fail_once(store, &counter), Answer::Admit);
    }
}

pub(super) fn a_ladder_has_room_for_several_only_once_it_forgets(store: &Store<'_>) {
    let counter = Counter::new(ladder(&[(2, MINUTE)], HOUR));
    for wait in [HOUR, MINUTE + HOUR] {
        fail_once(store, &counter);
        let verdict = store.one(counter.step(Op::Peek { cost: 2 }));
        assert_eq!(verdict.answer, Answer::Wait(wait));
    }
}

/// A Redis store renews its own slots, so how they lapse is tested beneath it, in `twins`.
pub(super) fn slots_are_held_until_they_are_settled(store: &Store<'_>) {
    let counter = Counter::new(in_flight(2, HOUR));
    assert!(store.admits(counter.reserve(1)) && store.admits(counter.reserve(2)));
    assert_eq!(store.one(counter.reserve(3)).answer, Answer::Held);
    assert_eq!(store.one(counter.settle(2, Release)).remaining, 1);
    assert!(store.admits(counter.reserve(3)));

    store.advance(HOUR - 1);
    assert_eq!(
        store.one(counter.step(Op::Renew { ticket: 1 })).remaining,
        0
    );
    assert_eq!(store.one(counter.settle(3, Fail)).remaining, 1);
    store.advance(HOUR - 1);
    assert_eq!(store.remaining(&counter), 1);
}

pub(super) fn a_block_refuses_until_it_ends(store: &Store<'_>) {
    let (gate, other) = (Counter::new(Limit::Block), Counter::new(bucket(5, DAY)));
    let block = |span| store.one(gate.step(Op::Block { span })).answer;
    assert_eq!(store.passes(&gate, 3), 3);

    assert_eq!(block(MINUTE), Answer::Wait(MINUTE));
    assert_eq!(block(HOUR), Answer::Wait(HOUR));
    assert_eq!(block(MINUTE), Answer::Wait(HOUR));
    let steps = [other.charge(1), gate.charge(1)];
    assert!(!store.run(&steps).admits(&steps));
    assert_eq!(store.remaining(&other), 5);

    store.advance(HOUR - 1);
    assert_eq!(store.one(gate.charge(1)).answer, Answer::Wait(1));
    store.advance(1);
    assert!(store.admits(gate.charge(1)));

    assert_eq!(block(400 * DAY), Answer::Wait(400 * DAY));
    assert!(store.admits(gate.step(Op::Reset)));
}

pub(super) fn an_attempt_waits_only_for_holds_that_could_reach_the_count(store: &Store<'_>) {
    for counter in three_failures() {
        let attempt = |ticket| {
            let steps = [
                counter.step(Op::AwaitHolds { count: 2 }),
                counter.reserve(ticket),
            ];
            let verdicts = store.run(&steps).verdicts;
            assert_eq!(verdicts[0].taken, 0);
            (verdicts[0].answer, verdicts[1].taken)
        };
        fail_once(store, &counter);
        assert_eq!(attempt(2), (Answer::Admit, 1), "{counter:?}");
        assert_eq!(attempt(3), (Answer::Held, 0), "{counter:?}");
        store.one(counter.settle(2, Release));
        assert_eq!(attempt(3), (Answer::Admit, 1), "{counter:?}");

        // Once the failures have reached the count, there is nothing to wait for.
        store.one(counter.settle(3, Fail));
        assert_eq!(attempt(4), (Answer::Admit, 1), "{counter:?}");
        assert_eq!(attempt(5), (Answer::Admit, 0), "{counter:?}");
    }
}
