//! The worked cases in `cases/algorithms.json`.

use std::time::Duration;

use serde::Deserialize;
use tower_weir_core::{Answer, Rate};

use crate::contract::store::Store;
use crate::contract::words::{Counter, MILLI, START, checked};

#[derive(Deserialize)]
struct File {
    cases: Vec<Case>,
}

#[derive(Deserialize)]
struct Case {
    name: String,
    rule: Rule,
    steps: Vec<Request>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Rule {
    algorithm: String,
    limit: u64,
    period_ms: u64,
    burst: Option<u64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Request {
    at_ms: u64,
    cost: u64,
    allowed: bool,
    remaining: u64,
    retry_after_ms: Option<u64>,
}

pub(super) fn the_worked_cases_hold(store: &Store<'_>) {
    let file: File = serde_json::from_str(include_str!("../../../cases/algorithms.json")).unwrap();
    assert!(!file.cases.is_empty());
    for Case { name, rule, steps } in file.cases {
        let rate = Rate::new(rule.limit, Duration::from_millis(rule.period_ms))
            .algorithm(rule.algorithm.parse().unwrap());
        let counter = Counter::new(checked(rule.burst.map_or(rate, |burst| rate.burst(burst))));
        let origin = START.next_multiple_of(rule.period_ms * MILLI) - START;
        for (index, request) in steps.iter().enumerate() {
            store.set_clock(origin + request.at_ms * MILLI);
            let verdict = store.one(counter.charge(request.cost));
            let wait = match verdict.answer {
                Answer::Wait(wait) => Some(wait.div_ceil(MILLI)),
                _ => None,
            };
            assert_eq!(
                (verdict.answer == Answer::Admit, verdict.remaining, wait),
                (request.allowed, request.remaining, request.retry_after_ms),
                "{name}, step {index}"
            );
        }
    }
}
