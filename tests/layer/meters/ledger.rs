//! What is recorded equals what was reported, in any order of settlements, hang-ups and window turns.

use fastrand::Rng;
use tower_weir::Algorithm;

use crate::meters::rig::{Call, DAY, METERED, Rig, tokens};

on_each_store![the_total_recorded_equals_the_total_reported];

const RESERVED: u64 = 120;
/// A bucket's debt stops here. A window records everything.
const MOST_IN_A_BUCKET: u64 = 11_000;

struct Running {
    call: Call,
    instance: usize,
    window: u32,
    reported: Option<u64>,
}

async fn the_total_recorded_equals_the_total_reported(rig: &Rig) {
    let (mut reached_the_bound, mut passed_it, mut refused) = (false, false, false);
    for seed in 0..24 {
        let (rng, algorithm) = (&mut Rng::with_seed(seed), METERED[seed as usize % 4]);
        let instances = rig.instances(&format!("seed-{seed}"), [tokens(algorithm, RESERVED)]);
        // Under the other two, usage drains as time passes, so the clock stands still for them.
        let turns = matches!(algorithm, Algorithm::FixedWindow | Algorithm::Calendar);
        let most_used = match algorithm {
            Algorithm::TokenBucket => MOST_IN_A_BUCKET,
            _ => u64::MAX,
        };
        let (mut running, mut window, mut expected) = (Vec::<Running>::new(), 0, 0);
        for step in 0..60 {
            let (chosen, mut instance) = (rng.usize(..running.len().max(1)), rng.usize(..2));
            match rng.u8(..10) {
                0 if turns => {
                    rig.wait(DAY);
                    (window, expected) = (window + 1, 0);
                }
                1..4 if !running.is_empty() => {
                    let amount = [
                        rng.u64(..80),
                        rng.u64(..80),
                        rng.u64(..500),
                        rng.u64(..9_000),
                    ][rng.usize(..4)];
                    running[chosen].call.meters().add("tokens", amount);
                    *running[chosen].reported.get_or_insert(0) += amount;
                }
                4..6 if !running.is_empty() => {
                    let mut ended = running.swap_remove(chosen);
                    ended.call.stream(1).await;
                    if rng.bool() {
                        ended.call.finish().await;
                    } else {
                        // Nobody waits for a hang-up, so only its own instance is sure to see it.
                        instance = ended.instance;
                        drop(ended.call);
                    }
                    let real = ended.reported.unwrap_or(RESERVED);
                    expected = match real >= RESERVED {
                        true => most_used.min(expected + real - RESERVED),
                        false if ended.window == window => expected - (RESERVED - real),
                        false => expected,
                    };
                    reached_the_bound |= expected == most_used;
                    passed_it |= expected > MOST_IN_A_BUCKET;
                }
                _ => {
                    let call = instances[instance].open().await;
                    // An instance may repeat a refusal for a second after another's refund.
                    assert!(
                        call.status() == 429 || expected + RESERVED <= 1_000,
                        "seed {seed}"
                    );
                    refused |= call.status() == 429;
                    if call.status() == 200 {
                        expected += RESERVED;
                        running.push(Running {
                            call,
                            instance,
                            window,
                            reported: None,
                        });
                    }
                }
            }
            assert_eq!(
                instances[instance].used().await,
                [expected],
                "seed {seed}, step {step}"
            );
        }
    }
    assert!(reached_the_bound && passed_it && refused);
}
