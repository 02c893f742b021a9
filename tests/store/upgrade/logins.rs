//! Login state under rules and presets whose defaults have changed since it was stored.

use tower_weir::{Caller, Outcome, key, presets};

use crate::upgrade::upgraded::{
    DAY, MINUTE, RELEASES, SECOND, Upgraded, account, attempt, daily_by_account, guesses, used,
};

#[tokio::test]
async fn a_failure_rule_that_names_no_algorithm_keeps_its_count() {
    for release in RELEASES {
        let app = Upgraded::open(release).await;
        let policy = app.policy("failures", daily_by_account().count_failures());
        assert_eq!(guesses(&policy, "Ann").await, 2);
    }
}

#[tokio::test]
async fn a_lock_of_the_mfa_preset_holds_and_its_count_goes_on() {
    for release in RELEASES {
        let app = Upgraded::open(release).await;
        let preset = presets::mfa(key::account("email"));
        let mfa = app.limiter.preset(preset).build().unwrap();
        assert_eq!(guesses(&mfa, "Ann").await, 0);
        app.clock.advance(6 * MINUTE);
        // Each failure after the fifth locks again.
        assert_eq!(guesses(&mfa, "Ann").await, 1);
        assert_eq!(used(&mfa, &account("Ann"), "user-lockout").await, 6);
    }
}

#[tokio::test]
async fn a_device_that_had_spent_its_allowance_gets_no_new_one() {
    for release in RELEASES {
        let app = Upgraded::open(release).await;
        let login = app.login("login");
        let cookie = app.cookie(&login, "Eve", "spent");
        let is_known = async || attempt(&login, "Eve", cookie, Outcome::Failure).await;
        assert!(!matches!(is_known().await, Ok(true)));
        app.clock.advance(2 * DAY);
        assert!(is_known().await.unwrap());
    }
}

#[tokio::test]
async fn the_accounts_that_a_subnet_failed_at_are_still_counted() {
    let app = Upgraded::open(SECOND).await;
    let login = app.login("adaptive-login");
    // The release saw five failures at each of six accounts, each from a subnet of its own.
    for rule in ["ip-accounts", "subnet-accounts"] {
        let mut accounts = 0;
        for subnet in 0..=255 {
            accounts += used(&login, &Caller::new().ip([198, 18, subnet, 1]), rule).await;
        }
        assert_eq!(accounts, 30, "{rule}");
    }
}

#[tokio::test]
async fn a_forced_surge_stays_on() {
    let app = Upgraded::open(SECOND).await;
    let surge = app.login("surge").surge().await.unwrap();
    assert!(surge.is_on());
    assert_eq!(surge.forced_for(), Some(DAY));
}
