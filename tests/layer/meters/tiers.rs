//! Tiers that are unlimited, zero, or a cap on requests in flight.

use tower_weir::{Algorithm, Caller, HeaderStyle, Policy, Rate, Rule, Tier, key};

use crate::meters::rig::{Api, METERED, Rig, tokens, user};

on_each_store![
    an_unlimited_tier_is_never_refused_and_its_usage_is_recorded,
    an_unlimited_tier_lifts_every_kind_of_limit,
    a_tier_of_zero_is_refused_with_no_time_to_retry,
    a_tier_sets_the_cap_on_requests_in_flight,
    an_own_rate_can_be_zero_unlimited_or_the_largest,
];

fn on(tier: &'static str) -> Caller {
    user().tier(Tier::new(tier))
}

/// Returns a rule of each kind that takes tiers, each with a limit of two and the tier `special`.
fn every_kind(special: Rate) -> Vec<Rule> {
    let rule = |name: &str, rate| Rule::new(name, key::user(), rate).tier("special", special);
    let two = Rate::per_day(2);
    let algorithms = METERED.into_iter().chain([Algorithm::SlidingLog]);
    let rates = algorithms.map(|it| rule(&it.to_string(), two.algorithm(it)));
    let others = [
        rule("leaky", two.algorithm(Algorithm::LeakyBucket).queue(0)),
        rule("leased", two).lease(),
        rule("failures", two).count_failures(),
        rule("distinct", two).distinct(key::named("page")),
    ];
    rates.chain(others).collect()
}

/// Returns how many of `most` pieces of work the caller can have running at once.
async fn running(policy: &Policy, caller: &Caller, most: usize) -> usize {
    let mut held = Vec::new();
    for page in 0..most {
        held.extend(policy.reserve(&caller.clone().key("page", page)).await);
    }
    let count = held.len();
    for reservation in held {
        reservation.settle().await;
    }
    count
}

async fn an_unlimited_tier_is_never_refused_and_its_usage_is_recorded(rig: &Rig) {
    for algorithm in METERED {
        let rule = tokens(algorithm, 500).tier("internal", Rate::UNLIMITED);
        let policy = rig.api(&algorithm.to_string(), [rule]).policy;
        for amount in [40_000, 7, 60_000] {
            let reservation = policy.reserve(&on("internal")).await.unwrap();
            assert_eq!(reservation.decision().quota(), None, "{algorithm}");
            reservation.meters().add("tokens", amount);
            reservation.settle().await;
        }
        let inspection = policy.inspect(&on("internal")).await.unwrap();
        let usage = &inspection.rules()[0];
        assert_eq!(usage.used(), 100_007, "{algorithm}");
        assert!(usage.quota().is_unlimited());
        assert!(policy.check(&on("free")).await.is_err(), "{algorithm}");
    }
}

async fn an_unlimited_tier_lifts_every_kind_of_limit(rig: &Rig) {
    let slots = Rule::in_flight("slots", key::user(), 2).tier("special", Rate::UNLIMITED);
    let rules = every_kind(Rate::UNLIMITED).into_iter().chain([slots]);
    for (number, rule) in rules.enumerate() {
        let policy = rig.api(&format!("p{number}"), [rule]).policy;
        assert_eq!(running(&policy, &on("special"), 30).await, 30, "{number}");
    }
}

async fn a_tier_of_zero_is_refused_with_no_time_to_retry(rig: &Rig) {
    let slots = Rule::in_flight("slots", key::user(), 2).tier_in_flight("special", 0);
    let rules = every_kind(Rate::per_month(0)).into_iter().chain([slots]);
    for (number, rule) in rules.enumerate() {
        let policy = rig.api(&format!("p{number}"), [rule]).policy;
        let on = |tier| on(tier).key("page", 1);
        // The second round meets a key that is in use, and the refusal's end shows at once.
        for _ in 0..2 {
            let refusal = policy.check(&on("special")).await.unwrap_err();
            assert_eq!(refusal.status(), 429, "{number}");
            assert_eq!(refusal.retry_after(), None, "{number}");
            rig.wait(crate::meters::rig::DAY / 2);
            assert!(policy.check(&on("free")).await.is_ok(), "{number}");
        }
    }
}

async fn a_tier_sets_the_cap_on_requests_in_flight(rig: &Rig) {
    let rule = Rule::in_flight("streams", key::user(), 2).tier_in_flight("pro", 5);
    let policy = rig.api("api", [rule]).policy;
    let own = Tier::new("pro").with_in_flight("streams", 7).unwrap();
    assert_eq!(running(&policy, &on("free"), 9).await, 2);
    assert_eq!(running(&policy, &on("PRO"), 9).await, 5);
    assert_eq!(running(&policy, &user().tier(own), 9).await, 7);
    assert_eq!(policy.warnings(), []);
    assert!(Tier::new("pro").with_in_flight("streams", 10_001).is_err());
}

async fn an_own_rate_can_be_zero_unlimited_or_the_largest(rig: &Rig) {
    let policy = rig
        .api("api", [Rule::new("plan", key::user(), Rate::per_day(2))])
        .policy;
    let with = |rate| user().tier(Tier::default().with_rate("plan", rate).unwrap());
    assert_eq!(running(&policy, &with(Rate::per_day(0)), 9).await, 0);
    assert_eq!(running(&policy, &with(Rate::UNLIMITED), 9).await, 9);

    let largest = 10_u64.pow(15);
    let decision = policy.check(&with(Rate::per_day(largest))).await.unwrap();
    assert_eq!(decision.quota().unwrap().remaining(), largest - 10);
}

#[tokio::test]
async fn headers_leave_out_an_unlimited_rule_and_describe_one_of_zero() {
    use weir_tests::call::get;

    let plan = Rule::new("plan", key::user(), Rate::per_hour(2))
        .tier("internal", Rate::UNLIMITED)
        .tier("suspended", Rate::per_hour(0));
    let policy = crate::meters::rig::limiter(tower_weir::MemoryStore::new())
        .policy("api")
        .headers([HeaderStyle::RateLimit, HeaderStyle::Draft10])
        .rule(plan);
    let site = Rule::new("site", key::global(), Rate::per_hour(50));
    let (alone, beside) = (Api::new(policy.clone()), Api::new(policy.rule(site)));
    let head = async |api: &Api, tier| {
        let request = get("/").user(7).with(Tier::new(tier)).request();
        let response = tower::ServiceExt::oneshot(api.router.clone(), request).await;
        let names = ["ratelimit-limit", "ratelimit-policy", "retry-after"];
        let headers = response.unwrap().headers().clone();
        names.map(|name| {
            headers
                .get(name)
                .map_or("", |it| it.to_str().unwrap())
                .to_owned()
        })
    };
    assert_eq!(head(&alone, "internal").await, ["", "", ""]);
    assert_eq!(
        head(&beside, "internal").await,
        ["50", r#""site";q=50;w=3600"#, ""]
    );
    assert_eq!(
        head(&alone, "suspended").await,
        ["0", r#""plan";q=0;w=3600"#, ""]
    );
}
