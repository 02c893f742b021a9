//! State that was stored under an account's name. The releases counted names as `fold_account`
//! folds them, which for most names that are not ASCII is not the form that is counted today.

use tower_weir::{Outcome, Policy};

use crate::upgrade::upgraded::{
    DAY, FIRST, MINUTE, RELEASES, SECOND, Upgraded, account, attempt, daily_by_account, guesses,
    requests, used,
};

/// Each recorded name, and another spelling that a collation calls equal.
const NAMES: [(&str, &str); 6] = [
    ("Ann@Example.com", "ánn@example.com"),
    ("José Müller", "jose muller"),
    ("Андрей", "Андре\u{AD}й"),
    ("เกษม", "เกษ\u{200B}ม"),
    ("王小明", "王\u{1}小明"),
    ("Bo\u{AD}b", "bob"),
];

/// Each login policy that a release ran. `login` had the preset of that name, which is gone.
const LOGINS: [(&str, &str); 3] = [
    (FIRST, "login"),
    (SECOND, "login"),
    (SECOND, "adaptive-login"),
];

/// Runs a test for each recorded name under each login policy. Each account has a valid cookie,
/// and five failures that locked it for five minutes.
async fn for_each_login(test: impl AsyncFn(&Upgraded, &Policy, &str, &str)) {
    for (release, policy) in LOGINS {
        for (name, other_spelling) in NAMES {
            println!("{name:?} under {policy}");
            let app = Upgraded::open(release).await;
            test(&app, &app.login(policy), name, other_spelling).await;
        }
    }
}

async fn is_known(login: &Policy, name: &str, cookie: &str) -> bool {
    matches!(
        attempt(login, name, cookie, Outcome::Ignored).await,
        Ok(true)
    )
}

#[tokio::test]
async fn a_lock_holds_and_its_count_goes_on() {
    for_each_login(async |app, login, name, _| {
        assert_eq!(guesses(login, name).await, 0);
        assert_eq!(guesses(login, &name.to_uppercase()).await, 0);
        assert_eq!(used(login, &account(name), "account-lockout").await, 5);

        // Each failure after the fifth locks again.
        app.clock.advance(16 * MINUTE);
        assert_eq!(guesses(login, name).await, 1);
        assert_eq!(used(login, &account(name), "account-lockout").await, 6);
    })
    .await;
}

#[tokio::test]
async fn a_new_failure_counts_for_every_spelling() {
    for_each_login(async |app, login, name, other_spelling| {
        app.clock.advance(16 * MINUTE);
        assert_eq!(guesses(login, name).await, 1);
        let other = account(other_spelling);
        assert_eq!(used(login, &other, "account-failures").await, 1);
    })
    .await;
}

#[tokio::test]
async fn unlock_gives_a_locked_name_one_new_allowance() {
    for_each_login(async |_, login, name, _| {
        assert_eq!(guesses(login, name).await, 0);
        login.unlock(&account(name)).await.unwrap();
        assert_eq!(used(login, &account(name), "account-lockout").await, 0);
        assert_eq!(guesses(login, name).await, 5);
    })
    .await;
}

#[tokio::test]
async fn reset_clears_a_lock() {
    for_each_login(async |_, login, name, _| {
        assert_eq!(guesses(login, name).await, 0);
        login.reset(&account(&name.to_uppercase())).await.unwrap();
        assert_eq!(used(login, &account(name), "account-lockout").await, 0);
        assert_eq!(guesses(login, name).await, 5);
    })
    .await;
}

#[tokio::test]
async fn a_cookie_gets_its_owner_past_the_lock() {
    for_each_login(async |app, login, name, _| {
        let cookie = app.cookie(login, name, "valid");
        assert!(attempt(login, name, "", Outcome::Success).await.is_err());
        assert!(
            attempt(login, name, cookie, Outcome::Success)
                .await
                .unwrap()
        );
        assert!(!is_known(login, "Mallory", cookie).await);
    })
    .await;
}

#[tokio::test]
async fn a_cookie_vouches_for_no_spelling_that_it_did_not_before() {
    for_each_login(async |app, login, name, other_spelling| {
        let cookie = app.cookie(login, name, "valid");
        assert!(!is_known(login, other_spelling, cookie).await);
    })
    .await;
}

#[tokio::test]
async fn a_cookie_is_revoked_under_its_own_name() {
    for_each_login(async |app, login, name, _| {
        let cookie = app.cookie(login, name, "valid");
        assert!(is_known(login, name, cookie).await);
        login.revoke_devices(&account(name)).await.unwrap();
        assert!(!is_known(login, name, cookie).await);
    })
    .await;
}

#[tokio::test]
async fn a_cookie_is_revoked_under_another_spelling() {
    for_each_login(async |app, login, name, other_spelling| {
        let cookie = app.cookie(login, name, "valid");
        assert!(is_known(login, name, cookie).await);
        login
            .revoke_devices(&account(other_spelling))
            .await
            .unwrap();
        assert!(!is_known(login, name, cookie).await);
    })
    .await;
}

#[tokio::test]
async fn a_device_can_be_trusted_again_after_a_second_revocation() {
    let app = Upgraded::open(SECOND).await;
    let login = app.login("adaptive-login");
    for (name, _) in NAMES {
        login.revoke_devices(&account(name)).await.unwrap();
        let mut headers = http::HeaderMap::new();
        login
            .trust_device(&account(name))
            .await
            .unwrap()
            .append_to(&mut headers);
        let (cookie, _) = headers["set-cookie"]
            .to_str()
            .unwrap()
            .split_once(';')
            .unwrap();
        assert!(is_known(&login, name, cookie).await, "{name:?}");
    }
}

#[tokio::test]
async fn a_revoked_cookie_stays_revoked_even_after_a_reset() {
    let app = Upgraded::open(SECOND).await;
    let login = app.login("adaptive-login");
    for (name, _) in NAMES {
        let cookie = app.cookie(&login, name, "revoked");
        assert!(!is_known(&login, name, cookie).await, "{name:?}");
        login.reset(&account(name)).await.unwrap();
        let attempt = attempt(&login, name, cookie, Outcome::Ignored).await;
        assert!(!attempt.unwrap(), "{name:?}");
    }
}

#[tokio::test]
async fn a_quota_goes_on_from_its_count_until_it_is_reset() {
    for release in RELEASES {
        let app = Upgraded::open(release).await;
        let policy = app.policy("account-quotas", daily_by_account());
        for (name, _) in NAMES {
            let caller = account(name);
            assert_eq!(used(&policy, &caller, "account").await, 5, "{name:?}");
            assert_eq!(requests(&policy, &caller).await, 2, "{name:?}");
            policy.reset(&caller).await.unwrap();
            assert_eq!(requests(&policy, &caller).await, 7, "{name:?}");
        }
    }
}

#[tokio::test]
async fn a_block_holds_until_it_is_lifted() {
    for release in RELEASES {
        let app = Upgraded::open(release).await;
        let policy = app.policy("account-blocks", daily_by_account());
        for (name, _) in NAMES {
            let caller = account(name);
            assert_eq!(requests(&policy, &caller).await, 0, "{name:?}");
            let inspection = policy.inspect(&caller).await.unwrap();
            assert_eq!(inspection.blocked_for(), Some(DAY), "{name:?}");
            policy.unblock(&caller).await.unwrap();
            assert_eq!(requests(&policy, &caller).await, 7, "{name:?}");
        }
    }
}
