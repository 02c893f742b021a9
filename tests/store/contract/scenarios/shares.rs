//! A success that forgets only its own share of a counter's failures.

use tower_weir_core::Settlement::{ClearShare, SubtractShare};
use tower_weir_core::{Limit, Step};

use super::holds::{fail_once, three_failures};
use crate::contract::store::Store;
use crate::contract::words::{Counter, DAY, MINUTE};

/// Counts failures on `whole` and on a new share of it, and reserves ticket 7 on both.
fn share_of(store: &Store<'_>, whole: &Counter, own: u64, others: u64) -> Counter {
    let share = Counter::new(whole.limit.clone()).in_group(whole.id.group);
    for (counter, failures) in [(&share, own), (whole, own + others)] {
        for _ in 0..failures {
            fail_once(store, counter);
        }
        assert!(store.admits(counter.reserve(7)));
    }
    share
}

fn success(share: &Counter, whole: &Counter) -> [Step; 2] {
    [share.settle(7, ClearShare), whole.settle(7, SubtractShare)]
}

pub(super) fn a_share_that_is_the_whole_count_clears_the_key(store: &Store<'_>) {
    for whole in three_failures() {
        let share = share_of(store, &whole, 2, 0);
        let verdicts = store.run(&success(&share, &whole)).verdicts;
        assert_eq!((verdicts[0].used, verdicts[1].used), (0, 0), "{whole:?}");
    }
}

pub(super) fn a_smaller_share_lowers_a_lockout_and_leaves_a_rate(store: &Store<'_>) {
    for whole in three_failures() {
        let share = share_of(store, &whole, 1, 1);
        store.advance(MINUTE / 2);
        let verdicts = store.run(&success(&share, &whole)).verdicts;
        assert_eq!(verdicts[0].used, 0);
        if let Limit::Lockout(_) = whole.limit {
            assert_eq!((verdicts[1].used, verdicts[1].reset), (1, DAY - MINUTE / 2));
        } else {
            assert_eq!(verdicts[1].used, 2, "{whole:?}");
        }
    }
}

pub(super) fn a_share_reaches_only_the_next_step(store: &Store<'_>) {
    for whole in three_failures() {
        let share = share_of(store, &whole, 2, 0);
        let [clear, subtract] = success(&share, &whole);
        let verdicts = store.run(&[clear, share.peek(), subtract]).verdicts;
        assert_eq!((verdicts[0].used, verdicts[2].used), (0, 2), "{whole:?}");

        // A share with no failures forgets nothing, even while it has holds.
        assert!(store.admits(share.reserve(8)));
        let verdicts = store.run(&success(&share, &whole)).verdicts;
        assert_eq!(verdicts[1].used, 2, "{whole:?}");
    }
}
