//! The general presets hold to the numbers in the manual.

use tower_weir::{Rate, Rule, Tier, key, presets};

use crate::http::call::{call, get, post, retry_after};
use crate::http::rig::{Rig, app, per_ip};

#[tokio::test]
async fn those_with_one_rule() {
    let (other_ip, other_user) = (get("/").peer("192.0.2.1").user(1), get("/").user(2));
    for (preset, burst, wait, other) in [
        (presets::oauth(), 20, 10, &other_ip),
        (presets::contact_form(), 5, 720, &other_ip),
        (presets::newsletter(), 10, 360, &other_ip),
        (presets::public_api(), 20, 3, &other_ip),
        (presets::search(), 30, 2, &other_ip),
        (presets::export(), 10, 360, &other_user),
    ] {
        let (app, call) = (
            app(preset.limiter(&Rig::memory().limiter)),
            get("/").user(1),
        );
        assert_eq!(call.admitted(&app, 40).await, burst);
        assert_eq!(retry_after(&call.send(&app).await), Some(wait));
        assert_eq!(other.status(&app).await, 200);
    }
}

#[tokio::test]
async fn user_api_counts_reads_and_writes_apart() {
    let app = app(presets::user_api().limiter(&Rig::memory().limiter));
    assert_eq!(get("/").user(1).admitted(&app, 101).await, 100);
    assert_eq!(post("/").user(1).admitted(&app, 51).await, 50);
    for method in ["HEAD", "OPTIONS", "PUT", "PATCH", "DELETE"] {
        assert_eq!(call(method, "/").user(1).status(&app).await, 429);
    }
}

#[tokio::test]
async fn saas_tiers_by_the_minute_and_the_hour() {
    for (tier, limits) in [
        ("free", [10, 100]),
        ("unknown", [10, 100]),
        ("pro", [100, 10_000]),
        ("enterprise", [1_000, 100_000]),
    ] {
        let preset = presets::saas_tiers().headers([tower_weir::HeaderStyle::Draft10]);
        let call = get("/").user(1).with(Tier::new(tier));
        let [minute, hour] = limits;
        let policies = format!(r#""per-minute";q={minute};w=60, "per-hour";q={hour};w=3600"#);
        let reply = call
            .send(&app(preset.limiter(&Rig::memory().limiter)))
            .await;
        assert_eq!(reply.header("ratelimit-policy"), Some(&*policies));
    }
}

#[tokio::test]
async fn a_presets_rule_can_be_replaced_or_removed() {
    let contact_form = || presets::contact_form().limiter(&Rig::memory().limiter);
    let replaced = app(contact_form().replace_rule(per_ip(1)));
    assert_eq!(get("/").statuses(&replaced).await, [200, 429]);

    let everyone = Rule::new("everyone", key::global(), Rate::per_day(7));
    let removed = app(contact_form().remove_rule("ip").rule(everyone));
    assert_eq!(get("/").admitted(&removed, 9).await, 7);
}
