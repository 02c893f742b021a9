//! Counts, slots, blocks and debts of an address.

use tower_weir::{Caller, Rate, Rule, key};

use crate::upgrade::upgraded::{DAY, RELEASES, SECOND, Upgraded, requests, used};

fn address() -> Caller {
    Caller::new().ip([192, 0, 2, 1])
}

fn daily() -> Rule {
    Rule::new("ip", key::ip(), Rate::per_day(7))
}

#[tokio::test]
async fn every_algorithm_goes_on_from_its_count() {
    for release in RELEASES {
        let app = Upgraded::open(release).await;
        for algorithm in [
            "token-bucket",
            "sliding-window",
            "sliding-log",
            "fixed-window",
        ] {
            let rate = Rate::per_day(7).algorithm(algorithm.parse().unwrap());
            let policy = app.policy(algorithm, Rule::new("ip", key::ip(), rate));
            assert_eq!(requests(&policy, &address()).await, 2, "{algorithm}");
        }
    }
}

#[tokio::test]
async fn a_held_slot_stays_taken() {
    for release in RELEASES {
        let app = Upgraded::open(release).await;
        let policy = app.policy("slots", Rule::in_flight("ip", key::ip(), 2));
        let _second = policy.begin(&address()).await.unwrap();
        assert!(policy.check(&address()).await.is_err());
    }
}

#[tokio::test]
async fn a_block_holds_until_it_is_lifted() {
    for release in RELEASES {
        let app = Upgraded::open(release).await;
        let policy = app.policy("blocks", daily());
        assert_eq!(requests(&policy, &address()).await, 0);
        let inspection = policy.inspect(&address()).await.unwrap();
        assert_eq!(inspection.blocked_for(), Some(DAY));

        policy.unblock(&address()).await.unwrap();
        assert_eq!(requests(&policy, &address()).await, 7);
    }
}

#[tokio::test]
async fn debts_and_metered_usage_are_still_owed() {
    let app = Upgraded::open(SECOND).await;
    for (name, rule) in [("debts", daily()), ("meters", daily().meter("tokens"))] {
        let policy = app.policy(name, rule);
        assert_eq!(used(&policy, &address(), "ip").await, 50, "{name}");
        assert!(policy.peek(&address()).await.is_err(), "{name}");
    }
}
