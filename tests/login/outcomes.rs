//! What each way of ending an attempt counts as.

use std::io;
use std::sync::Arc;

use axum::Router;
use axum::error_handling::HandleError;
use axum::extract::Request;
use axum::response::{Redirect, Response};
use axum::routing::post;
use http::header::SET_COOKIE;
use http::{Method, StatusCode};
use tower::{Layer, service_fn};
use tower_http::cors::CorsLayer;
use tower_weir::{MemoryStore, Outcome, Policy, Rate, RateLimitLayer, Rule, key};
use weir_tests::Logs;

use crate::app::App;
use crate::attempt::{Attempt, OWNER, caller, cookie_of, right, wrong};
use crate::site::{DAY, On, Site, limiter, login, login_counting_addresses, login_declaring};

on_both_stores![
    only_a_declared_status_is_a_success,
    a_grpc_error_outranks_a_declared_200,
    a_grpc_ok_is_a_success_only_if_the_handler_says_so,
    a_200_for_a_wrong_password_allows_20_guesses_a_day_and_earns_no_cookie,
    a_500_for_a_wrong_password_allows_20_guesses_a_day,
    a_503_costs_the_owner_nothing,
    a_500_is_a_failure_of_a_known_device,
    a_response_is_left_alone_once_a_success_is_declared,
    a_method_that_the_router_refuses_is_no_guess,
    a_stated_outcome_outranks_a_declared_one_and_that_the_status,
    a_page_that_is_fetched_without_credentials_is_no_attempt,
    a_page_that_is_fetched_with_credentials_is_an_attempt,
    a_shadow_rule_by_account_spares_no_fetch_the_rule_by_address,
    a_preflight_is_no_attempt,
    a_method_that_no_rule_guards_earns_no_cookie,
    an_inner_limiters_refusal_is_no_attempt,
    an_inner_error_is_a_failure_of_the_account,
    a_panic_is_a_failure,
];

/// What an attempt has counted as.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Counted {
    Success,
    Nothing,
    Failure,
    /// A failure of the account, but not of the address.
    AccountFailure,
}

/// Opens a site that takes a response with this status for a success.
async fn declaring(on: On, success: StatusCode) -> Site {
    let policy = login_counting_addresses().outcome_for(success, Outcome::Success);
    Site::open(on, policy).await
}

/// Sends the attempt to a fresh account that has failed once, and tells what it counted as.
async fn counted(site: &Site, shape: impl Fn(Attempt) -> Attempt) -> Counted {
    let from = site.app.reached() as u32;
    let account = format!("account-{from}");
    let attempt = || wrong(from, &account).uri(&format!("/login?email={account}"));
    // A success clears only the failures of its own route, of which the method is a part.
    let method = http::Request::<String>::from(shape(attempt()))
        .method()
        .clone();
    assert_eq!(site.status(attempt().method(method)).await, 401);
    let reply = site.send(shape(attempt()));
    let has_cookie = reply.await.header("set-cookie").is_some();
    let by_address = site.used("ip-failures", &caller(from, &account)).await;
    match (site.failures(&account).await, by_address, has_cookie) {
        (0, 1, true) => Counted::Success,
        (1, 1, false) => Counted::Nothing,
        (2, 2, false) => Counted::Failure,
        (2, 1, false) => Counted::AccountFailure,
        other => panic!("{other:?} is no outcome"),
    }
}

async fn only_a_declared_status_is_a_success(on: On) {
    let site = declaring(on, StatusCode::OK).await;
    for (statuses, expected) in [
        (&[200][..], Counted::Success),
        (&[201, 204, 302, 303, 304], Counted::Failure),
        (&[400, 401, 403, 404, 422], Counted::Failure),
        (&[500, 501, 502, 504], Counted::AccountFailure),
        (&[405, 429, 503], Counted::Nothing),
    ] {
        for &status in statuses {
            let found = counted(&site, |attempt| attempt.answered(status)).await;
            assert_eq!(found, expected, "{status}");
        }
    }
}

async fn a_grpc_error_outranks_a_declared_200(on: On) {
    let site = declaring(on, StatusCode::OK).await;
    for (codes, expected) in [
        (&[0][..], Counted::Success),
        (&[1, 3, 5, 6, 7, 9, 10, 11, 16], Counted::Failure),
        (&[2, 4, 13, 15], Counted::AccountFailure),
        (&[8, 12, 14], Counted::Nothing),
    ] {
        for &code in codes {
            let found = counted(&site, |attempt| attempt.answered_by_grpc(code)).await;
            assert_eq!(found, expected, "{code}");
        }
    }
}

async fn a_grpc_ok_is_a_success_only_if_the_handler_says_so(on: On) {
    let site = Site::open(on, login_counting_addresses()).await;
    let ok = |attempt: Attempt| attempt.answered_by_grpc(0);
    assert_eq!(counted(&site, ok).await, Counted::Failure);
    let stated = counted(&site, |attempt| ok(attempt).stating("success")).await;
    assert_eq!(stated, Counted::Success);
}

/// Offers 1,000 guesses in a day, which the handler answers with `status`. Returns how many it
/// checked, and how many earned a cookie.
async fn guess_for_a_day(site: Site, status: u16) -> (usize, usize) {
    let (site, mut cookies) = (site.without_sockets(), 0);
    for from in 0..1_000 {
        let reply = site.send(wrong(from, OWNER).answered(status)).await;
        cookies += usize::from(reply.header("set-cookie").is_some());
        site.clock.advance(DAY / 1_000);
    }
    (site.app.reached(), cookies)
}

async fn a_200_for_a_wrong_password_allows_20_guesses_a_day_and_earns_no_cookie(on: On) {
    for policy in [login(), login_declaring(303)] {
        let site = Site::open(on, policy).await;
        assert_eq!(guess_for_a_day(site, 200).await, (20, 0));
    }
}

async fn a_500_for_a_wrong_password_allows_20_guesses_a_day(on: On) {
    let site = Site::open(on, login()).await;
    assert_eq!(guess_for_a_day(site, 500).await, (20, 0));
}

async fn a_503_costs_the_owner_nothing(on: On) {
    let site = Site::open(on, login()).await;
    for _ in 0..25 {
        assert_eq!(site.status(right(1, OWNER).answered(503)).await, 503);
    }
    assert_eq!(site.failures(OWNER).await, 0);
    assert_eq!(site.status(right(1, OWNER)).await, 200);
}

async fn a_500_is_a_failure_of_a_known_device(on: On) {
    let site = Site::open(on, login()).await;
    let device = cookie_of(&site.send(right(0, OWNER)).await);
    for from in 1..=30 {
        site.send(wrong(from, OWNER).cookie(&device).answered(500))
            .await;
    }
    assert_eq!(site.app.reached(), 1 + 10 + 5);
}

#[tokio::test]
async fn the_first_login_fails_and_says_why_if_nothing_tells_a_success() {
    let logs = Logs::capture();
    let router = |_: &Arc<App>, policy: &Policy| {
        let sign_in = post(async || ([(SET_COOKIE, "session=1")], Redirect::to("/account")));
        let router = Router::new().route("/login", sign_in);
        router.layer(RateLimitLayer::new(policy.clone()))
    };
    let site = Site::empty(On::Memory).start(login(), router).await;
    for _ in 0..2 {
        let reply = site.send(right(1, OWNER)).await;
        assert_eq!(reply.status, 500);
        assert_eq!(reply.header("set-cookie"), None);
        assert_eq!(reply.header("location"), None);
        assert_eq!(reply.text().contains("Outcome"), cfg!(debug_assertions));
    }
    assert_eq!(logs.count("fault=\"no-outcome\""), 1, "{}", logs.text());
    assert!(logs.contains("Outcome::Success"), "{}", logs.text());
}

async fn a_response_is_left_alone_once_a_success_is_declared(on: On) {
    let site = Site::open(on, login_declaring(303)).await;
    assert_eq!(site.status(wrong(1, OWNER).answered(200)).await, 200);
    assert_eq!(site.failures(OWNER).await, 1);
}

#[tokio::test]
async fn a_redirect_that_the_file_declares_is_a_success() {
    let file = r#"
        [[policy]]
        name = "login"
        routes = ["POST /login"]
        preset = "adaptive-login"
        account = "email"
        outcomes = { success = [303] }
    "#;
    let site = Site::from_file(file, App::unguarded).await;
    let mut statuses = Vec::new();
    for _ in 0..10 {
        statuses.push(site.status(right(1, OWNER).answered(303)).await);
    }
    assert_eq!(statuses, [303; 10]);
    assert_eq!(site.failures(OWNER).await, 0);
}

/// Otherwise an image tag for `/login?email=victim` would have every visitor guess at the account.
async fn a_method_that_the_router_refuses_is_no_guess(on: On) {
    let router = |_: &Arc<App>, policy: &Policy| {
        let only_post = post(async || StatusCode::UNAUTHORIZED);
        Router::new().route(
            "/login",
            only_post.layer(RateLimitLayer::new(policy.clone())),
        )
    };
    let site = Site::empty(on).start(login(), router).await;
    let fetch = wrong(1, OWNER).method(Method::GET);
    let reply = site.send(fetch.uri(&format!("/login?email={OWNER}"))).await;
    assert_eq!(reply.status, 405);
    assert_eq!(site.failures(OWNER).await, 0);
    assert_eq!(site.send(wrong(1, OWNER)).await.status, 401);
    assert_eq!(site.failures(OWNER).await, 1);
}

async fn a_stated_outcome_outranks_a_declared_one_and_that_the_status(on: On) {
    let policy = login_counting_addresses()
        .outcome_for(StatusCode::SEE_OTHER, Outcome::Success)
        .outcome_for(StatusCode::SERVICE_UNAVAILABLE, Outcome::Failure)
        .outcome_for(StatusCode::BAD_GATEWAY, Outcome::Ignored);
    let site = Site::open(on, policy).await;
    for (status, stated, expected) in [
        (303, None, Counted::Success),
        (200, None, Counted::Failure),
        (503, None, Counted::Failure),
        (502, None, Counted::Nothing),
        (303, Some("failure"), Counted::Failure),
        (200, Some("success"), Counted::Success),
        (302, Some("success"), Counted::Success),
        (500, Some("failure"), Counted::Failure),
        (401, Some("ignored"), Counted::Nothing),
    ] {
        let shape = |attempt: Attempt| {
            (stated.into_iter()).fold(attempt.answered(status), Attempt::stating)
        };
        assert_eq!(counted(&site, shape).await, expected, "{status} {stated:?}");
    }
}

async fn a_page_that_is_fetched_without_credentials_is_no_attempt(on: On) {
    for policy in [login(), login_declaring(200)] {
        let site = Site::open(on, policy).await;
        site.fail([1], OWNER).await;
        for method in [Method::GET, Method::HEAD, Method::OPTIONS] {
            for status in [200, 303, 500] {
                let fetch = wrong(1, "").method(method.clone()).answered(status);
                let reply = site.send(fetch.with_body("")).await;
                assert_eq!(reply.status, status, "{method}");
                assert_eq!(reply.header("set-cookie"), None, "{method} {status}");
            }
        }
        assert_eq!(site.failures(OWNER).await, 1);
        assert_eq!(site.used("ip-accounts", &caller(1, OWNER)).await, 1);
    }
}

/// Otherwise a handler that takes any method would check guesses that nobody counts.
async fn a_page_that_is_fetched_with_credentials_is_an_attempt(on: On) {
    let site = declaring(on, StatusCode::SEE_OTHER).await;
    for method in [Method::GET, Method::HEAD, Method::OPTIONS] {
        let fetch = |attempt: Attempt, status| attempt.method(method.clone()).answered(status);
        for (status, expected) in [
            (200, Counted::Failure),
            (401, Counted::Failure),
            (500, Counted::AccountFailure),
        ] {
            let found = counted(&site, |attempt| fetch(attempt, status)).await;
            assert_eq!(found, expected, "{method} {status}");
        }
        let stated = counted(&site, |attempt| fetch(attempt, 200).stating("success")).await;
        assert_eq!(stated, Counted::Success, "{method}");
    }
}

/// A body of no declared length is not read for a shadow rule, so these fetches seem to name no account.
async fn a_shadow_rule_by_account_spares_no_fetch_the_rule_by_address(on: On) {
    let failures = |name, key| Rule::new(name, key, Rate::per_day(3)).count_failures();
    let policy = Policy::builder("login")
        .rule(failures("ip", key::ip()))
        .rule(failures("trial", key::account("email")).shadow());
    let site = Site::open(on, policy).await.without_sockets();
    for status in [401, 401, 401, 429] {
        let guess = wrong(1, OWNER).method(Method::GET).answered(401);
        assert_eq!(site.status(guess).await, status);
    }
}

async fn a_preflight_is_no_attempt(on: On) {
    let router = |app: &Arc<App>, policy: &Policy| {
        let with_cors = app.unguarded().layer(CorsLayer::permissive());
        with_cors.layer(RateLimitLayer::new(policy.clone()))
    };
    for policy in [login(), login_declaring(200), login().exempt_preflight()] {
        let site = Site::empty(on).start(policy, router).await;
        site.fail([1, 1], OWNER).await;
        let preflight = wrong(1, "")
            .method(Method::OPTIONS)
            .header("origin", "https://app.example.com")
            .header("access-control-request-method", "POST");
        // A browser's preflight has the query of the request that it asks about.
        for uri in ["/login".to_owned(), format!("/login?email={OWNER}")] {
            let reply = site.send(preflight.clone().uri(&uri).with_body("")).await;
            assert_eq!(reply.status, 200, "{uri}");
            assert_eq!(reply.header("set-cookie"), None, "{uri}");
            assert_eq!(site.failures(OWNER).await, 2, "{uri}");
        }
    }
}

async fn a_method_that_no_rule_guards_earns_no_cookie(on: On) {
    let account = key::account("email");
    let guesses = Rule::new("guesses", account.clone(), Rate::per_hour(5)).count_failures();
    let policy = (Policy::builder("login").rule(guesses.methods([Method::POST])))
        .known_devices(tower_weir::KnownDevices::new(account));
    let site = Site::open(on, policy).await;

    let reply = site
        .send(wrong(1, OWNER).method(Method::PUT).answered(200))
        .await;
    assert_eq!(
        (reply.status.as_u16(), reply.header("set-cookie")),
        (200, None)
    );
    let too_large = wrong(1, OWNER)
        .method(Method::PUT)
        .with_body(&" ".repeat(70_000));
    assert_eq!(site.status(too_large).await, 401, "its body is left alone");
    assert!(
        site.send(right(1, OWNER))
            .await
            .header("set-cookie")
            .is_some()
    );
}

async fn an_inner_limiters_refusal_is_no_attempt(on: On) {
    let limiter = limiter(MemoryStore::new()).build().unwrap();
    let inner = limiter.policy("inner").deny_networks(["10.0.0.1"]);
    let inner = inner.build().unwrap();
    let router = |app: &Arc<App>, policy: &Policy| {
        app.router(&inner)
            .layer(RateLimitLayer::new(policy.clone()))
    };
    let site = Site::empty(on).start(login(), router).await;
    for _ in 0..6 {
        assert_eq!(site.status(wrong(1, OWNER)).await, 403);
    }
    assert_eq!(site.failures(OWNER).await, 0);
}

async fn an_inner_error_is_a_failure_of_the_account(on: On) {
    let router = |_: &Arc<App>, policy: &Policy| {
        let broken = service_fn(async |_: Request| Err::<Response, _>(io::Error::other("broken")));
        let guarded = RateLimitLayer::new(policy.clone()).layer(broken);
        let handled = HandleError::new(guarded, async |_: io::Error| StatusCode::BAD_GATEWAY);
        Router::new().route_service("/login", handled)
    };
    let site = Site::empty(on).start(login(), router).await;
    for _ in 0..3 {
        assert_eq!(site.status(right(1, OWNER)).await, 502);
    }
    site.until_refused_for(right(1, OWNER), 10).await;
    assert_eq!(site.used("ip-accounts", &caller(1, OWNER)).await, 0);
}

async fn a_panic_is_a_failure(on: On) {
    let site = Site::open(on, login()).await;
    for _ in 0..3 {
        let request = http::Request::from(right(1, OWNER).header("x-panic", ""));
        let mut connection = site.client().connect().await;
        assert!(connection.try_send(request).await.is_err());
    }
    site.until_refused_for(right(1, OWNER), 10).await;
}
