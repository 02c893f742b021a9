//! What a policy cannot do is an error, and is never passed over in silence.

use std::time::Duration;

use tower_weir::{Caller, Error, Rate, Rule, Tier, key};
use weir_tests::Logs;

use crate::http::call::get;
use crate::http::rig::{Rig, app_of, per_ip};

on_each_store!(
    a_block_on_a_network_is_not_one_on_its_first_address,
    a_refund_under_a_distinct_rule_changes_nothing,
    a_rate_for_an_in_flight_rule_fails_the_request,
);

const HOUR: Duration = Duration::from_secs(3_600);

async fn a_block_on_a_network_is_not_one_on_its_first_address(rig: &Rig) {
    let per_subnet = Rule::new("subnet", key::subnet(), Rate::per_minute(100));
    let policy = rig.policy([per_ip(100), per_subnet]).build().unwrap();
    let app = app_of(&policy);
    for (name, network) in [
        ("ip", "203.0.113.0/24"),
        ("ip", "2001:db8::/32"),
        ("subnet", "203.0.0.0/16"),
    ] {
        let blocked = policy.block(&Caller::new().key(name, network), HOUR).await;
        assert!(matches!(blocked, Err(Error::Caller(_))), "{network}");
    }
    assert_eq!(get("/").peer("203.0.113.0").status(&app).await, 200);

    let subnet = Caller::new().key("subnet", "203.0.113.0/24");
    policy.block(&subnet, HOUR).await.unwrap();
    assert_eq!(get("/").peer("203.0.113.200").status(&app).await, 429);
}

#[tokio::test]
async fn an_address_with_more_after_it_is_not_read_as_another_address() {
    let policy = Rig::memory().policy([per_ip(100)]).build().unwrap();
    let block = async |text| policy.block(&Caller::new().key("ip", text), HOUR).await;
    for text in ["[2001:db8::abcd:1:2:3]:443", "203.0.113.7 1"] {
        assert!(matches!(block(text).await, Err(Error::Caller(_))), "{text}");
    }
    for (text, peer) in [
        (" [2001:db8:1::1] ", "2001:db8:1::1"),
        ("[2001:db8:2::]/56", "2001:db8:2::1"),
        ("::ffff:203.0.113.7", "203.0.113.7"),
    ] {
        block(text).await.unwrap();
        assert_eq!(get("/").peer(peer).status(&app_of(&policy)).await, 429);
    }
}

async fn a_refund_under_a_distinct_rule_changes_nothing(rig: &Rig) {
    let files = Rule::new("files", key::ip(), Rate::per_hour(5)).distinct(key::named("file"));
    let policy = rig.policy([per_ip(5), files]).build().unwrap();
    let caller = Caller::new().ip([192, 0, 2, 1]).key("file", "a.pdf");
    policy.check(&caller).await.unwrap();

    let error = policy.refund(&caller).await.unwrap_err();
    assert!(error.to_string().contains("files"), "{error}");
    let inspection = policy.inspect(&caller).await.unwrap();
    let used: Vec<_> = inspection.rules().iter().map(|it| it.used()).collect();
    assert_eq!(used, [1, 1]);
}

async fn a_rate_for_an_in_flight_rule_fails_the_request(rig: &Rig) {
    let logs = Logs::capture();
    let app = rig.app([Rule::in_flight("streams", key::user(), 2)]);
    let tier = Tier::new("pro").with_rate("streams", Rate::per_minute(20));
    let call = get("/").user("ann");
    assert_eq!(call.clone().with(tier.unwrap()).status(&app).await, 500);
    assert!(logs.contains("tier-without-rate"), "{}", logs.text());
    assert_eq!(call.status(&app).await, 200);
}
