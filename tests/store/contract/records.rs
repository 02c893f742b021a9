//! The limits that keep a record, distinct values and surges: their twins and their stored bytes.

use fastrand::Rng;
use tower_weir_core::{
    Answer, CheckedRate, Limit, MAX_PERIOD, Micros, Op, Rate, Reply, SECOND, Settlement, Step,
    SurgeOp,
};
use weir_tests::redis::{self, Flavour};

use crate::contract::random::spread;
use crate::contract::script::{Decider, Model, Script};
use crate::contract::words::{Counter, DAY, HOUR, MINUTE, START, bucket, distinct, surge};

/// Something that runs a batch of requests in Lua.
pub(crate) type Lua<'a> = &'a mut dyn FnMut(&[Vec<Step>], Micros) -> Vec<Reply>;

#[test]
fn lua_and_rust_keep_records_alike_on_each_server() {
    for flavour in Flavour::all() {
        let lua = Script::start(flavour);
        let seeds = if flavour == Flavour::SYSTEM { 60 } else { 15 };
        compare_distinct(seeds, &mut |requests, now| lua.batch(requests, now));
        compare_surges(seeds / 4, &mut |requests, now| lua.batch(requests, now));
        lua.redis.assert_every_key_expires();
    }
}

pub(crate) fn compare_distinct(seeds: u64, lua: Lua<'_>) {
    let (mut refusals, mut forgiven) = (0, 0);
    for seed in 0..seeds {
        let rng = &mut Rng::with_seed(seed);
        let new_limit = |rng: &mut Rng| {
            let period = spread(rng, SECOND, DAY);
            let zero = CheckedRate::try_from(Rate::per_hour(1)).unwrap();
            let zero = zero.replaced_by(Rate::per_hour(0)).unwrap();
            match distinct(rng.u64(1..5), period, rng.u64(..4)) {
                Limit::Distinct(it) if rng.u8(..8) == 0 => Limit::Distinct(it.at_rate(&zero)),
                limit => limit,
            }
        };
        let (mut counter, other) = (Counter::new(new_limit(rng)), Counter::new(bucket(3, HOUR)));
        let (mut rust, mut now, mut edge, mut undos) = (Model::default(), START, 0, Vec::new());
        for turn in 0..40 {
            now = match rng.u8(..16) {
                0 => now - spread(rng, 1, 3 * MINUTE),
                1 => now + edge,
                2 => now + edge.saturating_sub(1),
                3 => now + MINUTE,
                _ => now + spread(rng, 0, 10 * SECOND),
            };
            if rng.u8(..12) == 0 {
                counter.limit = new_limit(rng);
            }
            let request = |_| {
                let step = match rng.u8(..3) {
                    0 => undos.pop().map(|undo| with_any_settlement(rng, undo)),
                    _ => None,
                };
                let step = step.unwrap_or_else(|| distinct_step(rng, &counter, now));
                let refusing = (rng.u8(..10) == 0).then(|| other.charge(2));
                [step].into_iter().chain(refusing).collect()
            };
            let requests: Vec<Vec<Step>> = (0..1 + turn % 6).map(request).collect();
            for (steps, reply) in requests.iter().zip(lua(&requests, now)) {
                let expected = rust.run(steps, now);
                assert_eq!(reply, expected, "seed {seed}, turn {turn}: {steps:#?}");
                let verdict = reply.verdicts[0];
                undos.extend(steps[0].undo(&verdict));
                edge = match verdict.answer {
                    Answer::Wait(wait) => wait,
                    _ => verdict.reset,
                };
                refusals += u64::from(matches!(verdict.answer, Answer::Wait(_)));
                forgiven += u64::from(verdict.used == 0 && verdict.reset > 0);
            }
        }
    }
    assert!(refusals > 0 && forgiven > 0, "{refusals}, {forgiven}");
}

fn distinct_step(rng: &mut Rng, counter: &Counter, now: Micros) -> Step {
    // Few values and tickets, so that they meet. Some look like part of another entry.
    let numbers = [1, 2, 3, 4, 5, 256, START, (1 << 52) - 1];
    let (value, ticket) = (numbers[rng.usize(..8)], numbers[rng.usize(..8)]);
    let at = now + SECOND - spread(rng, 0, DAY);
    let op = match rng.u8(..29) {
        24 | 25 => Op::RecordUsage { cost: 1, at },
        26 | 27 => Op::RecordFailures { count: 1, at },
        28 => Op::ResetIfIdle { since: now },
        0..7 => Op::Reserve { ticket },
        7..13 => Op::Charge { cost: 1 },
        13..19 => Op::Settle {
            ticket,
            settlement: Settlement::Clear,
        },
        19 | 20 => Op::AwaitHolds {
            count: rng.u64(..4),
        },
        21 if rng.bool() => Op::Reset,
        21 => Op::Refund {
            cost: 1,
            mark: None,
        },
        _ => Op::Peek { cost: 1 },
    };
    let step = counter.of_value(value, rng.u32(..2)).step(op);
    let is_advisory = rng.u8(..6) == 0;
    with_any_settlement(
        rng,
        Step {
            is_advisory,
            ..step
        },
    )
}

fn with_any_settlement(rng: &mut Rng, mut step: Step) -> Step {
    use Settlement::{Clear, ClearShare, Fail, Release, SubtractShare};
    if let Op::Settle { settlement, .. } = &mut step.op {
        let choices = [Fail, Fail, Clear, Clear, ClearShare, Release, SubtractShare];
        *settlement = choices[rng.usize(..choices.len())];
    }
    step
}

pub(crate) fn compare_surges(seeds: u64, lua: Lua<'_>) {
    let (mut began, mut ended) = (0, 0);
    for seed in 0..seeds {
        let rng = &mut Rng::with_seed(seed);
        let mut counter = Counter::new(surge(spread(rng, SECOND, DAY)));
        let (mut rust, mut now, mut edge, mut was_on) = (Model::default(), START, 0, 0);
        for turn in 0..40 {
            now = match rng.u8(..12) {
                0 => now - spread(rng, 1, 3 * MINUTE),
                1 | 2 => now + edge,
                3 => now + edge.saturating_sub(1),
                4 | 5 => now + spread(rng, HOUR, 2 * DAY),
                _ => now + spread(rng, 0, 10 * MINUTE),
            };
            if rng.u8(..20) == 0 {
                counter.limit = surge(spread(rng, SECOND, DAY));
            }
            // Some batches are large and mostly honest, so that the detector learns.
            let (size, failing) = [(250, 2), (250, 15), (30, 90), (3, 50)][rng.usize(..4)];
            let mut step = |_| counter.step(surge_op(rng, failing));
            let requests: Vec<_> = (0..size).map(|place| vec![step(place)]).collect();
            for (steps, reply) in requests.iter().zip(lua(&requests, now)) {
                let expected = rust.run(steps, now);
                assert_eq!(reply, expected, "seed {seed}, turn {turn}: {steps:#?}");
                let verdict = reply.verdicts[0];
                began += u64::from(verdict.used > was_on);
                ended += u64::from(verdict.used < was_on);
                (edge, was_on) = (verdict.reset.min(20 * DAY), verdict.used);
            }
        }
    }
    assert!(began > 0 && ended > 0, "{began}, {ended}");
}

fn surge_op(rng: &mut Rng, failing_percent: u8) -> Op {
    match rng.u16(..2_000) {
        0 => Op::Reset,
        1 | 2 => Op::Surge(SurgeOp::Force {
            is_on: rng.bool(),
            span: spread(rng, 0, MAX_PERIOD / 100),
        }),
        3..100 => Op::Peek { cost: 1 },
        100..140 => Op::Surge(SurgeOp::Recovery),
        _ if rng.u8(..100) < failing_percent => Op::Surge(SurgeOp::Failure),
        _ => Op::Surge(SurgeOp::Success),
    }
}

/// Servers hold these bytes, so a later version must still read them.
#[test]
fn the_stored_bytes_of_distinct_values() {
    const STORED: &[u8] = b"D\x00\x01\x00\x01\
        \0\0\0\0\0\0\x0c\0\0\0\0\0\0\x09\x06\xba\x16\x94\x47\x20\x00\
        \0\0\0\0\0\0\x0b\0\0\0\0\0\0\x00\x06\xba\x16\x94\x47\x20\x00\
        \0\0\0\0\0\0\x0a\0\0\0\0\0\0\x07\x06\xba\x16\x94\x47\x20\x00";
    let mut lua = Script::start(Flavour::SYSTEM);
    let counter = Counter::new(distinct(3, HOUR, 1));
    let [failed, succeeded, running] = [10, 11, 12].map(|value| counter.of_value(value, 5));
    for step in [
        failed.reserve(8),
        failed.settle(8, Settlement::Fail),
        succeeded.settle(8, Settlement::Clear),
        running.reserve(9),
    ] {
        lua.one(step, START);
    }
    assert_eq!(lua.stored(counter.id).bytes(), STORED);

    let planted = Counter::new(counter.limit).of_value(10, 5);
    lua.plant(planted.id, STORED);
    let read = lua.one(planted.peek(), START + SECOND);
    assert_eq!(
        (read.used, read.reset, read.value_mark()),
        (2, HOUR - SECOND, 7)
    );
}

#[test]
fn the_stored_bytes_of_a_surge() {
    const STORED: &[u8] = b"S\x06\xba\x16\x94\x47\x20\x00\0\0\0\0\xb7\x1b\x00\
        \x06\xba\x16\x97\xda\xa7\x00\0\x03\xd0\x90\0\0\0\0\
        \x06\xba\x16\x94\x47\x20\x00\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0";
    let mut lua = Script::start(Flavour::SYSTEM);
    let counter = Counter::new(surge(MINUTE));
    for _ in 0..12 {
        lua.one(counter.step(Op::Surge(SurgeOp::Failure)), START);
    }
    assert_eq!(lua.stored(counter.id).bytes(), STORED);

    let planted = Counter::new(counter.limit);
    lua.plant(planted.id, STORED);
    let read = lua.one(planted.peek(), START + SECOND);
    assert_eq!((read.used, read.reset), (1, 4 * MINUTE - SECOND));
}

#[test]
fn a_damaged_record_never_fails_a_call() {
    let mut lua = Script::start(Flavour::SYSTEM);
    let rng = &mut Rng::with_seed(1);
    for _ in 0..300 {
        let (limit, mut value, length, op) = match rng.bool() {
            true => {
                let head = vec![b'D', 0, rng.u8(..3), 0, rng.u8(..3)];
                let length = 5 + 21 * rng.usize(..6);
                (distinct(2, HOUR, 2), head, length, Op::Charge { cost: 1 })
            }
            false => (surge(MINUTE), vec![b'S'], 53, Op::Surge(SurgeOp::Failure)),
        };
        let length = length + usize::from(rng.u8(..10) == 0);
        value.resize_with(length, || [0, 0, 6, rng.u8(..)][rng.usize(..4)]);
        let mut counter = Counter::new(limit);
        if let Limit::Distinct(_) = counter.limit {
            counter = counter.of_value(1, 0);
        }
        lua.plant(counter.id, &value);
        let verdict = lua.one(counter.step(op), START);
        if let Answer::Wait(wait) = verdict.answer {
            assert!(wait <= HOUR + MINUTE, "{value:?} refuses for {wait}");
        }
        lua.one(counter.peek(), START + 2 * HOUR);
        lua.one(counter.peek(), START + 4 * HOUR);
        lua.one(counter.step(Op::Reset), START + 6 * HOUR);
        assert_eq!(lua.stored(counter.id), redis::Reply::Nil, "{value:?}");
    }
}
