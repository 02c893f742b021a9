//! What every store must do. Each scenario gets an empty store and a clock of its own.

mod cases;
mod distinct;
mod healing;
mod holds;
mod late;
mod rates;
mod redis;
mod shares;
mod surge;

use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::contract::store::{Deployment, Store, Time};

type Scenario = (&'static str, Time, fn(&Store<'_>));

macro_rules! scenarios {
    ($($time:ident $scenario:path,)*) => {
        &[$((stringify!($scenario), Time::$time, $scenario),)*]
    };
}

const EVERY_STORE: &[Scenario] = scenarios![
    Manual cases::the_worked_cases_hold,
    Manual rates::a_refused_request_is_charged_to_no_rule,
    Manual rates::racing_requests_are_admitted_exactly,
    Manual rates::a_rate_is_not_read_as_a_period,
    Manual rates::requests_in_one_microsecond_all_count,
    Manual rates::a_lowered_limit_bites_at_once,
    Manual rates::a_leaky_bucket_spaces_its_turns,
    Manual rates::a_cost_above_the_capacity_never_fits,
    Manual rates::a_rate_of_zero_never_admits_and_forgets_nothing,
    Manual rates::an_unlimited_rate_admits_and_records,
    Manual rates::a_shadow_counts_but_does_not_refuse,
    Manual rates::peek_refund_and_reset,
    Manual rates::an_undo_returns_only_what_its_charge_still_weighs,
    Manual rates::time_that_steps_back_grants_nothing,
    Manual rates::a_lease_takes_what_there_is,
    Real rates::the_real_clock_refills,
    Manual holds::reservations_cannot_overshoot,
    Manual holds::racing_reservations_cannot_overshoot,
    Manual holds::a_release_returns_only_its_own_and_only_once,
    Manual holds::a_success_keeps_the_holds_of_others,
    Manual holds::a_lapsed_hold_is_a_failure_and_does_not_stick,
    Manual holds::a_ladder_climbs_and_attempts_do_not_extend_a_lock,
    Manual holds::a_ladder_forgets,
    Manual holds::a_ladder_has_room_for_several_only_once_it_forgets,
    Manual holds::slots_are_held_until_they_are_settled,
    Manual holds::a_block_refuses_until_it_ends,
    Manual holds::an_attempt_waits_only_for_holds_that_could_reach_the_count,
    Manual shares::a_share_that_is_the_whole_count_clears_the_key,
    Manual shares::a_smaller_share_lowers_a_lockout_and_leaves_a_rate,
    Manual shares::a_share_reaches_only_the_next_step,
    Manual late::late_usage_counts_as_if_it_had_been_charged_on_time,
    Manual late::late_usage_stays_in_its_own_window,
    Manual late::late_usage_is_never_refused_and_has_a_bound,
    Manual late::late_failures_lock_from_the_time_of_the_last,
    Manual late::a_late_reset_spares_a_key_that_was_used_since,
    Manual distinct::only_new_values_count_and_only_they_are_refused,
    Manual distinct::an_undo_leaves_a_value_that_was_seen_again,
    Manual distinct::running_attempts_hold_room_and_lapse_into_values,
    Manual distinct::a_success_takes_out_its_own_value_in_its_own_scope,
    Manual distinct::two_different_successes_forgive_one_failure,
    Manual surge::a_surge_begins_at_the_threshold_and_ends_once_drained,
    Manual surge::a_rush_and_its_typos_are_no_surge,
    Manual surge::the_detector_learns_downwards_fast_and_upwards_slowly,
    Manual surge::an_operator_overrides_the_detector_for_a_time,
];

const EVERY_REDIS: &[Scenario] = scenarios![
    Manual redis::a_flushed_script_is_reloaded_and_runs_once,
    Real redis::a_key_lives_as_long_as_its_usage_counts,
    Manual healing::malformed_state_reads_as_empty,
    Manual healing::a_key_of_the_wrong_type_reads_as_empty,
    Manual healing::impossible_state_neither_grants_nor_sticks,
    Real healing::a_missing_or_short_expiry_is_mended,
];

/// Runs every scenario, and names those that fail.
pub(crate) fn run_all(deployment: &Deployment) {
    let servers = deployment.primaries();
    let on_redis = if servers.is_empty() { &[] } else { EVERY_REDIS };
    let mut failed = Vec::new();
    for (index, &(name, time, scenario)) in EVERY_STORE.iter().chain(on_redis).enumerate() {
        println!("{name}");
        let store = Store::open(deployment, &format!("scenario-{index}"), time);
        if catch_unwind(AssertUnwindSafe(|| scenario(&store))).is_err() {
            failed.push(name);
        }
    }
    assert!(failed.is_empty(), "these scenarios failed: {failed:#?}");
    for server in servers {
        assert!(!server.keys().is_empty(), "a server was never used");
        server.assert_every_key_expires();
    }
}
