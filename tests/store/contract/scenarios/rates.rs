//! Rates, alone and together.

use std::time::{Duration, SystemTime};

use tower_weir_core::{
    Algorithm, Answer, CheckedRate, Limit, MAX_LIMIT, Op, Rate, SECOND, Step, micros,
};
use weir_tests::wait_until;

use crate::contract::store::Store;
use crate::contract::words::{
    ALGORITHMS, Counter, HOUR, MILLI, MINUTE, START, bucket, checked, rate,
};

pub(super) fn a_refused_request_is_charged_to_no_rule(store: &Store<'_>) {
    // In one slot, in two slots of one shard, and on two shards.
    for (wide_group, narrow_group) in [(0, 0), (0, 1), (0, 63), (u32::MAX, 0)] {
        for algorithm in ALGORITHMS {
            let wide = Counter::new(rate(algorithm, 10, MINUTE)).in_group(wide_group);
            let narrow = Counter::new(bucket(2, MINUTE)).in_group(narrow_group);
            let steps = [wide.charge(1), narrow.charge(1)];
            let passed = (0..6).filter(|_| store.run(&steps).admits(&steps)).count();
            let context = format!("{algorithm}, groups {wide_group} and {narrow_group}");
            assert_eq!((passed, store.remaining(&wide)), (2, 8), "{context}");
        }
    }
}

pub(super) fn racing_requests_are_admitted_exactly(store: &Store<'_>) {
    for algorithm in ALGORITHMS {
        let everyone = Counter::new(rate(algorithm, 100, HOUR));
        let request = |_| vec![Counter::new(bucket(5, HOUR)).charge(1), everyone.charge(1)];
        let requests: Vec<_> = (0..500).map(request).collect();
        assert_eq!(store.race(&requests), 100, "{algorithm}");
    }
}

pub(super) fn a_rate_is_not_read_as_a_period(store: &Store<'_>) {
    let counter = Counter::new(checked("10 per second".parse().unwrap()));
    assert_eq!(store.passes(&counter, 11), 10);
    for request in 0..5 * 60 {
        store.advance(SECOND / 5);
        assert!(store.admits(counter.charge(1)), "request {request}");
    }
}

pub(super) fn requests_in_one_microsecond_all_count(store: &Store<'_>) {
    for algorithm in ALGORITHMS {
        let counter = Counter::new(rate(algorithm, 5, MINUTE));
        assert_eq!(store.passes(&counter, 20), 5, "{algorithm}");
    }
}

pub(super) fn a_lowered_limit_bites_at_once(store: &Store<'_>) {
    for before in ALGORITHMS {
        for after in ALGORITHMS {
            for period in [SECOND, MINUTE, HOUR] {
                let old = Counter::new(rate(before, 10, MINUTE));
                assert_eq!(store.one(old.charge(8)).remaining, 2);

                let verdict = store.one(old.under(rate(after, 3, period)).charge(1));
                let context = format!("{before} to {after} per {period}: {verdict:?}");
                let in_time = matches!(verdict.answer, Answer::Wait(wait) if wait <= 2 * period);
                assert!(in_time && verdict.remaining == 0, "{context}");
                assert_eq!(store.remaining(&old), 2, "{context}");
            }
        }
    }
}

pub(super) fn a_leaky_bucket_spaces_its_turns(store: &Store<'_>) {
    let leaky = Rate::per_second(5).algorithm(Algorithm::LeakyBucket);
    let counter = Counter::new(checked(leaky.queue(5)));
    for turn in 0..6 {
        let verdict = store.one(counter.charge(1));
        assert_eq!(
            (verdict.taken, verdict.mark()),
            (1, START + turn * 200 * MILLI)
        );
    }
    for _ in 0..4 {
        assert_eq!(
            store.one(counter.charge(1)).answer,
            Answer::Wait(200 * MILLI)
        );
    }
}

pub(super) fn a_cost_above_the_capacity_never_fits(store: &Store<'_>) {
    for algorithm in ALGORITHMS {
        let counter = Counter::new(rate(algorithm, 5, MINUTE));
        for cost in [6, MAX_LIMIT + 1] {
            assert_eq!(store.one(counter.charge(cost)).answer, Answer::Never);
        }
        assert!(store.admits(counter.charge(5)), "{algorithm}");
        assert!(store.admits(counter.charge(0)), "{algorithm}");
    }
}

pub(super) fn a_rate_of_zero_never_admits_and_forgets_nothing(store: &Store<'_>) {
    for algorithm in ALGORITHMS {
        let counter = Counter::new(rate(algorithm, 5, HOUR));
        assert!(store.admits(counter.charge(2)));
        let usual = CheckedRate::new(Rate::per_hour(5), algorithm).unwrap();
        let zero = Limit::Rate(usual.replaced_by(Rate::per_hour(0)).unwrap());
        for limit in [zero.share(3), zero.after(1), zero] {
            let verdict = store.one(counter.under(limit).charge(1));
            assert_eq!((verdict.answer, verdict.remaining), (Answer::Never, 0));
        }
        assert_eq!(store.remaining(&counter), 3, "{algorithm}");
    }
}

pub(super) fn an_unlimited_rate_admits_and_records(store: &Store<'_>) {
    let rate = CheckedRate::try_from(Rate::per_month(5)).unwrap();
    let counter = Counter::new(Limit::Rate(rate));
    let unlimited =
        counter.under(Limit::Rate(rate.replaced_by(Rate::UNLIMITED).unwrap()).share(10));
    for cost in [7, MAX_LIMIT] {
        assert!(store.admits(unlimited.charge(cost)));
    }
    assert_eq!(store.one(counter.peek()).used, MAX_LIMIT + 7);
}

pub(super) fn a_shadow_counts_but_does_not_refuse(store: &Store<'_>) {
    let real = Counter::new(bucket(10, MINUTE));
    let watched = Counter::new(bucket(2, MINUTE));
    let shadow = Step {
        is_advisory: true,
        ..watched.charge(1)
    };
    let steps = [real.charge(1), shadow];
    for request in 0..4 {
        let reply = store.run(&steps);
        assert!(reply.admits(&steps));
        assert_eq!(reply.verdicts[1].answer == Answer::Admit, request < 2);
    }
    assert_eq!(store.remaining(&real), 6);
    assert_eq!(store.one(watched.peek()).used, 2);
}

pub(super) fn peek_refund_and_reset(store: &Store<'_>) {
    for algorithm in ALGORITHMS {
        let counter = Counter::new(rate(algorithm, 10, MINUTE));
        let refund = |cost| store.one(counter.step(Op::Refund { cost, mark: None }));
        store.one(counter.charge(7));

        let peek = |cost| store.one(counter.step(Op::Peek { cost }));
        assert_eq!((peek(3).answer, peek(3).remaining), (Answer::Admit, 3));
        assert!(matches!(peek(4).answer, Answer::Wait(_)), "{algorithm}");

        assert_eq!(refund(2).remaining, 5, "{algorithm}");
        assert_eq!(refund(100).remaining, 10, "{algorithm}");
        assert_eq!(store.passes(&counter, 11), 10, "{algorithm}");

        assert_eq!(store.one(counter.step(Op::Reset)).remaining, 10);
        assert_eq!(store.passes(&counter, 11), 10, "{algorithm}");
    }
}

pub(super) fn an_undo_returns_only_what_its_charge_still_weighs(store: &Store<'_>) {
    let charge = |counter: &Counter, cost| {
        let step = counter.charge(cost);
        step.undo(&store.one(step.clone())).unwrap()
    };
    for algorithm in ALGORITHMS {
        let counter = Counter::new(rate(algorithm, 10, MINUTE));
        store.one(counter.charge(3));
        assert_eq!(store.one(charge(&counter, 4)).remaining, 7, "{algorithm}");

        let stale = charge(&counter, 4);
        store.advance(2 * MINUTE);
        store.one(counter.charge(10));
        assert_eq!(store.one(stale).remaining, 0, "{algorithm}");
    }

    // Half drained, and with a later charge that must stay.
    let counter = Counter::new(checked(Rate::per_second(1).burst(10)));
    let undo = charge(&counter, 5);
    store.advance(2_500 * MILLI);
    store.one(counter.charge(1));
    let verdict = store.one(undo);
    assert_eq!((verdict.remaining, verdict.reset), (9, SECOND));
}

pub(super) fn time_that_steps_back_grants_nothing(store: &Store<'_>) {
    for algorithm in ALGORITHMS {
        for back in [1, 30 * SECOND, HOUR] {
            let counter = Counter::new(rate(algorithm, 5, 10 * SECOND));
            store.set_clock(2 * HOUR);
            assert_eq!(store.passes(&counter, 5), 5);

            store.set_clock(2 * HOUR - back);
            let Answer::Wait(wait) = store.one(counter.charge(1)).answer else {
                panic!("{algorithm} admitted after a step back of {back}");
            };
            assert!(wait <= MINUTE + 20 * SECOND, "{algorithm} waits {wait}");
            store.advance(wait);
            assert!(store.admits(counter.charge(1)), "{algorithm}, {back}");
        }
    }
}

pub(super) fn a_lease_takes_what_there_is(store: &Store<'_>) {
    let counter = Counter::new(bucket(100, MINUTE));
    let lease = |cost, most| store.one(counter.step(Op::Lease { cost, most }));
    assert_eq!(lease(1, 70).taken, 70);
    assert_eq!(lease(31, 70).answer, Answer::Wait(600 * MILLI));
    assert_eq!(lease(1, 70).taken, 30);
    assert_eq!(lease(1, 70).taken, 0);
}

pub(super) fn the_real_clock_refills(store: &Store<'_>) {
    let wall = || micros(SystemTime::UNIX_EPOCH.elapsed().unwrap_or(Duration::ZERO));
    for algorithm in ALGORITHMS {
        let counter = Counter::new(rate(algorithm, 1, 10 * MILLI));
        let first = store.run(&[counter.charge(1)]);
        assert!(first.now.abs_diff(wall()) < MINUTE, "{first:?}");

        let whole_at = first.now + first.verdicts[0].reset;
        wait_until("the limit to be whole again", || {
            let reply = store.run(&[counter.peek()]);
            assert_eq!(reply.verdicts[0].remaining == 1, reply.now >= whole_at);
            reply.now >= whole_at
        });
    }
}
