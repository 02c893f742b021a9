use std::time::Duration;

use crate::{Algorithm, Op, Rate, Settlement, Step, Steps};

use super::*;

const START: Micros = 1_893_456_000 * SECOND;
const FAIL: Op = Op::Settle {
    ticket: 1,
    settlement: Settlement::Fail,
};

fn limit(algorithm: Algorithm, count: u64, seconds: u64) -> Limit {
    let rate = Rate::new(count, Duration::from_secs(seconds)).algorithm(algorithm);
    Limit::Rate(rate.try_into().unwrap())
}

fn hourly() -> Limit {
    limit(Algorithm::FixedWindow, 1_000, 3_600)
}

fn push(outbox: &mut Outbox, caller: u32, limit: &Limit, op: Op, now: Micros) {
    let id = Id {
        digest: [caller.into(), 7],
        group: caller,
    };
    let steps = [Step::new(id, limit.clone(), op)];
    Update::of_steps(&steps, &[], now).for_each(|update| outbox.push(&update));
}

fn charge(cost: u64) -> Op {
    Op::Charge { cost }
}

fn refund(cost: u64, mark: Micros) -> Op {
    let mark = Some(mark);
    Op::Refund { cost, mark }
}

fn usage(cost: u64, at: Micros) -> Op {
    Op::RecordUsage { cost, at }
}

/// Returns the operations of the next batch, which is delivered.
fn send(outbox: &mut Outbox, now: Micros) -> Vec<Op> {
    let mut steps = Steps::new();
    for update in outbox.take_batch(now).unwrap_or_default() {
        update.push_steps(&mut steps, now, 0);
    }
    outbox.end_batch(Vec::new());
    steps.iter().map(|step| step.op).collect()
}

#[test]
fn usage_is_summed_by_window_and_dropped_with_it() {
    let (outbox, limit) = (&mut Outbox::new(), limit(Algorithm::SlidingWindow, 100, 10));
    for second in 0..30 {
        push(outbox, 1, &limit, charge(2), START + second * SECOND);
    }
    assert_eq!(
        send(outbox, START + 29 * SECOND),
        [19, 29].map(|second| usage(20, START + second * SECOND))
    );
    assert_eq!(outbox.totals.expired, 1);
}

#[test]
fn a_bucket_is_not_sent_what_it_has_refilled() {
    let (outbox, limit) = (&mut Outbox::new(), limit(Algorithm::TokenBucket, 10, 1));
    for second in 0..30 {
        push(outbox, 1, &limit, charge(5), START + second * SECOND);
        push(outbox, 2, &limit, charge(1), START);
        outbox.sweep(START + second * SECOND);
    }
    let [Op::RecordUsage { cost, .. }] = send(outbox, START + 29 * SECOND)[..] else {
        panic!("only the first caller's usage is left");
    };
    assert!((5..=10).contains(&cost), "{cost}");
}

#[test]
fn a_refund_is_taken_off_usage_that_still_waits() {
    let outbox = &mut Outbox::new();
    push(outbox, 1, &hourly(), charge(500), START);
    push(outbox, 1, &hourly(), refund(480, START), START + 9);
    assert_eq!(send(outbox, START + 9), [usage(20, START)]);
    assert_eq!(outbox.len(), 0);
}

#[test]
fn a_refund_follows_only_usage_that_arrived() {
    let outbox = &mut Outbox::new();
    push(outbox, 1, &hourly(), charge(500), START);
    let batch = outbox.take_batch(START).unwrap();
    push(outbox, 1, &hourly(), charge(300), START + 1);
    push(outbox, 1, &hourly(), refund(480, START), START + 2);
    outbox.record_loss(&batch[0]);
    outbox.end_batch(Vec::new());
    assert_eq!(send(outbox, START + 2), [usage(300, START + 1)]);
    assert_eq!(send(outbox, START + 2), []);

    push(outbox, 1, &hourly(), refund(100, START + 1), START + 3);
    assert_eq!(send(outbox, START + 3), [refund(100, START + 1)]);
    let (cost, mark) = (100, None);
    push(outbox, 1, &hourly(), Op::Refund { cost, mark }, START + 4);
    assert_eq!(send(outbox, START + 4), []);
    assert_eq!(outbox.totals.withheld, 2);
}

#[test]
fn a_refund_of_the_stores_own_charge_is_sent_whatever_was_lost() {
    let outbox = &mut Outbox::new();
    push(outbox, 1, &hourly(), charge(500), START + 1);
    let lost = outbox.take_batch(START + 1).unwrap().remove(0);
    outbox.record_loss(&lost);
    outbox.end_batch(Vec::new());

    let steps = [Step::new(lost.id, hourly(), refund(90, START))];
    let updates = Update::of_steps(&steps, &[], START + 2);
    updates.for_each(|update| outbox.push(&update.of_own_charge()));
    assert_eq!(send(outbox, START + 2), [refund(90, START)]);
}

#[test]
fn a_reset_undoes_what_came_before_it_and_goes_ahead_of_the_rest() {
    let outbox = &mut Outbox::new();
    for op in [FAIL, Op::Reset, FAIL, FAIL] {
        push(outbox, 1, &hourly(), op, START);
    }
    let (count, at) = (2, START);
    assert_eq!(
        send(outbox, START),
        [Op::Reset, Op::RecordFailures { count, at }]
    );
}

#[test]
fn a_batch_that_was_not_sent_keeps_its_place() {
    let outbox = &mut Outbox::new();
    push(outbox, 1, &hourly(), charge(1), START);
    let batch = outbox.take_batch(START).unwrap();
    push(outbox, 1, &hourly(), Op::Reset, START);
    push(outbox, 1, &hourly(), charge(2), START);
    assert!(outbox.take_batch(START).is_none());
    outbox.end_batch(batch);
    assert_eq!(send(outbox, START), [usage(1, START)]);
    assert_eq!(send(outbox, START), [Op::Reset, usage(2, START)]);
}

#[test]
fn a_flood_is_bounded_and_leaves_room_for_what_matters_more() {
    let (outbox, brief) = (&mut Outbox::new(), limit(Algorithm::TokenBucket, 60, 60));
    let block = Op::Block { span: SECOND };
    for (limit, op, len) in [
        (&brief, charge(1), MAX_BEFORE_BRIEF_USAGE),
        (&brief, FAIL, MAX_BEFORE_USAGE),
        (&Limit::Block, block, MAX_UPDATES),
    ] {
        (0..5_000).for_each(|caller| push(outbox, caller, limit, op, START));
        assert_eq!(outbox.len(), len);
    }
    assert_eq!(outbox.totals.overflowed, 15_000 - MAX_UPDATES as u64);
    outbox.sweep(START + 2 * SECOND);
    assert_eq!((outbox.len(), outbox.turns.len()), (0, 0));
    // The manual's bound on memory depends on this.
    assert!(size_of::<Update>() <= 200, "{}", size_of::<Update>());
}
