//! How the script treats its server.

use tower_weir_core::{Algorithm, Answer, Id, Limit, MAX_BUCKET, MAX_HOLDS, Op, Settlement, Step};
use tower_weir_redis::script::{BadReply, Call, Layout, TAGS, slot_of};
use weir_tests::redis::{Cluster, Flavour};

use crate::contract::random::spread;
use crate::contract::script::{Decider, Script, call_of};
use crate::contract::words::{Counter, HOUR, START, bucket, rate};

#[test]
fn each_tag_is_in_the_slot_that_the_table_says() {
    let (cluster, layout) = (Cluster::start(), Layout::new("any:prefix").unwrap());
    let mut shares = [0; 3];
    for group in 0..TAGS as u32 {
        let id = Id {
            digest: [group.into(), 7],
            group,
        };
        let slot = cluster.nodes()[0].command(&["CLUSTER", "KEYSLOT", &layout.key(id)]);
        assert_eq!(slot.integer(), i64::from(slot_of(id.partition())));
        shares[cluster.owner(slot_of(id.partition()))] += 1;
    }
    assert!(
        shares.iter().all(|share| (21..=22).contains(share)),
        "{shares:?}"
    );
}

#[test]
fn a_full_call_reads_once_and_writes_each_changed_key_once() {
    let lua = Script::start(Flavour::SYSTEM);
    let everyone = Counter::new(bucket(1_000, HOUR));
    let (mut call, mut requests) = (Call::default(), 0);
    while !call.is_full() {
        call.push(&[Counter::new(bucket(5, HOUR)).charge(1), everyone.charge(1)]);
        requests += 1;
    }
    let replies = call.decode(lua.send(&call, None, None).bytes()).unwrap();
    assert_eq!(replies.last().unwrap().verdicts[1].used, requests);
    let calls = ["time", "mget", "pttl", "del"].map(|name| lua.redis.calls(name));
    assert_eq!(calls, [1, 1, 0, 0]);
    // A server that has `MSETEX` gets one for each distinct expiry.
    let writes = ["set", "msetex"].map(|name| lua.redis.calls(name));
    assert!([[requests + 1, 0], [0, 2]].contains(&writes), "{writes:?}");
}

#[test]
fn a_late_call_does_nothing() {
    let lua = Script::start(Flavour::SYSTEM);
    let call = call_of(&[vec![Counter::new(bucket(5, HOUR)).charge(1)]]);
    let late = lua.send(&call, Some(START), Some(START - 1));
    assert_eq!(
        call.decode(late.bytes()),
        Err(BadReply::Late { now: START })
    );
    let late = lua.send(&call, None, Some(1));
    assert!(matches!(
        call.decode(late.bytes()),
        Err(BadReply::Late { .. })
    ));
    assert!(lua.redis.keys().is_empty());

    assert!(
        call.decode(lua.send(&call, Some(START), Some(START)).bytes())
            .is_ok()
    );
}

#[test]
fn out_of_memory_adds_no_key_and_takes_nothing() {
    for flavour in Flavour::all() {
        let mut lua = Script::start(flavour);
        let [old, spent, new] = [(); 3].map(|()| Counter::new(bucket(5, HOUR)));
        lua.run(&[old.charge(1), spent.charge(5)], START);
        let before = lua.redis.keys();
        lua.redis.command(&["CONFIG", "SET", "maxmemory", "1"]);

        // Neither path gets past `maxmemory` by deleting a key or mending an expiry first.
        lua.redis.command(&["PERSIST", &lua.layout.key(spent.id)]);
        for first in [spent.charge(1), old.step(Op::Reset)] {
            assert_eq!(lua.redis.keys(), before, "{flavour:?}");
            let call = call_of(&[vec![first], vec![new.charge(1)]]);
            let reply = call.decode(lua.send(&call, Some(START), None).bytes());
            let Err(BadReply::Full(replies)) = reply else {
                panic!("{reply:?}");
            };
            let verdict = replies[1].verdicts[0];
            assert_eq!((verdict.answer, verdict.taken), (Answer::Admit, 0));
        }
        assert_eq!(lua.redis.keys(), [lua.layout.key(spent.id).into_bytes()]);

        // What needs no memory still works.
        assert_eq!(
            lua.one(spent.charge(1), START).answer,
            Answer::Wait(HOUR / 5)
        );
        assert_eq!(lua.one(spent.step(Op::Reset), START).remaining, 5);
    }
}

/// It saves 16 bytes or more a key. Valkey packs a short string beside its key instead.
#[test]
fn redis_stores_a_token_bucket_as_an_integer() {
    for mut lua in Flavour::all().map(Script::start) {
        if lua.redis.info("valkey_version").is_some() {
            continue;
        }
        let counter = Counter::new(bucket(1_000, HOUR));
        lua.one(counter.charge(999), START);
        let encoding = lua
            .redis
            .command(&["OBJECT", "ENCODING", &lua.layout.key(counter.id)]);
        assert_eq!(encoding.text(), "int");
    }
}

#[test]
fn a_test_clock_adds_an_hour_to_expiries() {
    let mut lua = Script::start(Flavour::SYSTEM);
    let counter = Counter::new(bucket(1, HOUR));
    lua.one(counter.charge(1), START);
    assert!((7_100_000..=7_216_000).contains(&lua.time_to_live(counter.id)));
}

#[test]
fn the_holds_of_one_key_are_bounded() {
    let mut lua = Script::start(Flavour::SYSTEM);
    let counter = Counter::new(bucket(MAX_BUCKET, HOUR));
    let mut value = [b"H", &(MAX_HOLDS as u16 - 1).to_be_bytes()[..]].concat();
    for number in (1..MAX_HOLDS).flat_map(|ticket| [ticket, START + 1]) {
        value.extend(&number.to_be_bytes()[1..]);
    }
    lua.plant(counter.id, &value);

    assert_eq!(lua.one(counter.reserve(0), START).used, MAX_HOLDS);
    assert_eq!(
        lua.one(counter.reserve(MAX_HOLDS), START).answer,
        Answer::Held
    );
    let freed = lua.one(counter.settle(5_000, Settlement::Release), START);
    assert_eq!((freed.answer, freed.used), (Answer::Admit, MAX_HOLDS - 1));
}

#[test]
fn a_call_fills_sooner_with_keys_that_can_be_large() {
    let fill = |step: fn(Counter) -> Step, limit: Limit| {
        let mut call = Call::default();
        let mut push = || {
            call.push(&[step(Counter::new(limit.clone()))]);
            call.is_full()
        };
        (1..).find(|_| push()).unwrap()
    };
    let log = |limit| rate(Algorithm::SlidingLog, limit, HOUR);
    assert_eq!(fill(|key| key.charge(1), bucket(MAX_BUCKET, HOUR)), 192);
    assert_eq!(fill(|key| key.charge(1), log(100)), 96);
    assert_eq!(fill(|key| key.charge(1), log(10_000)), 3);
    assert_eq!(fill(|key| key.reserve(1), bucket(5, HOUR)), 96);
    assert_eq!(fill(|key| key.reserve(1), bucket(MAX_BUCKET, HOUR)), 2);
}

#[test]
fn no_stored_bytes_can_fail_a_batch() {
    let lua = Script::start(Flavour::SYSTEM);
    let rng = &mut fastrand::Rng::with_seed(1);
    for round in 0..600 {
        let time = |rng: &mut fastrand::Rng| match rng.u8(..4) {
            0 => rng.u64(..1 << 56),
            _ => START - HOUR + rng.u64(..HOUR + HOUR / 30),
        };
        let packed = |rng: &mut fastrand::Rng, count: u8| -> Vec<u8> {
            (0..count)
                .flat_map(|_| time(rng).to_be_bytes().into_iter().skip(1))
                .collect()
        };
        let (held, logged) = (rng.u8(..4), rng.u8(1..12));
        let mut value = match held {
            0 => Vec::new(),
            _ => [vec![b'H', 0, held], packed(rng, 2 * held)].concat(),
        };
        value.extend(match rng.u8(..3) {
            0 => {
                let [count, previous] = [(); 2].map(|()| spread(rng, 0, 1 << 53));
                let [at, since, ends] = [(); 3].map(|()| time(rng));
                let spans = [
                    String::new(),
                    format!("@{since:016}"),
                    format!("@{since:016}{ends:016}"),
                ];
                format!("{at:016}{count}+{previous}{}", spans[rng.usize(..3)]).into_bytes()
            }
            _ => [vec![b'L'], packed(rng, logged)].concat(),
        });
        if rng.u8(..4) == 0 {
            let place = rng.usize(..value.len());
            value[place] = rng.u8(..);
        }

        let counter = Counter::new(crate::contract::random::limit(rng));
        let healthy = Counter::new(bucket(5, HOUR));
        lua.plant(counter.id, &value);
        let mut steps = [
            counter.charge(1),
            counter.reserve(1),
            counter.settle(1, Settlement::Fail),
            counter.step(Op::Peek {
                cost: counter.limit.capacity(),
            }),
            counter.step(Op::Refund {
                cost: 1,
                mark: None,
            }),
            counter.step(Op::Refund {
                cost: 2,
                mark: Some(time(rng).min(START)),
            }),
        ];
        rng.shuffle(&mut steps);
        // Alone, a charge tries the fast path.
        let alone = Counter::new(counter.limit.clone());
        lua.plant(alone.id, &value);
        lua.batch(&[vec![alone.charge(1)]], START);

        let requests: Vec<_> = (steps.into_iter().chain([healthy.charge(1)]))
            .map(|step| vec![step])
            .collect();
        let call = call_of(&requests);
        let reply = lua.send(&call, Some(START), None);
        let context = format!("round {round}: {} under {counter:?}", value.escape_ascii());
        let replies = call.decode(reply.bytes()).expect(&context);
        assert_eq!(replies[6].verdicts[0].remaining, 4, "{context}");
    }
    lua.redis.assert_every_key_expires();
}
