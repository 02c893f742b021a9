//! Bad state, planted straight into Redis.

use tower_weir_core::{Answer, Limit, Micros, Op, Settlement, Step};

use crate::contract::store::Store;
use crate::contract::words::{
    ALGORITHMS, Counter, DAY, HOUR, MINUTE, START, bucket, in_flight, ladder, rate,
};

const FAR: Micros = (1 << 56) - 1;

/// Each kind of limit with room for three.
fn limits() -> impl Iterator<Item = Limit> {
    let rates = ALGORITHMS.map(|algorithm| rate(algorithm, 3, MINUTE));
    (rates.into_iter()).chain([ladder(&[(3, MINUTE)], MINUTE), in_flight(3, MINUTE)])
}

fn ask(counter: &Counter, ticket: u64) -> Step {
    match counter.limit {
        Limit::Rate(_) => counter.charge(1),
        _ => counter.reserve(ticket),
    }
}

/// How many of five requests pass. Each also asks a healthy neighbour, which must not suffer.
fn passes(store: &Store<'_>, counter: &Counter) -> u64 {
    let neighbour = Counter::new(bucket(10, DAY)).in_group(counter.id.group);
    let passed = (100..105).filter(|&ticket| {
        let steps = [ask(counter, ticket), neighbour.charge(1)];
        store.run(&steps).admits(&steps)
    });
    let passed = passed.count() as u64;
    for ticket in 100..105 {
        store.one(counter.settle(ticket, Settlement::Release));
    }
    assert_eq!(store.remaining(&neighbour), 10 - passed);
    passed
}

fn times(head: &[u8], times: &[Micros]) -> Vec<u8> {
    let packed = times
        .iter()
        .flat_map(|time| time.to_be_bytes().into_iter().skip(1));
    head.iter().copied().chain(packed).collect()
}

pub(super) fn malformed_state_reads_as_empty(store: &Store<'_>) {
    let texts = [
        "",
        "0",
        "-1",
        "nan",
        "1e308",
        "{\"count\":3}",
        "1893456000000000",
        "1893456000000000-3",
        "18934560000000003+",
        "18934560000000003+1+1",
        "18934560000000003\0",
        "18934560000000000",
        "189345600000000099999999999999999999",
        "18934560000000001+99999999999999999999",
        "18934560000000003@",
        "18934560000000003@189345600000000",
        "L",
        "Lshort",
        "H",
        "H\0\0",
        "H\0\x02short",
    ];
    let overlong = [times(b"L", &[START; 10_001]), vec![b'9'; 100_000]];
    let values = texts.map(Vec::from).into_iter().chain(overlong);
    for (value, limit) in values.zip(limits().collect::<Vec<_>>().into_iter().cycle()) {
        let counter = Counter::new(limit);
        let (key, server) = store.locate(&counter);
        let context = value[..value.len().min(40)].escape_ascii().to_string();

        server.command(&[b"SET", key.as_bytes(), &value]);
        assert_eq!(store.remaining(&counter), 3, "{context}");
        assert_eq!(server.command(&["EXISTS", &key]).integer(), 0, "{context}");

        server.command(&[b"SET", key.as_bytes(), &value]);
        assert_eq!(passes(store, &counter), 3, "{context}");
    }
}

pub(super) fn a_key_of_the_wrong_type_reads_as_empty(store: &Store<'_>) {
    for command in ["HSET", "RPUSH", "SADD", "ZADD"] {
        let counter = Counter::new(bucket(3, MINUTE));
        let (key, server) = store.locate(&counter);

        server.command(&[command, &key, "1", "2"]);
        assert_eq!(store.remaining(&counter), 3, "{command}");
        assert_eq!(server.command(&["EXISTS", &key]).integer(), 0, "{command}");

        server.command(&[command, &key, "1", "2"]);
        assert_eq!(passes(store, &counter), 3, "{command}");
    }
}

pub(super) fn impossible_state_neither_grants_nor_sticks(store: &Store<'_>) {
    let values = [
        b"189345600000000030000000000".to_vec(),
        b"18934560000000000+4294967295".to_vec(),
        b"99999999999999993".to_vec(),
        b"18934560000000003@99999999999999999999999999999999".to_vec(),
        times(b"L", &[FAR; 3]),
        times(b"L", &[FAR, FAR, START]),
        times(b"L", &[START - 1, FAR, FAR, FAR, START]),
        times(b"L", &[0, START, 0, START, 0, 0, START]),
        times(b"H\0\x03", &[1, FAR, 2, FAR, 3, FAR]),
        times(b"H\0\x03", &[1, FAR, 2, FAR, 3, 0]),
        times(b"H\0\x03", &[1, START + 1, 2, FAR, 3, START + 2]),
        [times(b"H\0\x01", &[1, START + 1]), b"junk".to_vec()].concat(),
    ];
    for value in values {
        for counter in limits().map(Counter::new) {
            let (key, server) = store.locate(&counter);
            let context = format!("{} under {:?}", value.escape_ascii(), counter.limit);
            server.command(&[b"SET", key.as_bytes(), &value]);

            store.set_clock(0);
            assert!(passes(store, &counter) <= 3, "{context}");
            if let Answer::Wait(wait) = store.one(counter.peek()).answer {
                assert!(wait <= 5 * MINUTE, "{context} waits {wait}");
            }
            assert!(server.command(&["PTTL", &key]).integer() != -1, "{context}");

            // A wrong date among the holds is met once those before it have lapsed.
            store.advance(5 * MINUTE);
            store.one(counter.step(Op::Refund {
                cost: 1,
                mark: None,
            }));
            store.advance(5 * MINUTE);
            assert_eq!(passes(store, &counter), 3, "{context}");
        }
    }
}

pub(super) fn a_missing_or_short_expiry_is_mended(store: &Store<'_>) {
    let counter = Counter::new(bucket(1, DAY));
    let (key, server) = store.locate(&counter);
    let hours_left = || server.command(&["TTL", &key]).integer() / 3_600;
    assert!(store.admits(counter.charge(1)));

    for command in [&["PERSIST", &key][..], &["EXPIRE", &key, "600"]] {
        server.command(command);
        assert!(!store.admits(counter.charge(1)));
        assert!((23..=24).contains(&hours_left()), "after {command:?}");
    }
    // A look under a faster rule does not cut it short.
    assert!(!store.admits(counter.under(bucket(1, HOUR)).charge(1)));
    assert!(hours_left() >= 23);
}
