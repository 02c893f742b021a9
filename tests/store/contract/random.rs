//! Random limits and times, from tiny to the most that is allowed.

use std::time::Duration;

use fastrand::Rng;
use tower_weir_core::{
    Algorithm, Calendar, CheckedRate, Limit, MAX_BUCKET, MAX_LIMIT, MAX_LOG, MAX_PERIOD, Micros,
    Rate, Weekday, Zone,
};

use crate::contract::words::{ALGORITHMS, MILLI, in_flight, ladder};

/// A number from `low` to `high`: often one of the two, and otherwise of any order of magnitude.
pub(crate) fn spread(rng: &mut Rng, low: u64, high: u64) -> u64 {
    match rng.u8(..8) {
        0 => low,
        1 => high,
        _ => {
            let span = high - low;
            let shift = rng.u32(..=span.max(1).ilog2());
            low + rng.u64(..=span >> shift)
        }
    }
}

pub(crate) fn period(rng: &mut Rng) -> Micros {
    spread(rng, MILLI, MAX_PERIOD)
}

pub(crate) fn meter(rng: &mut Rng) -> CheckedRate {
    loop {
        let algorithm = ALGORITHMS[rng.usize(..ALGORITHMS.len())];
        let most = match algorithm {
            _ if rng.bool() => 12,
            Algorithm::SlidingLog => MAX_LOG,
            Algorithm::TokenBucket | Algorithm::LeakyBucket => MAX_BUCKET,
            _ => MAX_LIMIT,
        };
        let rate = Rate::new(spread(rng, 1, most), Duration::from_micros(period(rng)));
        let rate = match algorithm {
            Algorithm::TokenBucket if rng.bool() => rate.burst(spread(rng, 1, most)),
            Algorithm::LeakyBucket if rng.bool() => rate.queue(spread(rng, 0, most - 1)),
            _ => rate,
        };
        // Some buckets would take too long to fill.
        if let Ok(meter) = rate.algorithm(algorithm).try_into() {
            return meter;
        }
    }
}

/// Returns any rate, and half the time a calendar. It may be refundable, zero or unlimited.
pub(crate) fn quota(rng: &mut Rng) -> Limit {
    let rate = if rng.bool() {
        meter(rng)
    } else {
        calendar(rng)
    };
    let rate = match rng.u8(..12) {
        0 => rate.replaced_by(Rate::per_day(0)).unwrap(),
        1 => rate.replaced_by(Rate::UNLIMITED).unwrap(),
        _ => rate,
    };
    Limit::Rate(match rng.u8(..5) {
        0 | 1 => rate.refundable(),
        2 => rate.storing_window(),
        _ => rate,
    })
}

fn calendar(rng: &mut Rng) -> CheckedRate {
    let zones = [
        "UTC",
        "Europe/Berlin",
        "America/Havana",
        "Asia/Kathmandu",
        "Pacific/Chatham",
    ];
    let calendar = Calendar {
        zone: Zone::named(zones[rng.usize(..zones.len())]).unwrap(),
        billing_day: rng.u8(1..=31),
        week_starts: [Weekday::Monday, Weekday::Saturday, Weekday::Sunday][rng.usize(..3)],
    };
    let most = if rng.bool() { 12 } else { MAX_LIMIT };
    let periods = [
        Rate::per_day,
        Rate::per_week,
        Rate::per_month,
        Rate::per_quarter,
        Rate::per_year,
    ];
    let rate = periods[rng.usize(..periods.len())](spread(rng, 1, most));
    CheckedRate::new(rate, Algorithm::Calendar)
        .unwrap()
        .on_calendar(calendar)
}

pub(crate) fn limit(rng: &mut Rng) -> Limit {
    match rng.u8(..10) {
        0 => Limit::Block,
        1 => in_flight(rng.u64(1..6), period(rng)),
        2 | 3 => {
            let (mut after, mut lock) = (0, MILLI);
            let rungs = (0..rng.usize(1..5)).map(|_| {
                after += rng.u64(1..4);
                lock = spread(rng, lock, MAX_PERIOD);
                (after, lock)
            });
            ladder(&rungs.collect::<Vec<_>>(), period(rng))
        }
        _ => Limit::Rate(meter(rng)),
    }
}
