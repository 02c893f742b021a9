//! A metered request reserves an amount that the app chose.

use tower_weir::{BuildErrorKind, Config, MemoryStore, Policy, Rate, Reason, Rule, key};

use crate::meters::rig::{Rig, limiter, user};

fn without_cost(meter: &str) -> Rule {
    Rule::new("tokens", key::user(), Rate::per_month(1_000)).meter(meter)
}

#[tokio::test]
async fn a_policy_with_routes_does_not_build_without_one() {
    let policies = || limiter(MemoryStore::new()).policies();
    for meter in ["tokens", "response-bytes"] {
        let policy = || Policy::builder("api").rule(without_cost(meter));
        for set in [
            policies().everywhere(policy()),
            policies().routes(["/api"], policy()),
        ] {
            let error = set.build().unwrap_err();
            let blamed = (error.kind(), error.setting());
            assert_eq!(blamed, (BuildErrorKind::Missing, "meter"), "{error}");
        }
    }
    let file = "[[policy]]\nname = 'api'\n\
        [[policy.rule]]\nname = 'tokens'\nkey = 'ip'\nlimit = '1000/month'\nmeter = 'tokens'";
    let error = file.parse::<Config>().unwrap().build().await.unwrap_err();
    assert!(error.to_string().contains("`cost`"), "{error}");
}

#[tokio::test]
async fn behind_a_layer_a_request_without_one_fails_and_is_not_charged() {
    let calls = Rule::new("calls", key::user(), Rate::per_month(9));
    let api = Rig::memory().api("api", [calls, without_cost("tokens")]);
    assert_eq!(api.spend(100).await, 500);
    assert_eq!(api.used().await, [0, 0]);
}

#[tokio::test]
async fn a_caller_must_bring_what_the_rule_cannot_give() {
    // The function has no request to read.
    let computed = without_cost("tokens").cost_with(|_| 50);
    for rule in [without_cost("tokens"), computed] {
        let api = Rig::memory().api("api", [rule]);
        let refusal = api.policy.reserve(&user()).await.unwrap_err();
        assert_eq!(refusal.reason(), Reason::Misconfigured);
        assert!(refusal.to_string().contains("meter_cost"), "{refusal}");
        api.policy.charge(&user()).await.unwrap_err();
        assert_eq!(api.used().await, [0]);

        for caller in [user().meter_cost("tokens", 200), user().cost(300)] {
            drop(api.policy.reserve(&caller).await.unwrap());
        }
        assert_eq!(api.used().await, [500]);
        api.policy.peek(&user()).await.unwrap();
    }
}
