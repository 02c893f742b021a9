//! A policy that is asked directly, and acting on its counters.

use std::time::Duration;

use axum::Router;
use axum::extract::State;
use tower_weir::{Caller, Error, Policy, Rate, Reason, Refusal, Rule, key};

use crate::http::call::{CLIENT, get, quota, retry_after};
use crate::http::rig::{Rig, app_of, per_ip};

on_each_store!(
    check_charges_and_peek_does_not,
    a_refund_gives_back_no_more_than_was_taken,
    a_reset_forgets_one_caller_and_not_the_crowd,
    a_caller_and_a_request_meet_in_one_counter,
    a_block_refuses_until_it_ends_or_is_lifted,
    a_block_on_a_user_follows_them_and_spares_their_address,
    a_block_holds_for_a_request_that_gives_a_distinct_rule_no_value,
    a_block_on_an_address_spares_the_counter_that_it_falls_back_to,
    a_reset_of_an_address_spares_the_counter_that_it_falls_back_to,
    a_user_can_be_blocked_under_a_key_that_falls_back_to_the_subnet,
);

const HOUR: Duration = Duration::from_secs(3_600);

fn jobs(rig: &Rig) -> Policy {
    let tenant = Rule::new("tenant", key::named("tenant"), Rate::per_minute(10));
    let everyone = Rule::new("everyone", key::global(), Rate::per_minute(100));
    rig.policy([tenant, everyone]).build().unwrap()
}

fn tenant(name: &str) -> Caller {
    Caller::new().key("tenant", name)
}

async fn used(policy: &Policy, caller: &Caller) -> Vec<u64> {
    let inspection = policy.inspect(caller).await.unwrap();
    inspection.rules().iter().map(|rule| rule.used()).collect()
}

async fn check_charges_and_peek_does_not(rig: &Rig) {
    let (jobs, job) = (jobs(rig), tenant("acme").cost(6));
    let peeked = jobs.peek(&job).await.unwrap().quota().unwrap();
    assert_eq!(peeked.remaining(), 10);
    let quota = jobs.check(&job).await.unwrap().quota().unwrap();
    assert_eq!((quota.remaining(), quota.reset().as_secs()), (4, 36));

    for refusal in [jobs.peek(&job).await, jobs.check(&job).await] {
        let refusal = refusal.unwrap_err();
        assert_eq!(refusal.reason(), Reason::RateLimited);
        assert_eq!(refusal.rule(), Some("tenant"));
        assert_eq!(refusal.retry_after(), Some(Duration::from_secs(12)));
    }
    assert_eq!(used(&jobs, &job).await, [6, 6]);
    jobs.check(&tenant("other").cost(6)).await.unwrap();
}

async fn a_refund_gives_back_no_more_than_was_taken(rig: &Rig) {
    let (jobs, job) = (jobs(rig), tenant("acme").cost(10));
    jobs.check(&job).await.unwrap();
    jobs.check(&job).await.unwrap_err();
    jobs.refund(&tenant("acme").cost(4)).await.unwrap();
    assert_eq!(used(&jobs, &job).await, [6, 6]);

    for _ in 0..3 {
        jobs.refund(&job).await.unwrap();
    }
    jobs.check(&job).await.unwrap();
    jobs.check(&tenant("acme")).await.unwrap_err();
}

async fn a_reset_forgets_one_caller_and_not_the_crowd(rig: &Rig) {
    let (jobs, job) = (jobs(rig), tenant("acme").cost(10));
    jobs.check(&job).await.unwrap();
    jobs.check(&job).await.unwrap_err();
    let inspection = jobs.inspect(&job).await.unwrap();
    let waits: Vec<_> = inspection.rules().iter().map(|r| r.retry_after()).collect();
    assert_eq!(waits, [Some(Duration::from_secs(6)), None]);

    jobs.reset(&job).await.unwrap();
    jobs.check(&job).await.unwrap();
    assert_eq!(used(&jobs, &job).await, [10, 20]);
    jobs.reset(&Caller::new()).await.unwrap();
    assert_eq!(used(&jobs, &job).await, [10, 0]);
}

async fn a_caller_and_a_request_meet_in_one_counter(rig: &Rig) {
    let header = |name, value| get("/").header(name, value);
    for (place, (name, value, call)) in [
        ("ip", "203.0.113.7", get("/")),
        ("ip", "2001:db8::1", get("/").peer("2001:db8::2")),
        ("subnet", "203.0.113.0/24", get("/")),
        ("user", "7", get("/").user(7)),
        ("api-key", "k", header("authorization", "Bearer k")),
        ("fingerprint", "t", header("x-device-token", "t")),
        ("method", "get", get("/")),
        ("header:X-Tenant", "a", header("x-tenant", "a")),
        ("cookie:sid", "a", header("cookie", "sid=a")),
        ("query:q", "a b", get("/?q=a+b")),
        ("field:name", "a", get("/?name=a")),
        ("account:email", " ADA ", get("/?email=Ada")),
    ]
    .into_iter()
    .enumerate()
    {
        let rule = Rule::new(&place.to_string(), name.parse().unwrap(), Rate::per_hour(1));
        let policy = rig.policy([rule, per_ip(100)]).build().unwrap();
        let caller = Caller::new().ip([192, 0, 2, 1]).key(name, value);
        policy.check(&caller).await.unwrap();
        assert_eq!(call.status(&app_of(&policy)).await, 429, "{name}");
    }
}

async fn a_block_refuses_until_it_ends_or_is_lifted(rig: &Rig) {
    let policy = rig.policy([per_ip(5)]).build().unwrap();
    let (app, caller) = (app_of(&policy), Caller::new().ip(CLIENT));
    policy.block(&caller, HOUR).await.unwrap();
    rig.wait(600);
    let reply = get("/").send(&app).await;
    assert_eq!(reply.status, 429);
    assert_eq!(retry_after(&reply), Some(3_000));
    let refusal = policy.check(&caller).await.unwrap_err();
    assert_eq!((refusal.reason(), refusal.rule()), (Reason::Blocked, None));
    assert_eq!(get("/").peer("192.0.2.1").status(&app).await, 200);

    policy.reset(&caller).await.unwrap();
    let blocked_for = policy.inspect(&caller).await.unwrap().blocked_for();
    assert_eq!(blocked_for, Some(Duration::from_secs(3_000)));
    policy.unblock(&caller).await.unwrap();
    assert_eq!(quota(&get("/").send(&app).await)[1], 4);

    policy.block(&caller, HOUR).await.unwrap();
    rig.wait(3_600);
    assert_eq!(get("/").status(&app).await, 200);
}

async fn a_block_on_a_user_follows_them_and_spares_their_address(rig: &Rig) {
    let writes = Rule::new("writes", key::user(), Rate::per_minute(5));
    let policy = rig.policy([per_ip(5), writes.methods([http::Method::POST])]);
    let policy = policy.build().unwrap();
    let app = app_of(&policy);
    policy.block(&Caller::new().user(7), HOUR).await.unwrap();
    for call in [crate::http::call::post("/"), get("/")] {
        assert_eq!(call.clone().user(7).status(&app).await, 429, "{call:?}");
        assert_eq!(call.user(8).status(&app).await, 200);
    }
}

async fn a_block_holds_for_a_request_that_gives_a_distinct_rule_no_value(rig: &Rig) {
    let items = Rule::new("items", key::user(), Rate::per_hour(200)).distinct(key::query("id"));
    let policy = rig.policy([per_ip(5), items]).build().unwrap();
    let app = app_of(&policy);
    policy.block(&Caller::new().user(7), HOUR).await.unwrap();
    for call in [get("/?id=1"), get("/")] {
        assert_eq!(call.clone().user(7).status(&app).await, 429, "{call:?}");
        assert_eq!(call.user(8).status(&app).await, 200);
    }
}

/// Each user has five a minute, and all who are not signed in have five together.
fn users_or_the_crowd(rig: &Rig) -> Policy {
    let key = key::user().or(key::global());
    let rules = [per_ip(5), Rule::new("caller", key, Rate::per_minute(5))];
    rig.policy(rules).build().unwrap()
}

async fn a_block_on_an_address_spares_the_counter_that_it_falls_back_to(rig: &Rig) {
    let policy = users_or_the_crowd(rig);
    let app = app_of(&policy);
    policy.block(&Caller::new().ip(CLIENT), HOUR).await.unwrap();
    assert_eq!(get("/").status(&app).await, 429);
    assert_eq!(get("/").peer("192.0.2.1").status(&app).await, 200);
}

async fn a_reset_of_an_address_spares_the_counter_that_it_falls_back_to(rig: &Rig) {
    let (policy, caller) = (users_or_the_crowd(rig), Caller::new().ip(CLIENT));
    policy.check(&caller).await.unwrap();
    policy.reset(&caller).await.unwrap();
    assert_eq!(used(&policy, &caller).await, [0, 1]);
    policy
        .reset(&Caller::new().key("global", ""))
        .await
        .unwrap();
    assert_eq!(used(&policy, &caller).await, [0, 0]);
}

async fn a_user_can_be_blocked_under_a_key_that_falls_back_to_the_subnet(rig: &Rig) {
    let rule = Rule::new("caller", key::user().or(key::subnet()), Rate::per_minute(5));
    let policy = rig.policy([rule]).build().unwrap();
    let app = app_of(&policy);
    policy.block(&Caller::new().user(7), HOUR).await.unwrap();
    assert_eq!(get("/").user(7).status(&app).await, 429);
    assert_eq!(get("/").status(&app).await, 200);
}

#[tokio::test]
async fn acting_on_a_key_that_no_rule_counts_is_an_error() {
    let jobs = jobs(&Rig::memory());
    let typo = Caller::new().key("tenent", "acme");
    for error in [
        jobs.reset(&typo).await.unwrap_err(),
        jobs.refund(&typo).await.unwrap_err(),
        jobs.inspect(&typo).await.unwrap_err(),
        jobs.block(&typo, HOUR).await.unwrap_err(),
    ] {
        assert!(matches!(error, Error::Caller(_)), "{error:?}");
        let message =
            r#"policy "test": no rule counts by "tenent". Its rules count by: tenant; global"#;
        assert_eq!(error.to_string(), message);
    }
    let no_time = jobs.block(&tenant("acme"), Duration::ZERO).await;
    assert!(matches!(no_time, Err(Error::Build(_))));
}

#[tokio::test]
async fn a_handler_can_ask_and_pass_the_refusal_on() {
    async fn search(State(policy): State<Policy>, caller: Caller) -> Result<(), Refusal> {
        policy.check(&caller.cost(3)).await.map(drop)
    }
    let policy = Rig::memory().policy([per_ip(4)]).build().unwrap();
    let app = Router::new().fallback(search).with_state(policy);
    assert_eq!(get("/").status(&app).await, 200);
    let reply = get("/").send(&app).await;
    assert_eq!(reply.status, 429);
    assert_eq!((quota(&reply), retry_after(&reply)), ([4, 1, 30], Some(30)));
    assert_eq!(get("/").without_peer().status(&app).await, 500);
}

#[tokio::test]
async fn a_misspelt_key_is_refused_with_the_name_of_the_right_one() {
    let logs = weir_tests::Logs::capture();
    let jobs = jobs(&Rig::memory());
    for _ in 0..3 {
        let typo = Caller::new().key("tennant", "acme");
        let refusal = jobs.check(&typo).await.unwrap_err();
        assert_eq!(refusal.reason(), Reason::Misconfigured);
        assert!(refusal.to_string().contains("tenant"), "{refusal}");
    }
    assert_eq!((logs.count("missing-key"), logs.count("acme")), (1, 0));
}

#[tokio::test]
async fn a_caller_tells_two_account_fields_apart() {
    let from = Rule::new("from", key::account("from"), Rate::per_hour(1));
    let to = Rule::new("to", key::account("to"), Rate::per_hour(100));
    let policy = Rig::memory().policy([from, to, per_ip(100)]);
    let policy = policy.build().unwrap();
    let mail = |from: &str, to: &str| {
        let sender = Caller::new().ip([192, 0, 2, 1]).key("account:from", from);
        sender.key("account:to", to)
    };
    policy.check(&mail("ann", "bob")).await.unwrap();
    policy.check(&mail("cy", "bob")).await.unwrap();
    policy.check(&mail("ann", "dee")).await.unwrap_err();
}

#[tokio::test]
async fn a_block_on_a_later_choice_of_key_holds_beside_the_first() {
    let key = key::header("x-session").or(key::api_key());
    let plan = Rule::new("plan", key, Rate::per_hour(100));
    let policy = Rig::memory().policy([plan, per_ip(100)]).build().unwrap();
    let leaked = Caller::new().key("api-key", "leaked");
    policy.block(&leaked, HOUR).await.unwrap();

    let with_key = |key| get("/").header("x-session", "7").header("x-api-key", key);
    assert_eq!(with_key("leaked").status(&app_of(&policy)).await, 429);
    assert_eq!(with_key("other").status(&app_of(&policy)).await, 200);
    let both = leaked.key("header:x-session", "7");
    assert!(policy.inspect(&both).await.unwrap().blocked_for().is_some());
}
