//! What stored format 1 holds for refundable rates and large counts, byte for byte. A later version
//! may add to this file but never change it.

use tower_weir_core::{Algorithm, Limit, Micros, Op, SECOND};

use crate::contract::script::{Decider, FLAVOURS, Script};
use crate::contract::words::{Counter, HOUR, MINUTE, START, rate};

/// Each value is written by two charges of this much, 5 and 65 seconds after `START`.
const COST: u64 = 40_000_000_000_000;

const SAMPLES: [(Algorithm, Micros, &str, u64); 3] = [
    (
        Algorithm::TokenBucket,
        HOUR,
        "189345600500000080000000000000@1893456005000000",
        78_666_666_666_667,
    ),
    (
        Algorithm::FixedWindow,
        HOUR,
        "189345606500000080000000000000@18934560050000001893459600000000",
        2 * COST,
    ),
    (
        Algorithm::SlidingWindow,
        MINUTE,
        "189345606500000040000000000000+40000000000000@1893456005000000",
        76_666_666_666_667,
    ),
];

#[test]
fn values_are_written_and_read() {
    let (first, second) = (START + 5 * SECOND, START + 65 * SECOND);
    for mut lua in FLAVOURS.map(Script::start) {
        for (algorithm, period, value, used) in SAMPLES {
            let Limit::Rate(rate) = rate(algorithm, 2 * COST, period) else {
                unreachable!();
            };
            let [written, planted] = [(); 2].map(|()| Counter::new(Limit::Rate(rate.refundable())));
            lua.one(written.charge(COST), first);
            lua.one(written.charge(COST), second);
            assert_eq!(lua.stored(written.id).text(), value);

            lua.plant(planted.id, value.as_bytes());
            for (charged_at, refunded) in [(first - 1, 0), (first, 7)] {
                let refund = planted
                    .step(Op::Refund {
                        cost: 7,
                        mark: None,
                    })
                    .of_charge_at(charged_at);
                assert_eq!(lua.one(refund, second).used, used - refunded, "{algorithm}");
            }
        }
    }
}
