//! Stored format 1, byte for byte. Servers hold these keys and values, so a later version may add
//! to this file but never change it.

use tower_weir_core::{Algorithm, Answer, Id, Limit, Micros, Op, SECOND, Settlement};
use tower_weir_redis::script::Layout;
use weir_tests::redis::Reply;

use crate::contract::script::{Decider, FLAVOURS, Script};
use crate::contract::words::{Counter, DAY, HOUR, MINUTE, START, bucket, in_flight, ladder, rate};

#[test]
fn key_names() {
    for (prefix, digest, group, name) in [
        // A copy of the marker, a block that lasts as long as any other under the prefix.
        ("weir", [0, 0], 0, "weir:1:{mm}:AAAAAAAAAAAAAAAAAA"),
        (
            "weir",
            [u64::MAX; 2],
            u32::MAX,
            "weir:1:{Kq}:__________________",
        ),
        (
            "shop:eu",
            [0x0123_4567_89ab_cdef, 0xfedc_ba98_7654_3210],
            65,
            "shop:eu:1:{I4}:ASNFZ4mrze-ph2VDIQ",
        ),
    ] {
        assert_eq!(Layout::new(prefix).unwrap().key(Id { digest, group }), name);
    }
}

#[test]
fn tags() {
    let layout = Layout::new("weir").unwrap();
    let tag = |group| {
        layout.key(Id {
            digest: [0, 0],
            group,
        })[8..10]
            .to_owned()
    };
    assert_eq!(
        (0..64).map(tag).collect::<Vec<_>>().join(" "),
        "mm I4 9i LY 8D J9 Bl Z5 Hb kv JB iV YC zW IO xw \
         nC MW lc Ow QN 6R 9J K7 KL 91 Il m5 HA kU Ja iu \
         Oi k0 MI 8y Ld op ND x1 jf Ir hF KR ik XS yg Zs \
         LG oS Ng ms 7B Br 5b i3 iH Xp yD O1 jE IQ he Kq"
    );
}

/// A stored value: how it comes about, and what it means.
struct Sample {
    limit: Limit,
    /// The steps that write it, each with its time after `START`.
    history: Vec<(Micros, Op)>,
    value: &'static [u8],
    /// The answer to a peek 70 seconds after `START`, and its `used`, `remaining` and `reset`.
    reads_as: (Answer, u64, u64, Micros),
}

const READ_AT: Micros = START + 70 * SECOND;

fn samples() -> Vec<Sample> {
    let charge = |seconds, cost| (seconds * SECOND, Op::Charge { cost });
    let reserve = |seconds, ticket| (seconds * SECOND, Op::Reserve { ticket });
    let settlement = Settlement::Fail;
    let fail = |seconds, ticket| (seconds * SECOND, Op::Settle { ticket, settlement });
    vec![
        Sample {
            limit: bucket(10, 10 * MINUTE),
            history: vec![(123_456, Op::Charge { cost: 7 })],
            value: b"18934560001234567",
            reads_as: (Answer::Admit, 6, 4, 350_123_456),
        },
        Sample {
            limit: bucket(4_000_000_000, 400 * DAY),
            history: vec![charge(70, 4_000_000_000)],
            value: b"18934560700000004000000000",
            reads_as: (Answer::Wait(8_640), 4_000_000_000, 0, 400 * DAY),
        },
        Sample {
            limit: rate(Algorithm::LeakyBucket, 2, HOUR),
            history: vec![charge(10, 1), charge(20, 1)],
            value: b"18934560100000002",
            reads_as: (Answer::Wait(29 * MINUTE), 2, 0, 59 * MINUTE),
        },
        Sample {
            limit: rate(Algorithm::FixedWindow, 10, MINUTE),
            history: vec![charge(5, 9), charge(61, 4)],
            value: b"18934560610000004",
            reads_as: (Answer::Admit, 4, 6, 50 * SECOND),
        },
        Sample {
            limit: rate(Algorithm::SlidingWindow, 100, MINUTE),
            history: vec![charge(5, 60), charge(61, 12)],
            value: b"189345606100000012+60",
            reads_as: (Answer::Admit, 62, 38, 110 * SECOND),
        },
        Sample {
            limit: rate(Algorithm::SlidingLog, 3, MINUTE),
            history: vec![charge(5, 1), charge(20, 2)],
            value: b"L\x06\xba\x16\x94\x93\x6b\x40\x06\xba\x16\x95\x78\x4d\x00\x06\xba\x16\x95\x78\x4d\x00",
            reads_as: (Answer::Admit, 2, 1, 10 * SECOND),
        },
        Sample {
            limit: ladder(&[(2, 5 * MINUTE)], HOUR),
            history: vec![reserve(1, 1), fail(1, 1), reserve(9, 2), fail(10, 2)],
            value: b"18934560100000002",
            reads_as: (Answer::Wait(4 * MINUTE), 2, 0, 64 * MINUTE),
        },
        Sample {
            limit: ladder(&[(2, 5 * MINUTE)], HOUR),
            history: vec![reserve(9, 1), fail(10, 1), reserve(20, 0x0f_0e0d_0c0b_0a09)],
            value: b"H\x00\x01\x0f\x0e\x0d\x0c\x0b\x0a\x09\x06\xba\x16\x99\x0b\xd4\x0018934560100000001",
            reads_as: (Answer::Held, 2, 0, 59 * MINUTE),
        },
        Sample {
            limit: rate(Algorithm::SlidingLog, 3, MINUTE),
            history: vec![charge(20, 1), reserve(20, 1)],
            value: b"H\x00\x01\0\0\0\0\0\0\x01\x06\xba\x16\x99\x0b\xd4\x00L\x06\xba\x16\x95\x78\x4d\x00",
            reads_as: (Answer::Admit, 2, 1, 10 * SECOND),
        },
        Sample {
            limit: in_flight(2, MINUTE),
            history: vec![reserve(5, 1), reserve(20, 2)],
            value: b"H\x00\x02\0\0\0\0\0\0\x01\x06\xba\x16\x98\x26\xf2\x40\
                     \0\0\0\0\0\0\x02\x06\xba\x16\x99\x0b\xd4\x00",
            reads_as: (Answer::Admit, 1, 1, 0),
        },
        Sample {
            limit: Limit::Block,
            history: vec![(10 * SECOND, Op::Block { span: HOUR })],
            value: b"18934560100000003600000",
            reads_as: (Answer::Wait(59 * MINUTE), 1, 0, 59 * MINUTE),
        },
    ]
}

#[test]
fn values_are_read() {
    for mut lua in FLAVOURS.map(Script::start) {
        for sample in samples() {
            let counter = Counter::new(sample.limit);
            lua.plant(counter.id, sample.value);
            let verdict = lua.one(counter.peek(), READ_AT);
            let read = (
                verdict.answer,
                verdict.used,
                verdict.remaining,
                verdict.reset,
            );
            assert_eq!(read, sample.reads_as, "{}", sample.value.escape_ascii());
        }
    }
}

#[test]
fn values_are_written() {
    for mut lua in FLAVOURS.map(Script::start) {
        for sample in samples() {
            let counter = Counter::new(sample.limit);
            for (after, op) in sample.history {
                lua.one(counter.step(op), START + after);
            }
            assert_eq!(lua.stored(counter.id), Reply::Bulk(sample.value.to_vec()));
        }
    }
}
