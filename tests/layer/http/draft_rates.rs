//! The IETF draft's fields state a rule's real rate, unit and window.

use tower_weir::{Algorithm, Caller, HeaderStyle, Rate, Rule, key};

use crate::http::call::get;
use crate::http::rig::{Rig, app};

/// Returns the value of a parameter of the only item in a field.
fn parameter(field: &str, name: &str) -> f64 {
    let mut parameters = field.split(';').filter_map(|pair| pair.split_once('='));
    let (_, value) = parameters.find(|(own, _)| *own == name).expect(field);
    value.parse().expect(field)
}

#[tokio::test]
async fn the_quota_over_the_window_is_the_rate() {
    let rate = |text: &str| text.parse::<Rate>().unwrap();
    for (rate, per_second) in [
        (rate("10/100ms"), 100.0),
        (rate("1/1ms"), 1_000.0),
        (rate("1000/s").burst(10), 1_000.0),
        (rate("3/1500ms"), 2.0),
        (rate("100/min").burst(1), 100.0 / 60.0),
        (rate("10/s").burst(55), 10.0),
        (rate("5/250ms").algorithm(Algorithm::FixedWindow), 20.0),
        (rate("5/250ms").algorithm(Algorithm::SlidingLog), 20.0),
        (
            rate("500/s").algorithm(Algorithm::LeakyBucket).queue(4),
            500.0,
        ),
        (rate("60/min"), 1.0),
    ] {
        let policy = Rig::memory().policy([Rule::new("ip", key::ip(), rate)]);
        let app = app(policy.headers([HeaderStyle::Draft10]));
        let reply = get("/").send(&app).await;
        let policy = reply.header("ratelimit-policy").unwrap();
        let stated = parameter(policy, "q") / parameter(policy, "w");
        // The window is in whole seconds, so it may be rounded, but never to overstate the rate.
        assert!(
            stated <= per_second * 1.000_001 && stated >= per_second * 0.9,
            "{rate} reads as {policy}"
        );
        let remaining = parameter(reply.header("ratelimit").unwrap(), "r");
        assert!(remaining <= parameter(policy, "q"), "{reply:?}");
    }
}

/// Returns both fields of the last of several requests under one rule.
async fn fields_after(rig: &Rig, requests: usize, rule: Rule) -> [String; 2] {
    let app = app(rig.policy([rule]).headers([HeaderStyle::Draft10]));
    for _ in 1..requests {
        get("/").send(&app).await;
    }
    let reply = get("/").send(&app).await;
    ["ratelimit", "ratelimit-policy"].map(|name| reply.header(name).unwrap().to_owned())
}

fn rule(rate: &str) -> Rule {
    Rule::new("ip", key::ip(), rate.parse().unwrap())
}

#[tokio::test]
async fn a_meter_names_its_unit() {
    for (meter, unit) in [("response-bytes", "content-bytes"), ("tokens", "tokens")] {
        let rule = rule("6000/min").meter(meter).cost(1);
        let [_, policy] = fields_after(&Rig::memory(), 1, rule).await;
        assert_eq!(policy, format!(r#""ip";q=6000;qu="{unit}";w=60"#));
    }
}

#[tokio::test]
async fn a_calendar_states_the_length_of_the_present_window() {
    const DAY: u64 = 86_400;
    // The clock starts on 1 January 2030. Berlin's clocks go forward on 31 March.
    for (day_of_year, zone, window) in [
        (340, "UTC", 31 * DAY),
        (40, "UTC", 28 * DAY),
        (100, "UTC", 30 * DAY),
        (70, "Europe/Berlin", 31 * DAY - 3_600),
    ] {
        let rig = Rig::memory();
        rig.wait(day_of_year * DAY);
        let [_, policy] = fields_after(&rig, 1, rule("1000/month").time_zone(zone)).await;
        assert_eq!(policy, format!(r#""ip";q=1000;w={window}"#));
    }
}

#[tokio::test]
async fn t_is_the_time_until_there_is_more_than_r() {
    for (algorithm, requests, r, t) in [
        (Algorithm::TokenBucket, 3, 3, 10),
        (Algorithm::TokenBucket, 6, 0, 10),
        (Algorithm::TokenBucket, 7, 0, 10),
        (Algorithm::FixedWindow, 6, 0, 60),
        (Algorithm::SlidingLog, 6, 0, 60),
        (Algorithm::SlidingWindow, 3, 3, 80),
        (Algorithm::SlidingWindow, 6, 0, 70),
        (Algorithm::SlidingWindow, 7, 0, 70),
    ] {
        let rig = Rig::memory();
        let rule = Rule::new("ip", key::ip(), Rate::per_minute(6).algorithm(algorithm));
        let [state, _] = fields_after(&rig, requests, rule.clone()).await;
        assert_eq!(state, format!(r#""ip";r={r};t={t}"#), "{algorithm}");

        let policy = rig.policy([rule]).build().unwrap();
        let caller = Caller::from(&get("/").request().into_parts().0).cost(r + 1);
        rig.wait(t - 1);
        assert!(policy.peek(&caller).await.is_err(), "{algorithm}");
        rig.wait(1);
        assert!(policy.peek(&caller).await.is_ok(), "{algorithm}");
    }
}
