//! The block list never ends before a block does, and ends with the last one when it can tell.

use fastrand::Rng;
use tower_weir_core::{BlockListOp, Clock, Limit, ManualClock, MemoryStore, Micros, Op, SECOND};
use weir_tests::redis::Flavour;

use crate::contract::random::spread;
use crate::contract::script::{Decider, Model, Script};
use crate::contract::words::{Counter, DAY, HOUR, MILLI, START};

/// Runs an operation on the list in both twins, and returns the time until the list ends.
fn on_both(twins: &mut (Model, Script), list: &Counter, op: Op, now: Micros) -> Micros {
    let verdict = twins.0.one(list.step(op), now);
    assert_eq!(twins.1.one(list.step(op), now), verdict, "{op:?}");
    verdict.reset
}

#[test]
fn the_list_ends_with_the_last_block_even_if_one_was_stored_without_an_entry() {
    let mut twins = (Model::default(), Script::start(Flavour::SYSTEM));
    for seed in 0..100 {
        let (rng, list) = (&mut Rng::with_seed(seed), Counter::new(Limit::Block));
        let (mut now, mut ends) = (START, [0; 5]);
        if seed % 2 == 1 {
            let span = spread(rng, 1, 400 * DAY);
            ends[4] = now + on_both(&mut twins, &list, Op::Block { span }, now);
        }
        for turn in 0..40 {
            now += spread(rng, 0, HOUR);
            let (key, span) = (rng.usize(..4), spread(rng, 1, 400 * DAY));
            let ticket = key as u64 + 1;
            let op = Op::BlockList(match rng.u8(..8) {
                0..3 => BlockListOp::Add { ticket, span },
                3..7 => BlockListOp::Remove { ticket },
                _ => BlockListOp::Read,
            });
            match op {
                Op::BlockList(BlockListOp::Add { .. }) => {
                    ends[key] = ends[key].max(now + span);
                }
                Op::BlockList(BlockListOp::Remove { .. }) => ends[key] = 0,
                _ => {}
            }
            let left = on_both(&mut twins, &list, op, now);
            let needed = ends.iter().max().unwrap().saturating_sub(now);
            let context = format!("seed {seed}, turn {turn}: {left} for {needed}");
            assert!(left >= needed, "{context}");
            assert!(left <= needed + MILLI, "{context}");
        }
    }
    twins.1.redis.assert_every_key_expires();
}

#[test]
fn past_a_thousand_blocks_the_shortest_can_no_longer_be_removed() {
    let mut twins = (Model::default(), Script::start(Flavour::SYSTEM));
    let list = Counter::new(Limit::Block);
    let mut run = |op| on_both(&mut twins, &list, Op::BlockList(op), START);
    for ticket in 1..=1_010 {
        let span = ticket * SECOND;
        assert_eq!(run(BlockListOp::Add { ticket, span }), span);
    }
    for ticket in (1..=1_010).rev() {
        let left = run(BlockListOp::Remove { ticket });
        assert_eq!(left, (ticket - 1).max(10) * SECOND);
    }
}

#[test]
fn the_memory_store_stops_checking_when_the_last_block_is_lifted() {
    let store = MemoryStore::new(100, Clock::Manual(ManualClock::new()));
    let [first, second] = [(); 2].map(|()| Counter::new(Limit::Block));
    let block = Op::Block { span: 400 * DAY };
    store.run(&[first.step(block), second.step(block)]);
    store.run(&[first.step(Op::Reset)]);
    assert!(store.may_hold_blocks());
    store.run(&[second.step(Op::Reset)]);
    assert!(!store.may_hold_blocks());
}
