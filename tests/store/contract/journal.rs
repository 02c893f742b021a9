//! Journals, which only the script has, and so have no Rust twin to be held to.

use std::sync::Arc;

use tower_weir_core::{Answer, Exchange, Id, JournalOp, Limit, Micros, Op, Position, Reply, Step};
use weir_tests::redis::Flavour;

use crate::contract::script::Script;
use crate::contract::words::{Counter, HOUR, START, bucket};

/// Two writes, which each end in a stamp of eight bytes.
const FIRST: &[u8] = b"\x01one stamp #1";
const SECOND: &[u8] = b"\x01two stamp #2";

#[test]
fn a_journal_is_read_written_and_guarded_on_each_server() {
    for lua in Flavour::all().map(Script::start) {
        check(|requests, now| lua.batch(requests, now));
    }
}

#[test]
fn a_value_too_short_for_a_stamp_is_replaced() {
    let lua = Script::start(Flavour::SYSTEM);
    let id = Counter::new(Limit::Block).id;
    lua.plant(id, b"junk");
    lua.batch(&[vec![write(id, JournalOp::Append, b"", FIRST)]], START);
    assert_eq!(lua.stored(id).bytes(), FIRST);
}

pub(crate) fn check(mut batch: impl FnMut(&[Vec<Step>], Micros) -> Vec<Reply>) {
    let counter = Counter::new(bucket(5, HOUR));
    let (id, both) = (Counter::new(Limit::Block).id, [FIRST, SECOND].concat());
    // Runs `steps`, and then reads as one who knows `known`. Returns whether that read gave the whole
    // journal, and its bytes.
    let mut then_read = |mut steps: Vec<Step>, known: &[u8]| {
        let read = exchange(known, b"");
        let peek = Op::Peek { cost: 0 };
        steps.push(Step::new(id, Limit::Journal(read.clone()), peek));
        batch(&[steps], START);
        let unread = read.unread.get().unwrap();
        (unread.is_whole, unread.bytes.clone())
    };
    assert_eq!(then_read(vec![], b""), (false, vec![]));
    assert_eq!(then_read(vec![], FIRST), (true, vec![]));

    let append = |bytes| write(id, JournalOp::Append, b"", bytes);
    let appends = vec![append(FIRST), append(SECOND)];
    assert_eq!(then_read(appends, FIRST), (false, SECOND.to_vec()));
    assert_eq!(then_read(vec![], &both), (false, vec![]));
    assert_eq!(then_read(vec![], SECOND), (true, both.clone()));

    let compact = |known| vec![write(id, JournalOp::Compact, known, SECOND)];
    assert_eq!(then_read(compact(FIRST), b""), (false, both.clone()));
    assert_eq!(then_read(compact(&both), &both), (true, SECOND.to_vec()));

    let set = vec![write(id, JournalOp::Set, b"", FIRST)];
    assert_eq!(then_read(set, b""), (false, FIRST.to_vec()));

    let guarded = |known| {
        let guard = Limit::Journal(exchange(known, b""));
        let guard = Step::new(id, guard, Op::Charge { cost: 0 });
        vec![counter.charge(1), guard]
    };
    let replies = batch(&[&b""[..], SECOND, FIRST].map(guarded), START);
    let outcome = |reply: &Reply| (reply.verdicts[0].used, reply.verdicts[1].answer);
    assert_eq!(
        Vec::from_iter(replies.iter().map(outcome)),
        [(0, Answer::Never), (0, Answer::Never), (1, Answer::Admit)]
    );
}

fn write(id: Id, op: JournalOp, known: &[u8], bytes: &[u8]) -> Step {
    Step::new(id, Limit::Journal(exchange(known, bytes)), Op::Journal(op))
}

fn exchange(known: &[u8], written: &[u8]) -> Arc<Exchange> {
    let stamp = known.last_chunk().copied().map_or(0, u64::from_le_bytes);
    let length = known.len() as u64;
    Arc::new(Exchange {
        known: Position { length, stamp },
        written: written.to_vec(),
        ..Exchange::default()
    })
}
