//! The Lua and the Rust decide alike, and a batch decides as its requests would one by one.

use fastrand::Rng;
use tower_weir_core::{Limit, Op, SECOND};
use weir_tests::redis::Flavour;

use crate::contract::script::{Decider, Model, Script};
use crate::contract::timeline::Timeline;
use crate::contract::words::{ALGORITHMS, Counter, MINUTE, START, in_flight, rate};

#[test]
fn lua_and_rust_decide_alike_on_each_server() {
    compare_with_rust(Flavour::SYSTEM, 0..300);
    for (flavour, first_seed) in Flavour::others().zip((1_000..).step_by(1_000)) {
        compare_with_rust(flavour, first_seed..first_seed + 60);
    }
}

fn compare_with_rust(flavour: Flavour, seeds: std::ops::Range<u64>) {
    let lua = Script::start(flavour);
    for seed in seeds {
        follow(&lua, Timeline::new(seed), seed);
    }
    lua.redis.assert_every_key_expires();
    let fast = lua.fast_calls.get() * 100 / lua.redis.script_calls();
    assert!(
        (15..50).contains(&fast),
        "{fast}% of calls took the fast path"
    );
}

#[test]
fn lua_and_rust_agree_on_debts_and_calendars() {
    for (flavour, timelines) in Flavour::all().zip([120].into_iter().chain(std::iter::repeat(25))) {
        let lua = Script::start(flavour);
        for seed in 5_000..5_000 + timelines {
            follow(&lua, Timeline::of_quotas(seed), seed);
        }
        lua.redis.assert_every_key_expires();
    }
}

#[test]
fn lua_and_rust_agree_on_what_comes_from_other_regions() {
    for (flavour, timelines) in Flavour::all().zip([150].into_iter().chain(std::iter::repeat(25))) {
        let lua = Script::start(flavour);
        for seed in 6_000..6_000 + timelines {
            follow(&lua, Timeline::across_regions(seed), seed);
        }
        lua.redis.assert_every_key_expires();
    }
}

fn follow(lua: &Script, mut timeline: Timeline, seed: u64) {
    let mut rust = Model::default();
    for turn in 0..40 {
        let (requests, now) = timeline.next_batch();
        for (steps, reply) in requests.iter().zip(lua.batch(&requests, now)) {
            let expected = rust.run(steps, now);
            assert_eq!(reply, expected, "seed {seed}, turn {turn}: {steps:#?}");
            timeline.learn(steps, &reply);
        }
    }
}

#[test]
fn a_batch_decides_as_its_requests_would_one_by_one() {
    let (together, mut apart) = (
        Script::start(Flavour::SYSTEM),
        Script::start(Flavour::SYSTEM),
    );
    for seed in 3_000..3_020 {
        let mut timeline = Timeline::new(seed);
        for turn in 0..25 {
            let (requests, now) = timeline.next_batch();
            for (steps, reply) in requests.iter().zip(together.batch(&requests, now)) {
                assert_eq!(reply, apart.run(steps, now), "seed {seed}, turn {turn}");
                timeline.learn(steps, &reply);
            }
        }
        for counter in &timeline.counters {
            assert_eq!(together.stored(counter.id), apart.stored(counter.id));
        }
    }
}

#[test]
fn the_fast_path_stores_what_the_general_path_would() {
    let [fast, general] = [Flavour::SYSTEM; 2].map(Script::start);
    let unusual = vec![Counter::new(Limit::Block).peek()];
    for seed in (4_000..4_060).step_by(2) {
        let mut timeline = Timeline::new(seed);
        for turn in 0..25 {
            let (mut requests, now) = timeline.next_batch();
            for (steps, reply) in requests.iter().zip(fast.batch(&requests, now)) {
                timeline.learn(steps, &reply);
            }
            requests.push(unusual.clone());
            general.batch(&requests, now);
            for &Counter { id, .. } in &timeline.counters {
                assert_eq!(
                    fast.stored(id),
                    general.stored(id),
                    "seed {seed}, turn {turn}"
                );
                let lives = (fast.time_to_live(id), general.time_to_live(id));
                assert!(
                    lives.0.abs_diff(lives.1) < 20_000,
                    "seed {seed}, turn {turn}: {lives:?}"
                );
            }
        }
    }
    assert!(fast.fast_calls.get() > 0 && general.fast_calls.get() == 0);
}

#[test]
fn holds_that_lapse_together_count_alike() {
    let mut lua = Script::start(Flavour::SYSTEM);
    for seed in 0..200 {
        let rng = &mut Rng::with_seed(seed);
        let mut limit = || rate(ALGORITHMS[rng.usize(..5)], 30, rng.u64(SECOND..2 * MINUTE));
        let (before, after) = (limit(), limit());
        let (counter, mut rust, mut now) = (Counter::new(before), Model::default(), START);
        for ticket in 0..12 {
            now += rng.u64(..5 * SECOND);
            let step = if rng.bool() {
                counter.reserve(ticket)
            } else {
                counter.charge(2)
            };
            assert_eq!(
                lua.one(step.clone(), now),
                rust.one(step, now),
                "seed {seed}"
            );
        }
        for _ in 0..4 {
            now += rng.u64(..MINUTE);
            let step = counter.under(after.clone()).charge(1);
            assert_eq!(
                lua.one(step.clone(), now),
                rust.one(step, now),
                "seed {seed}"
            );
        }
    }
}

#[test]
fn a_slot_lapses_unless_it_is_renewed_and_a_renewal_takes_it_again() {
    fn check(store: &mut impl Decider) {
        let counter = Counter::new(in_flight(2, MINUTE));
        let renew = |ticket| counter.step(Op::Renew { ticket });
        for (step, after, remaining) in [
            (counter.reserve(1), 0, 1),
            (counter.reserve(2), 0, 0),
            (renew(1), MINUTE - 1, 0),
            (counter.peek(), MINUTE, 1),
            (counter.reserve(3), MINUTE, 0),
            (renew(2), MINUTE + 1, 0),
            (counter.peek(), 2 * MINUTE - 1, 0),
            (counter.peek(), 2 * MINUTE, 1),
            (counter.peek(), 2 * MINUTE + 1, 2),
        ] {
            assert_eq!(
                store.one(step, START + after).remaining,
                remaining,
                "after {after}"
            );
        }
    }
    check(&mut Model::default());
    check(&mut Script::start(Flavour::SYSTEM));
}
