//! Which zones are known does not depend on the machine.

use std::fs;

use tower_weir::{Rate, Rule, key};
use weir_tests::in_own_process_with;

use crate::http::rig::Rig;

/// Slim images leave out the zones' older names, which browsers still report.
#[test]
fn every_zone_is_known_on_a_system_with_a_partial_database() {
    // A zone file of version 1 with no transitions, and one type that is UTC.
    let utc = [
        &b"TZif"[..],
        &[0; 32],
        &[0, 0, 0, 1, 0, 0, 0, 4],
        &[0; 6],
        b"UTC\0",
    ]
    .concat();
    let database = tempfile::tempdir().unwrap();
    fs::write(database.path().join("UTC"), utc).unwrap();
    in_own_process_with(
        "http::time_zones::every_zone_is_known_on_a_system_with_a_partial_database",
        |child| _ = child.env("TZDIR", database.path()),
        || {
            for zone in ["Asia/Calcutta", "Europe/Kiev", "US/Pacific", "asia/kolkata"] {
                let rule = Rule::new("ip", key::ip(), Rate::per_month(1)).time_zone(zone);
                Rig::memory().policy([rule]).build().unwrap();
            }
        },
        |_| {},
    );
}
