//! The surge detector.

use tower_weir_core::SurgeOp::{self, Failure, Force, Recovery, Success};
use tower_weir_core::{Op, Verdict};

use crate::contract::store::Store;
use crate::contract::words::{Counter, DAY, HOUR, MINUTE, surge};

fn detector() -> Counter {
    Counter::new(surge(30 * MINUTE))
}

/// Sends `ops` this many times over, and returns the last verdict.
fn tell(store: &Store<'_>, detector: &Counter, times: usize, ops: &[SurgeOp]) -> Verdict {
    let step = |op: &SurgeOp| detector.step(Op::Surge(*op));
    let steps: Vec<_> = ops.repeat(times).iter().map(step).collect();
    let replies = steps.chunks(100).map(|steps| store.run(steps));
    let verdicts: Vec<_> = replies.flat_map(|reply| reply.verdicts).collect();
    *verdicts.last().unwrap()
}

/// Returns `failures` spread evenly among `successes`.
fn mix(failures: usize, successes: usize) -> Vec<SurgeOp> {
    let after = |place: usize| (place + 1) * failures / successes - place * failures / successes;
    (0..successes)
        .flat_map(|place| [vec![Success], vec![Failure; after(place)]].concat())
        .collect()
}

pub(super) fn a_surge_begins_at_the_threshold_and_ends_once_drained(store: &Store<'_>) {
    let detector = detector();
    assert_eq!(tell(store, &detector, 11, &[Failure]).used, 0);
    let began = tell(store, &detector, 1, &[Failure]);
    assert_eq!((began.used, began.reset), (1, 2 * HOUR));

    // Honest traffic drains the score sooner, and the surge still lasts its least time.
    assert_eq!(tell(store, &detector, 30, &[Success]).reset, 30 * MINUTE);
    store.advance(30 * MINUTE - 1);
    assert_eq!(store.one(detector.peek()).used, 1);
    store.advance(1);
    assert_eq!(store.one(detector.peek()).used, 0);
}

pub(super) fn a_rush_and_its_typos_are_no_surge(store: &Store<'_>) {
    let rush = [
        Failure, Success, Recovery, Success, Failure, Success, Success,
    ];
    assert_eq!(tell(store, &detector(), 100, &rush).used, 0);
}

pub(super) fn the_detector_learns_downwards_fast_and_upwards_slowly(store: &Store<'_>) {
    let detector = detector();
    let day = |failures| {
        store.advance(DAY);
        tell(store, &detector, 1, &mix(failures, 200)).used
    };
    // Four failures in ten pass on the first day, when nothing is known.
    assert_eq!(day(80), 0);
    assert_eq!([4; 6].map(day), [0; 6]);
    // An attack that grows by 2% of the logins a day is not taken for normal.
    let noticed_at = (2..20).map(|step| 4 * step).find(|&it| day(it) == 1);
    assert!(matches!(noticed_at, Some(32..=48)), "{noticed_at:?}");
}

pub(super) fn an_operator_overrides_the_detector_for_a_time(store: &Store<'_>) {
    let detector = detector();
    let force = |is_on, span| tell(store, &detector, 1, &[Force { is_on, span }]);
    let forced = force(true, HOUR);
    assert_eq!(
        (forced.used, forced.reset, forced.forced_for()),
        (1, HOUR, HOUR)
    );
    assert_eq!(force(true, 0).used, 0);

    force(false, HOUR);
    assert_eq!(tell(store, &detector, 50, &[Failure]).used, 0);
    store.advance(HOUR);
    assert_eq!(store.one(detector.peek()).used, 1);
}
