use std::sync::Arc;
use std::time::Duration;

use super::*;
use crate::{Answer, CheckedRate, Ladder, Limit, ManualClock, Op, Rate, Settlement};

fn id(number: u64) -> Id {
    let hash = (number + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    Id {
        digest: [hash ^ (hash >> 29), number],
        group: (hash >> 32) as u32,
    }
}

fn charge(number: u64, rate: Rate) -> Step {
    let limit = Limit::Rate(CheckedRate::try_from(rate).unwrap());
    Step::new(id(number), limit, Op::Charge { cost: 1 })
}

fn store(max_keys: usize) -> (MemoryStore, ManualClock) {
    let clock = ManualClock::new();
    (
        MemoryStore::new(max_keys, Clock::Manual(clock.clone())),
        clock,
    )
}

fn verdicts_of<const N: usize>(store: &MemoryStore, charges: [Charge<'_>; N]) -> Vec<Verdict> {
    let mut verdicts = [Verdict::default(); N];
    store.charge(&charges, &mut verdicts);
    verdicts.to_vec()
}

#[test]
fn expired_usage_is_forgotten_whether_or_not_it_has_been_swept() {
    let (store, clock) = store(1_000_000);
    let slower = CheckedRate::try_from(Rate::per_hour(5)).unwrap();
    for number in 0..100 {
        (0..10).for_each(|_| _ = store.run_one(&charge(number, Rate::per_second(10))));
    }
    clock.advance(Duration::from_secs(2));
    for number in 0..100 {
        let charge = Charge {
            id: id(number),
            rate: &slower,
            cost: 1,
        };
        let verdict = match number % 2 {
            0 => store.run_one(&charge.step()).1,
            _ => verdicts_of(&store, [charge])[0],
        };
        assert_eq!((verdict.answer, verdict.used), (Answer::Admit, 1));
    }
}

#[test]
fn charges_get_the_verdicts_and_leave_the_states_that_their_steps_would() {
    use crate::Algorithm::{FixedWindow, SlidingLog, SlidingWindow, TokenBucket};

    let mut random = fastrand::Rng::with_seed(7);
    let mut refusals = 0;
    for _ in 0..300 {
        let (quick, clock) = store(100);
        let general = MemoryStore::new(100, Clock::Manual(clock.clone()));
        let mut rate = || {
            let algorithms = [TokenBucket, SlidingWindow, FixedWindow, SlidingLog];
            let algorithm = random.choice(algorithms).unwrap();
            let most = if algorithm == SlidingLog || random.bool() {
                9
            } else {
                200_000
            };
            let period = Duration::from_millis(random.u64(1_000..9_000));
            CheckedRate::new(Rate::new(random.u64(1..most), period), algorithm).unwrap()
        };
        // A key meets each of these rates, as it does when its rule or its tier changes.
        let rates = [rate(), rate(), rate()];
        for _ in 0..100 {
            clock.advance(Duration::from_micros(
                random.u64(..3) * random.u64(..900_000),
            ));
            let charges = [0, 1].map(|number| {
                let rate = &rates[if random.u8(..8) == 0 { 2 } else { number }];
                let cost = random.u64(..=rate.capacity + 1) / random.u64(1..4);
                Charge {
                    id: id(number as u64),
                    rate,
                    cost,
                }
            });
            let (verdicts, steps) = if random.bool() {
                (verdicts_of(&quick, [charges[0]]), &charges[..1])
            } else {
                (verdicts_of(&quick, charges), &charges[..])
            };
            let reply = general.run(&steps.iter().map(Charge::step).collect::<Vec<_>>());
            assert_eq!(verdicts, reply.verdicts.to_vec(), "{steps:?}");
            refusals += usize::from(verdicts[0].answer != Answer::Admit);
            for charge in steps {
                let state =
                    |store: &MemoryStore| store.update(charge.id, reply.now, |it| it.clone());
                assert_eq!(state(&quick), state(&general), "{charge:?}");
            }
        }
    }
    assert!((3_000..27_000).contains(&refusals), "{refusals}");
}

/// Runs `op` on a key that is locked for `minutes` at its second failure.
fn on_ladder(store: &MemoryStore, number: u64, minutes: u64, op: Op) -> Verdict {
    let steps = [(2, Duration::from_secs(60 * minutes))];
    let ladder = Ladder::new(&steps, Duration::from_secs(3_600)).unwrap();
    store
        .run_one(&Step::new(id(number), Limit::Lockout(Arc::new(ladder)), op))
        .1
}

fn fail(store: &MemoryStore, number: u64, minutes: u64) {
    on_ladder(store, number, minutes, Op::Reserve { ticket: 1 });
    on_ladder(
        store,
        number,
        minutes,
        Op::Settle {
            ticket: 1,
            settlement: Settlement::Fail,
        },
    );
}

fn is_locked(store: &MemoryStore, number: u64, minutes: u64) -> bool {
    on_ladder(store, number, minutes, Op::Peek { cost: 1 }).answer != Answer::Admit
}

#[test]
fn a_flood_of_fresh_keys_spares_locks_and_heavy_users() {
    let (store, _) = store(1_000);
    for number in (0..400).flat_map(|number| [number, number]) {
        fail(&store, number, 5);
    }
    for _ in 0..5 {
        store.run_one(&charge(400, Rate::per_minute(5)));
    }
    for number in 1_000..30_000 {
        fail(&store, number, 5);
        store.run_one(&charge(number + 30_000, Rate::per_day(5)));
    }
    assert!((0..400).all(|number| is_locked(&store, number, 5)));
    assert_ne!(
        store.run_one(&charge(400, Rate::per_minute(5))).1.answer,
        Answer::Admit
    );
}

/// Fails once on a key that allows five failures in a quarter of an hour, and returns how many it has.
fn fail_under_a_rate(store: &MemoryStore, number: u64) -> u64 {
    let limit = charge(number, Rate::new(5, Duration::from_secs(900))).limit;
    let (ticket, settlement) = (1, Settlement::Fail);
    let run = |op| store.run_one(&Step::new(id(number), limit.clone(), op)).1;
    run(Op::Reserve { ticket });
    run(Op::Settle { ticket, settlement }).used
}

#[test]
fn a_flood_of_larger_counts_spares_failures_and_spent_quotas() {
    let floods = [
        (Rate::per_hour(1_000), 10),
        (Rate::per_minute(10), 10),
        (Rate::per_month(1_000_000_000), 230),
    ];
    for (rate, cost) in floods {
        let (store, _) = store(1_000);
        let quota = |number| charge(number, Rate::per_month(3));
        for number in 0..300 {
            (0..3).for_each(|_| _ = store.run_one(&quota(number)));
            fail_under_a_rate(&store, 300 + number);
        }
        fail(&store, 600, 5);
        for number in 1_000..30_000 {
            let op = Op::Charge { cost };
            store.run_one(&Step {
                op,
                ..charge(number, rate)
            });
        }
        let is_spent = |&number: &u64| store.run_one(&quota(number)).1.taken == 0;
        assert_eq!((0..300).filter(is_spent).count(), 300, "{rate}");
        let has_failed = |&number: &u64| fail_under_a_rate(&store, number) == 2;
        assert_eq!((300..600).filter(has_failed).count(), 300, "{rate}");
        fail(&store, 600, 5);
        assert!(is_locked(&store, 600, 5), "{rate}");
    }
}

#[test]
fn when_locks_fill_the_store_the_shortest_go_and_rates_still_count() {
    let (store, _) = store(100);
    for (number, minutes) in (0..1_000).map(|number| (number, if number < 10 { 600 } else { 5 })) {
        fail(&store, number, minutes);
        fail(&store, number, minutes);
    }
    assert!((0..10).all(|number| is_locked(&store, number, 600)));

    let admitted = (0..50).filter(|turn| {
        store
            .run_one(&charge(5_000 + turn % 5, Rate::per_day(2)))
            .1
            .taken
            == 1
    });
    assert_eq!(admitted.count(), 10);
}

#[test]
fn refused_requests_take_no_room() {
    let (store, _) = store(1_000);
    for number in 1..100 {
        store.run(&[
            charge(0, Rate::per_day(1)),
            charge(number, Rate::per_day(1)),
        ]);
    }
    assert_eq!(store.size(), (2, 0));
}

#[test]
fn threads_that_cross_shards_in_either_order_admit_exactly_the_limit() {
    let (store, _) = store(1_000_000);
    let admitted: usize = std::thread::scope(|scope| {
        let race = |keys: [u64; 2]| {
            let (store, steps) = (&store, keys.map(|key| charge(key, Rate::per_day(5_000))));
            scope.spawn(move || {
                (0..5_000)
                    .filter(|_| store.run(&steps).admits(&steps))
                    .count()
            })
        };
        let threads = [[1, 2], [2, 1], [1, 2], [2, 1]].map(race);
        threads
            .into_iter()
            .map(|thread| thread.join().unwrap())
            .sum()
    });
    assert_eq!(admitted, 5_000);
}

#[test]
fn sweeping_goes_on_after_the_clock_steps_back() {
    let (store, clock) = store(100);
    clock.set(clock.now() - Duration::from_secs(86_400));
    store.run_one(&charge(1, Rate::per_second(1)));
    clock.advance(Duration::from_secs(30));
    store.run_one(&charge(2, Rate::per_second(1)));
    assert_eq!(store.size(), (1, 0));
}
