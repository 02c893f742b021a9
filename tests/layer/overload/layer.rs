//! The rule in the real layer, under axum.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::routing::get;
use futures_util::stream;
use parking_lot::Mutex;
use tokio::join;
use tokio::time::{Instant, advance, sleep, timeout};
use tower::ServiceExt;
use tower_weir::{
    Caller, EventKind, Identifier, Identity, Limiter, ManualClock, MemoryStore, Outcome, Policy,
    Rate, RateLimitLayer, Reason, Rule, Tier, key, presets,
};
use weir_tests::call::{self, retry_after};
use weir_tests::rig::{SECOND, policy_of, used};

use crate::overload::rig::{WORK, backend, count, from, in_time, layer, load, overload};

/// Tower's own limits wait in `poll_ready`, which axum's router never asks.
#[tokio::test(start_paused = true)]
async fn the_excess_gets_a_503_under_axum_and_the_rest_is_answered_in_time() {
    let app = backend().layer(layer([overload()]));
    let replies = load(&app, 800, 6, from).await;
    assert!(in_time(&replies[3 * 800..]) > 3 * 180);

    let shed: Vec<_> = replies.iter().filter(|it| it.0.status != 200).collect();
    for (reply, waited) in &shed {
        assert_eq!(
            (reply.status.as_u16(), &reply.json()["error"]),
            (503, &"overloaded".into())
        );
        assert!(*waited < SECOND + WORK);
    }
    let waits: BTreeSet<_> = shed.iter().map(|it| retry_after(&it.0).unwrap()).collect();
    assert_eq!(Vec::from_iter(waits), [1, 2, 3, 4, 5]);
}

#[tokio::test(start_paused = true)]
async fn light_callers_a_high_tier_and_health_checks_are_spared() {
    let app = backend().layer(layer([overload().priority(["pro"])]));
    let (heavy, light, health) = join!(
        load(&app, 800, 5, |_| from(0)),
        load(&app, 50, 5, |number| from(1 + number % 25)),
        load(&app, 100, 5, |_| call::get("/health").peer("11.0.0.0")),
    );
    assert!(count(&heavy, 503) > 2_500);
    assert_eq!((count(&light, 200), count(&health, 200)), (250, 500));

    let (low, high) = join!(
        load(&app, 800, 5, from),
        load(&app, 80, 5, |_| from(9_999).with(Tier::new("PRO"))),
    );
    assert!(count(&low, 503) > 2_500);
    assert_eq!(count(&high, 200), 400);
}

/// Each handler takes 5 ms of the runtime's one thread, so only one is ever in flight.
fn computing() -> axum::Router {
    let compute = get(async || {
        // This moves the clock without letting another task run.
        let _ = futures_util::poll!(Box::pin(advance(Duration::from_millis(5))));
    });
    axum::Router::new().route("/work", compute)
}

#[test]
fn a_backlog_of_tasks_from_other_threads_is_shed_too() {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    let runtime = builder.enable_time().start_paused(true).build().unwrap();
    let app = computing().layer(layer([overload()]));
    let spawn = |client| {
        let app = app.clone();
        runtime.spawn(async move { from(client).status(&app).await })
    };
    let replies: Vec<_> = (0..3_000).map(spawn).collect();
    let statuses = runtime
        .block_on(futures_util::future::try_join_all(replies))
        .unwrap();
    assert!(statuses.iter().filter(|it| **it == 503).count() > 2_000);
}

#[tokio::test(start_paused = true)]
async fn handlers_that_only_compute_are_shed_too() {
    let app = computing();
    let unguarded = load(&app, 600, 5, from).await;
    assert_eq!(in_time(&unguarded[3 * 600..]), 0);
    let guarded = load(&app.layer(layer([overload()])), 600, 5, from).await;
    assert!(
        in_time(&guarded[3 * 600..]) > 2 * 180,
        "{}",
        in_time(&guarded[3 * 600..])
    );
}

#[tokio::test(start_paused = true)]
async fn health_checks_are_spared_while_handlers_compute() {
    let app = computing().route("/health", get(async || ()));
    let app = app.layer(layer([overload().priority(["pro"])]));
    let (work, health) = join!(
        load(&app, 600, 5, |number| from(number).with(Tier::new("pro"))),
        load(&app, 10, 5, |_| call::get("/health").peer("11.9.9.9")),
    );
    assert!(count(&work, 503) > 1_000);
    assert_eq!(count(&health, 200), 50);
}

#[tokio::test(start_paused = true)]
async fn a_grpc_time_out_counts_as_a_504_does() {
    let mut shed = Vec::new();
    for (status, header) in [(504, "x-other"), (200, "grpc-status")] {
        let stalls_at = Instant::now() + 2 * SECOND;
        let work = get(async move || {
            let is_stalled = Instant::now() >= stalls_at;
            sleep(if is_stalled { 10 * WORK } else { WORK }).await;
            let status = http::StatusCode::from_u16(status).unwrap();
            let failure = is_stalled.then_some((status, [(header, "4")]));
            failure.map_or(Ok(()), Err)
        });
        let app = axum::Router::new().route("/work", work);
        let replies = load(&app.layer(layer([overload()])), 800, 8, from).await;
        shed.push(count(&replies, 503));
    }
    assert!(shed.iter().all(|&count| count > 2_000), "{shed:?}");
}

#[tokio::test(start_paused = true)]
async fn open_streams_hold_no_slots() {
    let endless = get(async || {
        sleep(WORK).await;
        Body::from_stream(stream::pending::<Result<String, Infallible>>())
    });
    let app = backend()
        .route("/stream", endless)
        .layer(layer([overload()]));
    let open_streams = async {
        let mut streams = Vec::new();
        for _ in 0..100 {
            let request = call::get("/stream").request();
            streams.push(app.clone().oneshot(request).await.unwrap());
        }
        streams
    };
    let (streams, replies) = join!(open_streams, load(&app, 800, 6, from));
    assert!(streams.iter().filter(|it| it.status() == 200).count() > 20);
    assert!(in_time(&replies[3 * 800..]) > 3 * 160);
}

#[tokio::test(start_paused = true)]
async fn uploads_that_never_end_shed_nobody() {
    let app = backend().layer(layer([overload()]));
    let stall = async {
        for _ in 0..2_000 {
            let body = Body::from_stream(stream::pending::<Result<String, Infallible>>());
            let request = call::post("/work").request().map(|_| body);
            tokio::spawn(timeout(2 * SECOND, app.clone().oneshot(request)));
            sleep(Duration::from_millis(3)).await;
        }
    };
    let posts = load(&app, 50, 8, |_| call::post("/work").peer("11.0.0.1"));
    let ((), posts, gets) = join!(stall, posts, load(&app, 50, 8, from));
    assert_eq!((in_time(&posts), in_time(&gets)), (400, 400));
}

#[tokio::test(start_paused = true)]
async fn a_shed_request_is_charged_to_no_quota_of_any_policy() {
    let anonymous = Identifier::new(|_| async { Ok::<_, Infallible>(None::<Identity>) });
    let store = MemoryStore::new().clock(&ManualClock::new());
    let limiter = Limiter::builder()
        .store(store)
        .identify(anonymous)
        .build()
        .unwrap();
    let rate = |name| Rule::new(name, key::ip(), Rate::per_hour(100_000));
    let policies = limiter
        .policies()
        .everywhere(policy_of(
            "earlier",
            [rate("rate"), rate("meter").meter("rows").cost(1)],
        ))
        .everywhere(policy_of("plain", [rate("rate")]))
        .everywhere(policy_of("refunds-4xx", [rate("rate").refund_on(400..500)]))
        .everywhere(policy_of("refunds-5xx", [rate("rate").refund_on(500..600)]))
        // Its rate by address is charged before the identifier runs, and so before the request is shed.
        .everywhere(presets::overload().rule(rate("rate")))
        .everywhere(policy_of("later", [rate("rate")]))
        .build()
        .unwrap();
    let app = backend().layer(RateLimitLayer::by_route(policies.clone()));
    let replies = load(&app, 600, 3, |_| from(0)).await;
    assert!(count(&replies, 503) > 500);
    let caller = Caller::new().ip([11, 0, 0, 0]);
    for policy in policies.iter() {
        let used = used(&policy, &caller, "rate").await as usize;
        assert_eq!(used, count(&replies, 200), "{}", policy.name());
    }
    let reserved = used(&policies.get("earlier").unwrap(), &caller, "meter").await as usize;
    assert!(reserved <= count(&replies, 200));
}

#[tokio::test(start_paused = true)]
async fn a_rule_that_one_policy_of_a_set_gains_later_sheds_without_a_charge() {
    let store = MemoryStore::new().clock(&ManualClock::new());
    let limiter = Limiter::builder().store(store).build().unwrap();
    let rate = || Rule::new("rate", key::ip(), Rate::per_hour(100_000));
    let policies = limiter.policies().everywhere(policy_of("first", [rate()]));
    let policies = policies.everywhere(policy_of("second", [rate()]));
    let policies = policies.build().unwrap();
    let [first, second] = ["first", "second"].map(|name| policies.get(name).unwrap());
    second.replace(policy_of("second", [overload()])).unwrap();

    let app = backend().layer(RateLimitLayer::by_route(policies));
    let replies = load(&app, 600, 3, |_| from(0)).await;
    assert!(count(&replies, 503) > 500);
    let used = used(&first, &Caller::new().ip([11, 0, 0, 0]), "rate").await;
    assert_eq!(used as usize, count(&replies, 200));
}

#[tokio::test(start_paused = true)]
async fn a_shed_request_is_no_failed_login() {
    let limiter = Limiter::builder().build().unwrap();
    let guesses = Rule::new("guesses", key::ip(), Rate::per_hour(5)).count_failures();
    let login = policy_of("login", [guesses]).outcome_for(http::StatusCode::OK, Outcome::Success);
    let policies = limiter
        .policies()
        .everywhere(login)
        .everywhere(presets::overload());
    let policies = policies.build().unwrap();
    let app = backend().layer(RateLimitLayer::by_route(policies.clone()));
    let replies = load(&app, 600, 3, |number| from(number % 600)).await;
    assert!(count(&replies, 503) > 500);
    for client in 0..=255 {
        let caller = Caller::new().ip([11, 0, 0, client]);
        assert_eq!(
            used(&policies.get("login").unwrap(), &caller, "guesses").await,
            0
        );
    }
}

#[tokio::test(start_paused = true)]
async fn invented_keys_gain_no_more_than_the_rule_by_address_allows() {
    let by_key = Rule::overload("overload", key::api_key());
    let app = backend().layer(layer([
        by_key,
        Rule::new("ip", key::ip(), Rate::per_hour(400)),
    ]));
    let with_key = |client, key: u32| from(client).header("x-api-key", key.to_string());
    let (inventor, others) = join!(
        load(&app, 1_000, 6, |number| with_key(0, 100 + number)),
        load(&app, 100, 6, |number| with_key(
            1 + number % 50,
            number % 50
        )),
    );
    assert!((400..=401).contains(&count(&inventor, 200)));
    assert_eq!(in_time(&others[400..]), 200);
}

#[tokio::test(start_paused = true)]
async fn shedding_is_reported_and_a_shadow_only_reports() {
    for is_shadow in [false, true] {
        let events = Arc::new(Mutex::new(Vec::new()));
        let heard = Arc::clone(&events);
        let limiter = Limiter::builder().on_event(move |event| heard.lock().push(event.clone()));
        let limiter = limiter.build().unwrap();
        limiter.stop_background_work();
        let rule = if is_shadow {
            overload().shadow()
        } else {
            overload()
        };
        let policy = limiter.policy("test").rule(rule).build().unwrap();
        let replies = load(
            &backend().layer(RateLimitLayer::new(policy)),
            800,
            4,
            |_| from(0),
        )
        .await;

        limiter.flush_events();
        let events = events.lock();
        assert!(events.iter().all(|it| it.rule() == Some("overload")));
        let total = |kind, reason| {
            let wanted = events
                .iter()
                .filter(|it| (it.kind(), it.reason()) == (kind, reason));
            wanted.map(|it| it.count() as usize).sum::<usize>()
        };
        let shed = total(EventKind::Refusal, Some(Reason::Overloaded));
        let would_shed = total(EventKind::ShadowRefusal, None);
        assert_eq!(
            (shed, total(EventKind::OverloadStart, None)),
            (count(&replies, 503), 1)
        );
        let (excess, none) = if is_shadow {
            (would_shed, shed)
        } else {
            (shed, would_shed)
        };
        assert!(
            (2_000..2_500).contains(&excess) && none == 0,
            "{excess}, {none}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_reload_keeps_the_limit_and_starts_no_second_overload() {
    let starts = Arc::new(Mutex::new(0));
    let heard = Arc::clone(&starts);
    let limiter = Limiter::builder().on_event(move |event| {
        if event.kind() == EventKind::OverloadStart {
            *heard.lock() += event.count();
        }
    });
    let limiter = limiter.build().unwrap();
    limiter.stop_background_work();
    let builder = policy_of("test", [overload()]).limiter(&limiter);
    let policy: Policy = builder.clone().build().unwrap();
    let app = backend().layer(RateLimitLayer::new(policy.clone()));
    let reload = async {
        sleep(4 * SECOND).await;
        policy.replace(builder).unwrap();
    };
    let (replies, ()) = join!(load(&app, 800, 6, from), reload);
    assert!(in_time(&replies[4 * 800..5 * 800]) > 170);
    limiter.flush_events();
    assert_eq!(*starts.lock(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_job_outside_http_is_shed_as_a_request_is() {
    let policy = policy_of("jobs", [overload()]).limiter(&Limiter::builder().build().unwrap());
    let (policy, inner) = (policy.build().unwrap(), backend());
    let job = get(async move || {
        let reservation = policy.reserve(&Caller::new().ip([11, 0, 0, 1])).await?;
        from(0).send(&inner).await;
        reservation.settle().await;
        Ok::<_, tower_weir::Refusal>(())
    });
    let replies = load(&axum::Router::new().route("/work", job), 800, 5, from).await;
    assert!(in_time(&replies[3 * 800..]) > 2 * 180);
}
