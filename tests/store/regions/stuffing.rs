//! Distinct values, surges and revoked devices.

use tower_weir::{Caller, Outcome, Policy, Rate, Rule, key, presets};
use weir_tests::redis::Proxy;

use crate::regions::logins::{attempt, try_login};
use crate::regions::rig::{SECOND, World, user};

#[tokio::test]
async fn distinct_values_are_counted_once_wherever_they_are_seen() {
    let world = World::start().await;
    let rule = Rule::new("pages", key::user(), Rate::per_hour(3)).distinct(key::query("id"));
    let policies = world.policies(Policy::builder("scraping").rule(rule));
    let page = |id: &str| user(1).key("query:id", id);
    for (region, id) in [(0, "a"), (1, "a"), (1, "b"), (2, "c")] {
        policies[region].check(&page(id)).await.unwrap();
    }
    world.settle().await;
    assert!(policies[0].check(&page("c")).await.is_ok());
    assert!(policies[0].check(&page("d")).await.is_err());
}

#[tokio::test]
async fn failed_accounts_and_surges_are_shared() {
    let world = World::start().await;
    let policies = world.policies(presets::adaptive_login(key::account("email")));
    // Otherwise the last attempts would race with the news of the first.
    world.proxies.iter().for_each(Proxy::go_silent);
    for number in 0..15 {
        let caller = attempt(&format!("user{number}"), 1);
        assert!(try_login(&policies[number % 3], &caller, Outcome::Failure).await);
    }
    world.proxies.iter().for_each(Proxy::pass_through);
    world.settle().await;
    for policy in &policies {
        assert!(!try_login(policy, &attempt("another", 1), Outcome::Failure).await);
        assert!(policy.surge().await.unwrap().is_on());
    }
    policies[0].force_surge(false, 60 * SECOND).await.unwrap();
    world.settle().await;
    assert!(!policies[2].surge().await.unwrap().is_on());
}

#[tokio::test]
async fn a_revocation_reaches_every_region_and_spares_newer_cookies() {
    let world = World::start().await;
    let policies = world.policies(presets::adaptive_login(key::account("email")));
    let ann = attempt("ann", 1);
    let new_device = async || {
        let mut response = http::HeaderMap::new();
        policies[0]
            .trust_device(&ann)
            .await
            .unwrap()
            .append_to(&mut response);
        let cookie = response["set-cookie"].to_str().unwrap().split(';').next();
        let request = http::Request::post("/login").header("cookie", cookie.unwrap());
        let (parts, ()) = request.body(()).unwrap().into_parts();
        Caller::from(&parts).ip([203, 0, 1, 1]).account("ann")
    };
    let is_known = async |caller: &Caller| policies[1].peek(caller).await.unwrap().known_device();

    let old = new_device().await;
    assert!(is_known(&old).await);
    policies[0].revoke_devices(&ann).await.unwrap();
    let new = new_device().await;
    world.clock.advance(SECOND);
    world.settle().await;
    assert_eq!((is_known(&old).await, is_known(&new).await), (false, true));
}
