//! Counting different values.

use tower_weir_core::Settlement::{self, Clear, ClearShare, Fail, Release};
use tower_weir_core::{Answer, Verdict};

use crate::contract::store::Store;
use crate::contract::words::{Counter, DAY, HOUR, MINUTE, distinct};

fn attempt(store: &Store<'_>, counter: &Counter, settlement: Settlement) -> Verdict {
    assert!(store.admits(counter.reserve(7)));
    store.one(counter.settle(7, settlement))
}

pub(super) fn only_new_values_count_and_only_they_are_refused(store: &Store<'_>) {
    let counter = Counter::new(distinct(2, HOUR, 0));
    let charge = |value| store.one(counter.of_value(value, 0).charge(1));
    assert_eq!((charge(1).taken, charge(1).taken), (1, 0));
    store.advance(10 * MINUTE);
    assert_eq!(charge(2).remaining, 0);
    assert_eq!(charge(3).answer, Answer::Wait(50 * MINUTE));

    // A value counts until a period after it was last seen.
    store.advance(10 * MINUTE);
    assert_eq!(charge(1).answer, Answer::Admit);
    store.advance(50 * MINUTE - 1);
    assert_eq!(charge(3).answer, Answer::Wait(1));
    store.advance(1);
    assert_eq!((charge(3).taken, charge(3).used), (1, 2));
}

pub(super) fn an_undo_leaves_a_value_that_was_seen_again(store: &Store<'_>) {
    for (charges_after, left) in [(0, 0), (1, 1)] {
        let step = Counter::new(distinct(2, HOUR, 0)).of_value(1, 0).charge(1);
        let undo = step.undo(&store.one(step.clone())).unwrap();
        for _ in 0..charges_after {
            store.one(step.clone());
        }
        assert_eq!(store.one(undo).used, left);
    }
}

pub(super) fn running_attempts_hold_room_and_lapse_into_values(store: &Store<'_>) {
    let counter = Counter::new(distinct(2, DAY, 0));
    let reserve = |value| store.one(counter.of_value(value, 0).reserve(value)).answer;
    assert_eq!(
        [1, 2, 3].map(reserve),
        [Answer::Admit, Answer::Admit, Answer::Held]
    );
    store.one(counter.of_value(1, 0).settle(1, Release));
    assert_eq!(reserve(3), Answer::Admit);
    store.advance(MINUTE);
    assert_eq!(reserve(1), Answer::Wait(DAY));
}

pub(super) fn a_success_takes_out_its_own_value_in_its_own_scope(store: &Store<'_>) {
    let counter = Counter::new(distinct(5, DAY, 0));
    for (value, scope) in [(1, 0), (2, 0), (3, 0), (3, 1)] {
        attempt(store, &counter.of_value(value, scope), Fail);
    }
    for (value, scope, settlement, left) in [
        (9, 0, Clear, 3),
        (1, 1, ClearShare, 3),
        (1, 0, ClearShare, 2),
        (3, 1, ClearShare, 2),
        (3, 1, Clear, 1),
    ] {
        let verdict = attempt(store, &counter.of_value(value, scope), settlement);
        assert_eq!(verdict.used, left, "value {value} in scope {scope}");
    }
}

pub(super) fn two_different_successes_forgive_one_failure(store: &Store<'_>) {
    let counter = Counter::new(distinct(3, DAY, 2));
    for value in 1..=3 {
        attempt(store, &counter.of_value(value, 0), Fail);
    }
    let succeed = |value| store.one(counter.of_value(value, 0).settle(7, Clear)).used;
    assert_eq!(
        [10, 10, 10, 11, 12, 13, 14, 15].map(succeed),
        [3, 3, 3, 2, 2, 1, 1, 1]
    );
}
