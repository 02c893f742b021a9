//! What meters, debts and calendars store in Redis, byte for byte. A later version may add to this
//! file but never change it.

use tower_weir::{Algorithm, Rate, Rule, key};

use crate::meters::rig::{Rig, tokens, user};

#[tokio::test]
async fn names_and_values() {
    let rig = Rig::redis().await;
    let plain = Rule::new("tokens", key::user(), Rate::per_day(1_000));
    let monthly = Rule::new("tokens", key::user(), Rate::per_month(1_000));
    // A meter has a key of its own. A calendar keeps that of its rule, so that a rule can switch to it.
    let (of_meter, of_requests) = (
        "weir:1:{k0}:oXKmPHralVUIthYVDS",
        "weir:1:{k0}:1yYlgV5KEUkuANkRQP",
    );
    for (rule, cost, name, value) in [
        (
            tokens(Algorithm::TokenBucket, 1),
            2_000,
            of_meter,
            "18934560000000002000",
        ),
        (
            tokens(Algorithm::TokenBucket, 1),
            2_001,
            of_meter,
            "18934560000000002001+1",
        ),
        (
            tokens(Algorithm::FixedWindow, 1),
            9_000,
            of_meter,
            "18934560000000009000",
        ),
        (plain, 5_000, of_requests, "18934560000000005000+1"),
        (monthly, 7, of_requests, "18934560000000007"),
    ] {
        let (api, redis) = (rig.api("llm", [rule]), rig.server());
        api.policy.charge(&user().cost(cost)).await.unwrap();
        assert_eq!(
            Vec::from_iter(redis.keys().iter().map(|key| str::from_utf8(key).unwrap())),
            [name]
        );
        assert_eq!(redis.command(&["GET", name]).bytes(), value.as_bytes());

        redis.command(&["FLUSHALL"]);
        redis.command(&["SET", name, value, "EX", "600"]);
        assert_eq!(api.used().await, [cost]);
        redis.command(&["FLUSHALL"]);
    }
}
