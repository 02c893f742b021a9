//! Requests and callers that lack a rule's key, and keys that a client can invent.

use tower_weir::key::Key;
use tower_weir::{Caller, Config, Policies, Rate, Reason, Rule, key};
use weir_tests::Logs;

use crate::http::call::get;
use crate::http::rig::{Rig, app, per_ip, policy};

on_each_store!(
    a_key_that_never_comes_is_counted_by_address,
    a_caller_with_neither_key_nor_address_is_refused,
    only_rules_by_keys_that_a_client_invents_fail_its_requests,
    a_rule_by_address_backs_a_key_that_a_client_invents,
);

fn ten_an_hour(key: Key) -> Rule {
    Rule::new("ten", key, Rate::per_hour(10))
}

fn client_chosen_keys() -> [Key; 6] {
    [
        key::api_key(),
        key::fingerprint(),
        key::header("x-tenant"),
        key::cookie("session"),
        key::query("token"),
        key::host(),
    ]
}

async fn a_key_that_never_comes_is_counted_by_address(rig: &Rig) {
    for (name, key) in [
        ("user", key::user()),
        ("named", key::named("org")),
        ("closure", key::from_fn("team", |_| None::<String>)),
        ("both", key::user().and(key::route())),
    ] {
        let app = app(rig.policy([per_ip(1_000), ten_an_hour(key)]).name(name));
        assert_eq!(get("/").admitted(&app, 30).await, 10, "{name}");
        let neighbour = get("/").peer("203.0.113.8");
        assert_eq!(neighbour.admitted(&app, 30).await, 10, "{name}");
    }
    let app = rig.app([ten_an_hour(key::user())]);
    assert_eq!(get("/").admitted(&app, 30).await, 10);
    let named_as_the_address = get("/").user("203.0.113.7");
    assert_eq!(named_as_the_address.admitted(&app, 30).await, 10);
}

async fn a_caller_with_neither_key_nor_address_is_refused(rig: &Rig) {
    for key in [key::user(), key::ip()] {
        let policy = rig.policy([ten_an_hour(key)]).build().unwrap();
        let refusal = policy.check(&Caller::new()).await.unwrap_err();
        assert_eq!(refusal.reason(), Reason::Misconfigured);
        assert!(refusal.to_string().contains("ten"), "{refusal}");
        let refusal = policy.begin(&Caller::new()).await.unwrap_err();
        assert_eq!(refusal.reason(), Reason::Misconfigured);
    }

    let by_user = rig.policy([ten_an_hour(key::user())]).build().unwrap();
    let stranger = Caller::new().ip([192, 0, 2, 1]);
    by_user.check(&stranger).await.unwrap();
    let inspection = by_user.inspect(&stranger).await.unwrap();
    assert_eq!(inspection.rules()[0].used(), 1);
}

async fn only_rules_by_keys_that_a_client_invents_fail_its_requests(rig: &Rig) {
    for key in client_chosen_keys() {
        let logs = Logs::capture();
        let app = rig.app([ten_an_hour(key.clone())]);
        let call = get("/").header("x-api-key", "invented");
        assert_eq!(call.statuses(&app).await, [500; 2], "{key}");
        assert_eq!(logs.count("trusted_key"), 1, "{}", logs.text());
    }
}

async fn a_rule_by_address_backs_a_key_that_a_client_invents(rig: &Rig) {
    let app = rig.app([per_ip(3), ten_an_hour(key::api_key())]);
    for (api_key, status) in [("a", 200), ("b", 200), ("c", 200), ("d", 429)] {
        let call = get("/").header("x-api-key", api_key);
        assert_eq!(call.status(&app).await, status);
    }
}

#[test]
fn with_routes_such_a_policy_does_not_build() {
    let limiter = Rig::memory().limiter;
    for key in client_chosen_keys() {
        let policy = policy([ten_an_hour(key)]);
        for policies in [
            Policies::builder().routes(["/api"], policy.clone()),
            Policies::builder().everywhere(policy),
        ] {
            let error = policies.limiter(&limiter).build().unwrap_err();
            assert!(error.to_string().contains("trusted_key"), "{error}");
        }
    }
}

#[tokio::test]
async fn the_file_can_trust_a_key_and_say_what_its_absence_means() {
    for (if_missing, statuses) in [
        ("ip", [200, 429]),
        ("skip", [200, 200]),
        ("reject", [400, 400]),
    ] {
        let file = format!(
            "[[policy]]\nname = 'api'\n[[policy.rule]]\nname = 'key'\nkey = 'api-key'\n\
             limit = '1/h'\ntrusted_key = true\nif_missing = '{if_missing}'\n"
        );
        let policies = file.parse::<Config>().unwrap().build().await.unwrap();
        let app = crate::http::rig::app_of(&policies.get("api").unwrap());
        assert_eq!(get("/").statuses(&app).await, statuses, "{if_missing}");
        let with_key = get("/").header("x-api-key", "a");
        assert_eq!(with_key.statuses(&app).await, [200, 429]);
    }
}
