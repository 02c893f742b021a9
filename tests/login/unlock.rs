//! Lifting a lock from code.

use tower_weir::{AccountFolding, Caller, Error, Rate, Rule, key, presets};
use weir_tests::rig::policy_of;

use crate::attempt::{OWNER, address, caller, cookie_of, right, was_known, wrong};
use crate::site::{MINUTE, On, Site, login, login_counting_addresses, skipping_the_wait};

on_both_stores![
    every_instance_follows_an_unlock_at_once,
    every_instance_follows_a_reset_at_once,
    a_declared_folding_lets_any_spelling_unlock_the_account,
    unlocking_one_spelling_buys_no_guesses_at_another,
    unlocking_in_one_tenant_buys_no_guesses_in_another,
    an_account_is_unlocked_whichever_field_names_it,
    an_unlocked_name_in_one_field_frees_no_name_in_another,
    an_account_is_unlocked_on_every_route,
    an_unlocked_spelling_gets_20_guesses_a_day_at_most,
    a_reset_clears_a_spelling_that_was_unlocked_and_locked_again,
    the_address_and_other_accounts_keep_their_counts,
    the_pair_is_found_only_with_its_address,
    running_attempts_stay_reserved,
    it_restores_the_budget_that_devices_share,
    a_caller_without_an_account_is_an_error,
];

/// Returns a site that has declared its folding, and one that has not.
async fn both_sites(on: On) -> [Site; 2] {
    [declaring(on).await, Site::open(on, login()).await]
}

async fn declaring(on: On) -> Site {
    Site::folding(on, AccountFolding::Unicode).await
}

fn guesses(key: key::Key) -> Rule {
    Rule::new("guesses", key, Rate::per_hour(5)).count_failures()
}

fn by_each_field() -> [Rule; 2] {
    ["username", "email"].map(|field| {
        let rule = Rule::new(field, key::account(field), Rate::per_hour(5));
        rule.count_failures().skip_if_missing()
    })
}

/// Locks the owner's account, and has every instance refuse it once.
async fn lock(site: &Site) {
    site.fail(1..=5, OWNER).await;
    for _each_instance in 0..2 {
        assert_eq!(site.status(right(6, OWNER)).await, 429);
    }
}

async fn every_instance_follows_an_unlock_at_once(on: On) {
    for site in both_sites(on).await {
        lock(&site).await;
        let owner = Caller::new().account(OWNER);
        site.policy().unlock(&owner).await.unwrap();
        site.fail(6..=10, OWNER).await;
        assert_eq!(site.status(right(11, OWNER)).await, 429);
    }
}

async fn every_instance_follows_a_reset_at_once(on: On) {
    let site = Site::open(on, login()).await;
    lock(&site).await;
    site.policy().reset(&caller(6, OWNER)).await.unwrap();
    for _each_instance in 0..2 {
        assert_eq!(site.status(right(6, OWNER)).await, 200);
    }
}

async fn a_declared_folding_lets_any_spelling_unlock_the_account(on: On) {
    let site = declaring(on).await;
    lock(&site).await;
    let owner = Caller::new().account(" Owner@Example.com");
    site.policy().unlock(&owner).await.unwrap();
    assert_eq!(site.failures(OWNER).await, 0);
}

/// `ANN` may be the attacker's own account, whose password they can reset as often as they like.
async fn unlocking_one_spelling_buys_no_guesses_at_another(on: On) {
    let sites = [
        (Site::open(on, login()).await, "ANN"),
        (Site::open(on, login()).await, "änn"),
        (Site::folding(on, AccountFolding::Exact).await, "ann "),
        (Site::folding(on, AccountFolding::AsciiCase).await, " ann"),
    ];
    for (site, own) in sites {
        let (mut bots, mut guesses) = (1.., 0);
        for _round in 0..20 {
            for from in bots.by_ref().take(5) {
                guesses += usize::from(site.status(wrong(from, "ann")).await == 401);
            }
            site.policy().unlock(&caller(0, own)).await.unwrap();
            assert_eq!(site.status(right(0, own)).await, 200, "{own:?}");
            site.clock.advance(MINUTE / 30);
        }
        assert_eq!(guesses, 5, "beside {own:?}");
    }
}

async fn unlocking_in_one_tenant_buys_no_guesses_in_another(on: On) {
    let account = key::header("x-tenant").and(key::account("email"));
    let by_subnet = guesses(key::subnet().and(account.clone())).clear_on_success();
    let pair = key::ip().and(key::account("email"));
    let pair = Rule::new("pair", pair, Rate::per_hour(3));
    let pair = pair.count_failures().clear_on_success();
    for (policy, has_pair) in [
        (presets::adaptive_login(account.clone()), false),
        (policy_of("login", [guesses(account.clone())]), false),
        (policy_of("login", [by_subnet.clone()]), false),
        (policy_of("login", [guesses(account), pair.clone()]), true),
        (policy_of("login", [by_subnet, pair]), true),
    ] {
        let site = Site::open(on, policy).await;
        let (mut bots, mut guesses) = (1.., 0);
        for _round in 0..4 {
            for from in bots.by_ref().take(5) {
                let guess = wrong(from, "ann").header("x-tenant", "b");
                guesses += usize::from(site.status(guess).await == 401);
            }
            let namesake = caller(0, "ann").key("header:x-tenant", "a");
            site.policy().unlock(&namesake).await.unwrap();
        }
        assert_eq!(guesses, 5);

        let without_tenant = site.policy().unlock(&caller(0, "ann")).await;
        assert_eq!(without_tenant.is_ok(), has_pair);
        let login = right(0, "ann").header("x-tenant", "b");
        assert_eq!(site.status(login.clone()).await, 429);
        let owner = caller(0, "ann").key("header:x-tenant", "b");
        site.policy().unlock(&owner).await.unwrap();
        assert_eq!(site.status(login).await, 200);
    }
}

async fn an_account_is_unlocked_whichever_field_names_it(on: On) {
    let either = key::account("username").or(key::account("email"));
    for policy in [
        presets::adaptive_login(either),
        policy_of("login", by_each_field()),
    ] {
        let site = Site::open(on, policy).await;
        lock(&site).await;
        site.policy().unlock(&caller(6, OWNER)).await.unwrap();
        assert_eq!(site.status(right(6, OWNER)).await, 200);
    }
}

async fn an_unlocked_name_in_one_field_frees_no_name_in_another(on: On) {
    let site = Site::open(on, policy_of("login", by_each_field())).await;
    lock(&site).await;
    site.policy().unlock(&caller(0, "mallory")).await.unwrap();
    let guess = wrong(7, OWNER).field("username", "mallory");
    assert_eq!(site.status(guess).await, 429);
}

async fn an_account_is_unlocked_on_every_route(on: On) {
    let rule = guesses(key::route().and(key::account("email")));
    let site = Site::open(on, policy_of("login", [rule])).await;
    lock(&site).await;
    site.policy().unlock(&caller(6, OWNER)).await.unwrap();
    assert_eq!(site.status(right(6, OWNER)).await, 200);
}

/// The days run on past the time for which the spelling has counters of its own.
async fn an_unlocked_spelling_gets_20_guesses_a_day_at_most(on: On) {
    let site = Site::open(on, login()).await.without_sockets();
    lock(&site).await;
    site.policy().unlock(&caller(0, OWNER)).await.unwrap();
    let mut bots = 10..;
    for day in 0..4 {
        let before = site.app.reached();
        for from in bots.by_ref().take(24 * 4) {
            site.send(wrong(from, OWNER)).await;
            site.clock.advance(15 * MINUTE);
        }
        let guesses = site.app.reached() - before;
        assert!((1..=20).contains(&guesses), "{guesses} on day {day}");
    }
}

async fn a_reset_clears_a_spelling_that_was_unlocked_and_locked_again(on: On) {
    let site = Site::open(on, login()).await;
    lock(&site).await;
    site.policy().unlock(&caller(0, OWNER)).await.unwrap();
    lock(&site).await;
    let shouted = Caller::new().account(&OWNER.to_uppercase());
    site.policy().reset(&shouted).await.unwrap();
    assert_eq!(site.status(right(20, OWNER)).await, 200);
}

async fn the_address_and_other_accounts_keep_their_counts(on: On) {
    let site = Site::open(on, login_counting_addresses()).await;
    site.fail([1, 1], "victim").await;
    site.fail([1], OWNER).await;
    site.policy().unlock(&caller(1, OWNER)).await.unwrap();
    assert_eq!(site.failures(OWNER).await, 0);
    for (rule, count) in [
        ("ip", 3),
        ("ip-failures", 3),
        ("pair-failures", 2),
        ("account-lockout", 2),
    ] {
        assert_eq!(site.used(rule, &caller(1, "victim")).await, count, "{rule}");
    }
}

async fn the_pair_is_found_only_with_its_address(on: On) {
    let site = declaring(on).await;
    site.fail([1, 1, 1], OWNER).await;
    site.policy()
        .unlock(&Caller::new().account(OWNER))
        .await
        .unwrap();
    assert_eq!(site.status(right(1, OWNER)).await, 429);
    site.policy().unlock(&caller(1, OWNER)).await.unwrap();
    assert_eq!(site.status(right(1, OWNER)).await, 200);
}

async fn running_attempts_stay_reserved(on: On) {
    let site = declaring(on).await;
    let _guesses = [1, 2, 3, 4, 5].map(|from| site.spawn(wrong(from, OWNER).waiting()));
    skipping_the_wait(site.app.until_running(5)).await;
    site.policy().unlock(&caller(6, OWNER)).await.unwrap();
    assert_eq!(skipping_the_wait(site.status(wrong(6, OWNER))).await, 429);
}

async fn it_restores_the_budget_that_devices_share(on: On) {
    let site = Site::open(on, login()).await;
    let device = cookie_of(&site.send(right(1, OWNER)).await);
    assert!(was_known(&site.send(wrong(1, OWNER).cookie(&device)).await));
    assert_eq!(site.used("known-devices", &caller(1, OWNER)).await, 1);
    site.policy().unlock(&caller(1, OWNER)).await.unwrap();
    assert_eq!(site.used("known-devices", &caller(1, OWNER)).await, 0);
}

async fn a_caller_without_an_account_is_an_error(on: On) {
    let site = Site::open(on, login()).await;
    for nobody in [
        Caller::new(),
        Caller::new().ip(address(1)),
        Caller::new().user(7),
    ] {
        let error = site.policy().unlock(&nobody).await.unwrap_err();
        assert!(matches!(error, Error::Caller(_)), "{error}");
    }
}
