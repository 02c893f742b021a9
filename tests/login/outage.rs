//! The guard while Redis is down.

use std::time::Duration;

use futures_util::future::join_all;
use tower_weir::{OnStoreError, PolicyBuilder, key, presets};
use weir_tests::rig::PATIENT;
use weir_tests::wait_until_async;

use crate::app::{App, pass};
use crate::attempt::{OWNER, caller, cookie_of, retry_after, right, was_known, wrong};
use crate::site::{MINUTE, On, SECOND, SECRET, Site, limiter, login};

/// One instance, which takes itself for one of `instances`.
async fn site(policy: PolicyBuilder, instances: u64) -> Site {
    site_with_timeout(policy, instances, PATIENT).await
}

async fn site_with_timeout(policy: PolicyBuilder, instances: u64, timeout: Duration) -> Site {
    let mut site = Site::empty(On::Redis);
    let store = site.redis_store(&site.redis().url()).instances(instances);
    let store = store.timeout(timeout).connect().await.unwrap();
    site.add(limiter(store).secret(SECRET), policy, App::router);
    site
}

async fn is_up(site: &Site) -> bool {
    site.policy().inspect(&caller(0, OWNER)).await.is_ok()
}

async fn kill(site: &Site) {
    site.redis().kill();
    assert!(!is_up(site).await);
    // The refusals that the instance has cached must not be what answers.
    site.clock.advance(2 * SECOND);
}

async fn guess_at_once(site: &Site, account: &str) -> usize {
    let statuses = join_all((1..=50).map(|from| site.status(wrong(from, account)))).await;
    statuses.iter().filter(|&&status| status != 429).count()
}

#[tokio::test]
async fn the_fallback_counts_failures_clears_and_climbs() {
    let site = site(login(), 1).await;
    kill(&site).await;
    site.fail([5, 5], OWNER).await;
    assert_eq!(site.status(right(5, OWNER)).await, 200);
    assert_eq!(guess_at_once(&site, OWNER).await, 5);

    assert_eq!(retry_after(&site.send(right(99, OWNER)).await), 15 * MINUTE);
    site.clock.advance(15 * MINUTE);
    site.fail([99], OWNER).await;
    assert_eq!(retry_after(&site.send(right(99, OWNER)).await), 5 * MINUTE);
}

#[tokio::test]
async fn each_instance_enforces_its_share() {
    let site = site(login(), 2).await;
    kill(&site).await;
    assert_eq!(guess_at_once(&site, OWNER).await, 2);
}

#[tokio::test]
async fn a_lock_that_the_instance_knows_of_lasts_its_time() {
    let site = site(login(), 1).await;
    let device = cookie_of(&site.send(right(0, OWNER)).await);
    site.fail(1..=5, OWNER).await;
    kill(&site).await;

    assert_eq!(retry_after(&site.send(right(6, OWNER)).await), 15 * MINUTE);
    assert!(was_known(&site.send(right(0, OWNER).cookie(&device)).await));
    assert_eq!(site.status(right(6, "another")).await, 200);
    site.clock.advance(15 * MINUTE - 3 * SECOND);
    assert_eq!(site.status(right(6, OWNER)).await, 429);
    site.clock.advance(SECOND);
    assert_eq!(site.status(right(6, OWNER)).await, 200);
}

#[tokio::test]
async fn an_instance_knows_the_locks_and_the_counts_that_it_has_met() {
    let mut site = Site::open(On::Redis, login()).await;
    let other = site.instances.pop().unwrap();
    site.fail(1..=5, "met").await;
    site.fail(1..=5, "not met").await;
    site.fail(1..=4, "counted").await;
    let first = std::mem::replace(&mut site.instances[0], other);
    assert_eq!(site.status(right(6, "met")).await, 429);
    kill(&site).await;

    assert_eq!(guess_at_once(&site, "met").await, 0);
    // It has also found that there are two instances.
    assert_eq!(guess_at_once(&site, "not met").await, 2);
    site.instances[0] = first;
    assert_eq!(guess_at_once(&site, "counted").await, 1);
}

#[tokio::test]
async fn a_redis_that_flaps_hands_out_no_fresh_local_allowance() {
    let site = site(login(), 1).await;
    kill(&site).await;
    assert_eq!(guess_at_once(&site, OWNER).await, 5);
    site.redis().restart();
    wait_until_async("Redis is back", async || is_up(&site).await).await;
    kill(&site).await;
    assert_eq!(guess_at_once(&site, OWNER).await, 0);
}

#[tokio::test]
async fn an_unlock_holds_in_the_fallback_too() {
    let site = site(login(), 1).await;
    site.fail(1..=5, "before").await;
    site.fail(1..=5, "during").await;
    site.policy().unlock(&caller(6, "before")).await.unwrap();
    kill(&site).await;
    assert_eq!(site.status(right(6, "before")).await, 200);

    assert_eq!(site.status(right(6, "during")).await, 429);
    site.policy()
        .unlock(&caller(6, "during"))
        .await
        .unwrap_err();
    assert_eq!(site.status(right(6, "during")).await, 200);
}

/// A reservation that stayed behind would lapse into a failure of the owner's.
#[tokio::test]
async fn a_success_during_a_short_outage_is_not_left_to_count_as_a_failure() {
    let site = site_with_timeout(login(), 1, 2 * SECOND).await;
    let owner = site.spawn(right(1, OWNER).waiting());
    site.app.until_running(1).await;
    site.redis().freeze();
    let breaker_is_open = async || {
        let asked = tokio::time::timeout(SECOND, is_up(&site)).await;
        asked.is_ok_and(|is_up| !is_up)
    };
    wait_until_async("the breaker is open", breaker_is_open).await;
    site.app.release(1);
    assert_eq!(owner.await.unwrap().status, 200);

    site.redis().thaw();
    wait_until_async("Redis is back", async || is_up(&site).await).await;
    site.clock.advance(MINUTE);
    assert_eq!(site.failures(OWNER).await, 0);
}

#[tokio::test]
async fn deny_lets_no_guess_through_and_allow_every_one() {
    for (mode, status) in [(OnStoreError::Deny, 503), (OnStoreError::Allow, 401)] {
        let site = site(login().on_store_error(mode), 1).await;
        site.fail(1..=5, OWNER).await;
        kill(&site).await;
        for _ in 0..6 {
            assert_eq!(site.status(wrong(6, OWNER)).await, status);
        }
    }
}

#[tokio::test]
async fn a_revoked_cookie_stays_revoked() {
    let site = site(login(), 1).await;
    let stolen = cookie_of(&site.send(right(0, OWNER)).await);
    site.policy()
        .revoke_devices(&caller(0, OWNER))
        .await
        .unwrap();
    let fresh = cookie_of(&site.send(right(0, OWNER)).await);
    site.fail(1..=5, OWNER).await;
    kill(&site).await;

    assert_eq!(site.status(wrong(6, OWNER).cookie(&stolen)).await, 429);
    assert!(was_known(&site.send(right(0, OWNER).cookie(&fresh)).await));
}

#[tokio::test]
async fn a_stranger_who_passes_no_challenge_cannot_use_up_the_accounts_requests() {
    let reset = presets::password_reset(key::account("email"));
    let site = site(reset.verifier(App::new().verifier()), 1).await;
    kill(&site).await;
    assert_eq!(site.status(right(1, OWNER)).await, 200);
    for from in 2..8 {
        assert_eq!(site.status(right(from, OWNER)).await, 403, "from {from}");
    }
    let owner = right(1, OWNER).field("captcha", pass());
    assert_eq!(site.status(owner).await, 200);

    site.redis().restart();
    wait_until_async("Redis is back", async || is_up(&site).await).await;
    site.until_used("account", &caller(1, OWNER), 2).await;
    site.until_used("ip", &caller(2, OWNER), 1).await;
}
