//! Calendar windows. The expected times were worked out from each zone's published rules.

use std::time::{Duration, SystemTime};

use tower_weir::{
    Algorithm, Caller, Identifier, Identity, Limiter, Rate, Rule, Tier, Weekday, key,
};

use crate::meters::rig::{Api, Rig, user};

on_each_store![
    days_follow_local_midnight,
    weeks_begin_on_monday,
    weeks_can_begin_on_another_day,
    months_have_their_real_length,
    quarters_and_years_begin_in_january_on_the_billing_day,
    a_billing_day_comes_from_the_tier,
    a_tier_keeps_its_rules_zone
];

/// Asserts that the quota is whole at `start`, that it is spent until `end`, and whole again then.
/// Both are in UTC.
async fn assert_window(rig: &Rig, rule: Rule, caller: &Caller, [start, end]: [&str; 2]) {
    let time =
        |text: &str| SystemTime::from(format!("{text}Z").parse::<jiff::Timestamp>().unwrap());
    let policy = rig.api(&format!("p{}", fastrand::u64(..)), [rule]).policy;
    let tick = Duration::from_micros(1);
    rig.clock.set(time(start) - tick);
    assert_eq!(
        policy.check(caller).await.unwrap().quota().unwrap().reset(),
        tick,
        "{start}"
    );

    rig.clock.set(time(start));
    let length = time(end).duration_since(time(start)).unwrap();
    assert_eq!(
        policy.check(caller).await.unwrap().quota().unwrap().reset(),
        length,
        "{start}"
    );
    rig.clock.set(time(end) - tick);
    assert_eq!(
        policy.check(caller).await.unwrap_err().retry_after(),
        Some(tick),
        "{end}"
    );
    rig.clock.set(time(end));
    assert!(policy.check(caller).await.is_ok(), "{end}");
}

fn once(rate: fn(u64) -> Rate, zone: &str) -> Rule {
    Rule::new("plan", key::user(), rate(1).algorithm(Algorithm::Calendar)).time_zone(zone)
}

async fn days_follow_local_midnight(rig: &Rig) {
    for (zone, window) in [
        ("UTC", ["2032-02-29T00:00", "2032-03-01T00:00"]),
        // Daylight saving time makes days of 23 and 25 hours.
        ("Europe/Berlin", ["2030-03-30T23:00", "2030-03-31T22:00"]),
        ("europe/berlin", ["2030-10-26T22:00", "2030-10-27T23:00"]),
        ("America/New_York", ["2030-03-10T05:00", "2030-03-11T04:00"]),
        ("America/New_York", ["2030-11-03T04:00", "2030-11-04T05:00"]),
        // Cuba skips midnight in spring, and has it twice in autumn.
        ("America/Havana", ["2024-03-10T05:00", "2024-03-11T04:00"]),
        ("America/Havana", ["2024-11-03T04:00", "2024-11-04T05:00"]),
        ("Asia/Kathmandu", ["2030-12-30T18:15", "2030-12-31T18:15"]),
        ("Pacific/Chatham", ["2030-09-28T11:15", "2030-09-29T10:15"]),
        // Samoa had no 30 December 2011.
        ("Pacific/Apia", ["2011-12-29T10:00", "2011-12-30T10:00"]),
        // Newfoundland used to go back from one minute past midnight to the day before.
        ("America/St_Johns", ["2010-11-07T02:30", "2010-11-08T03:30"]),
    ] {
        assert_window(rig, once(Rate::per_day, zone), &user(), window).await;
    }
}

async fn weeks_begin_on_monday(rig: &Rig) {
    for (zone, window) in [
        ("UTC", ["2030-12-30T00:00", "2031-01-06T00:00"]),
        ("Europe/Berlin", ["2030-03-24T23:00", "2030-03-31T22:00"]),
    ] {
        assert_window(rig, once(Rate::per_week, zone), &user(), window).await;
    }
}

async fn weeks_can_begin_on_another_day(rig: &Rig) {
    let rule = once(Rate::per_week, "America/New_York").week_starts(Weekday::Sunday);
    let window = ["2030-03-10T05:00", "2030-03-17T04:00"];
    assert_window(rig, rule, &user(), window).await;

    let days = once(Rate::per_day, "UTC").week_starts(Weekday::Saturday);
    let rule = days.tier("trial", Rate::per_week(1));
    let window = ["2030-12-28T00:00", "2031-01-04T00:00"];
    assert_window(rig, rule, &user().tier(Tier::new("trial")), window).await;
}

async fn quarters_and_years_begin_in_january_on_the_billing_day(rig: &Rig) {
    let (quarter, year) = (once(Rate::per_quarter, "UTC"), once(Rate::per_year, "UTC"));
    for (rule, day, window) in [
        (&quarter, 1, ["2030-10-01T00:00", "2031-01-01T00:00"]),
        (&quarter, 31, ["2031-01-31T00:00", "2031-04-30T00:00"]),
        (&year, 1, ["2032-01-01T00:00", "2033-01-01T00:00"]),
        (&year, 15, ["2031-01-15T00:00", "2032-01-15T00:00"]),
    ] {
        let caller = user().tier(Tier::default().with_billing_day(day).unwrap());
        assert_window(rig, rule.clone(), &caller, window).await;
    }
}

#[test]
fn a_rule_describes_its_calendar_and_its_tiers() {
    let weeks = once(Rate::per_week, "UTC").week_starts(Weekday::Sunday);
    let rule = weeks
        .tier("team", Rate::per_quarter(5))
        .tier("pro", Rate::per_year(7))
        .tier("staff", Rate::UNLIMITED)
        .tier("suspended", Rate::per_week(0));
    let description = &Rig::memory().api("api", [rule]).policy.rules()[0].description;
    for line in [
        "1 request per week (calendar)",
        "\"team\", 5 requests per quarter",
        "\"pro\", 7 requests per year",
        "\"staff\", no limit",
        "\"suspended\", every request is refused",
        "its weeks begin on Sunday",
    ] {
        assert!(description.contains(line), "{description}");
    }
}

async fn months_have_their_real_length(rig: &Rig) {
    for (zone, window) in [
        ("UTC", ["2031-02-01T00:00", "2031-03-01T00:00"]),
        ("UTC", ["2032-02-01T00:00", "2032-03-01T00:00"]),
        ("Europe/Berlin", ["2030-09-30T22:00", "2030-10-31T23:00"]),
        ("Asia/Kathmandu", ["2030-11-30T18:15", "2030-12-31T18:15"]),
        (
            "America/Los_Angeles",
            ["2030-12-01T08:00", "2031-01-01T08:00"],
        ),
    ] {
        assert_window(rig, once(Rate::per_month, zone), &user(), window).await;
    }
}

async fn a_billing_day_comes_from_the_tier(rig: &Rig) {
    for (day, window) in [
        (15, ["2030-12-15T00:00", "2031-01-15T00:00"]),
        (31, ["2031-01-31T00:00", "2031-02-28T00:00"]),
        (31, ["2031-02-28T00:00", "2031-03-31T00:00"]),
        (31, ["2031-04-30T00:00", "2031-05-31T00:00"]),
        (30, ["2032-02-29T00:00", "2032-03-30T00:00"]),
    ] {
        let caller = user().tier(Tier::default().with_billing_day(day).unwrap());
        assert_window(rig, once(Rate::per_month, "UTC"), &caller, window).await;
    }
    assert!(
        [0, 32]
            .iter()
            .all(|&day| Tier::default().with_billing_day(day).is_err())
    );
}

async fn a_tier_keeps_its_rules_zone(rig: &Rig) {
    let rule = Rule::new("plan", key::user(), Rate::per_month(9)).time_zone("Asia/Tokyo");
    let rule = rule
        .tier("pro", Rate::per_month(1))
        .tier("trial", Rate::per_day(1));
    let own = Tier::default()
        .with_rate("plan", Rate::per_month(1))
        .unwrap();
    for (tier, window) in [
        (
            Tier::new("pro").with_billing_day(10).unwrap(),
            ["2030-05-09T15:00", "2030-06-09T15:00"],
        ),
        (Tier::new("trial"), ["2030-05-09T15:00", "2030-05-10T15:00"]),
        (own, ["2030-04-30T15:00", "2030-05-31T15:00"]),
    ] {
        assert_window(rig, rule.clone(), &user().tier(tier), window).await;
    }
}

#[tokio::test]
async fn the_identifier_runs_for_a_billing_day_alone() {
    let tier = Tier::default().with_billing_day(3).unwrap();
    let identity = Identity::anonymous().tier(tier);
    let identifier = Identifier::new(move |_| {
        std::future::ready(Ok::<_, std::convert::Infallible>(Some(identity.clone())))
    });
    let store = tower_weir::MemoryStore::new().clock(&tower_weir::ManualClock::new());
    let limiter = Limiter::builder()
        .store(store)
        .identify(identifier)
        .build()
        .unwrap();
    let api = Api::new(limiter.policy("api").rule(Rule::new(
        "plan",
        key::global(),
        Rate::per_month(9),
    )));
    assert_eq!(
        api.open().await.number("ratelimit-reset"),
        2 * crate::meters::rig::DAY
    );
}

#[tokio::test]
async fn on_redis_the_servers_own_clock_decides() {
    let redis = weir_tests::redis::Redis::start();
    let store = tower_weir::RedisStore::builder(&redis.url()).timeout(Duration::from_secs(20));
    let limiter = crate::meters::rig::limiter(store.connect().await.unwrap());
    let policy = limiter
        .policy("api")
        .rule(once(Rate::per_day, "Asia/Kathmandu"))
        .build()
        .unwrap();
    let before = SystemTime::now();
    let reset = policy
        .check(&user())
        .await
        .unwrap()
        .quota()
        .unwrap()
        .reset();
    let seconds = |time: SystemTime| {
        (time + reset)
            .duration_since(SystemTime::UNIX_EPOCH)
            .unwrap()
            .as_secs()
    };
    // Midnight there is a quarter past six in the evening in UTC.
    assert!((seconds(before)..=seconds(SystemTime::now())).any(|second| second % 86_400 == 65_700));
}
