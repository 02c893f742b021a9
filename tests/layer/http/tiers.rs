//! Rates chosen for each caller.

use tower_weir::{Algorithm, Rate, Rule, Tier, key};

use crate::http::call::{Call, get, quota};
use crate::http::rig::Rig;

on_each_store!(
    each_plan_has_its_rate_and_an_unknown_one_the_rules,
    a_change_of_plan_applies_at_once_and_keeps_the_usage,
    an_own_rate_outranks_the_plan_under_its_rule_alone,
);

fn plans(algorithm: Algorithm) -> Rule {
    let free = Rate::per_minute(2).algorithm(algorithm);
    Rule::new(&algorithm.to_string(), key::user(), free).tier("pro", Rate::per_minute(5))
}

fn on(plan: &'static str, user: u32) -> Call {
    get("/").user(user).with(Tier::new(plan))
}

async fn each_plan_has_its_rate_and_an_unknown_one_the_rules(rig: &Rig) {
    let app = rig.app([plans(Algorithm::TokenBucket)]);
    assert_eq!(get("/").user(1).admitted(&app, 9).await, 2);
    assert_eq!(on("gold", 2).admitted(&app, 9).await, 2);
    assert_eq!(on("pro", 3).admitted(&app, 9).await, 5);
    assert_eq!(quota(&on("PRO", 4).send(&app).await), [5, 4, 12]);
}

async fn a_change_of_plan_applies_at_once_and_keeps_the_usage(rig: &Rig) {
    use Algorithm::{FixedWindow, SlidingLog, SlidingWindow, TokenBucket};
    for algorithm in [TokenBucket, SlidingWindow, SlidingLog, FixedWindow] {
        let app = rig.app([plans(algorithm)]);
        assert_eq!(on("free", 1).admitted(&app, 9).await, 2, "{algorithm}");
        assert_eq!(on("pro", 1).admitted(&app, 9).await, 3, "{algorithm}");
        assert_eq!(on("free", 1).admitted(&app, 9).await, 0, "{algorithm}");
        assert_eq!(on("pro", 1).admitted(&app, 9).await, 0, "{algorithm}");
    }
}

async fn an_own_rate_outranks_the_plan_under_its_rule_alone(rig: &Rig) {
    let daily = Rule::new("daily", key::user(), Rate::per_day(10));
    let app = rig.app([plans(Algorithm::SlidingLog), daily]);
    let own = Tier::new("pro").with_rate("sliding-log", Rate::per_minute(7));
    let call = get("/").user(1).with(own.unwrap());
    assert_eq!(call.admitted(&app, 9).await, 7);
    rig.wait(59);
    assert_eq!(call.admitted(&app, 9).await, 0, "it is still a log");
    rig.wait(1);
    assert_eq!(call.admitted(&app, 9).await, 3);
}
