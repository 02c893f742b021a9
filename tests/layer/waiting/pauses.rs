//! Pausing for an upstream's `Retry-After`.

use std::time::Duration;

use tower::{Layer, ServiceExt};
use tower_weir::{Caller, ClientRateLimitLayer, Policy, Rate, Reason, Rule, key};

use crate::waiting::rig::{Rig, at_once, calls, ms, round_trip, start_waiting};
use crate::waiting::upstream::{Upstream, hyper, refusal, send_now};

on_each_store!(
    a_pause_holds_every_instance_until_it_ends,
    a_date_is_a_pause_too,
    a_pause_is_bounded,
    a_pause_holds_no_other_host_or_key,
    the_app_can_pause_and_never_shortens_a_pause,
);

async fn a_pause_holds_every_instance_until_it_ends(rig: &Rig) {
    let upstream = Upstream::start();
    let here = rig.policy([calls(100, 1_000)]);
    let elsewhere = rig.elsewhere([calls(100, 1_000)]).await;
    // The other instance has just seen that nothing is blocked.
    send_now(&elsewhere, upstream.get("")).await.unwrap();
    let refused = upstream.get("status=429&retry-after=7");
    send_now(&here, refused).await.unwrap();
    round_trip(&here).await;
    for policy in [&here, &elsewhere] {
        assert_eq!(pause(policy, &upstream).await, ms(7_000));
    }
    rig.advance(7_000);
    send_now(&elsewhere, upstream.get("")).await.unwrap();
    assert_eq!(upstream.arrivals().len(), 3);
}

async fn a_date_is_a_pause_too(rig: &Rig) {
    let (upstream, policy) = (Upstream::start(), rig.policy([calls(100, 1_000)]));
    let query = "status=503&date=Sun,+06+Nov+1994+08:49:00+GMT\
        &retry-after=Sun,+06+Nov+1994+08:49:37+GMT";
    send_now(&policy, upstream.get(query)).await.unwrap();
    assert_eq!(pause(&policy, &upstream).await, ms(37_000));
}

async fn a_pause_is_bounded(rig: &Rig) {
    let policy = rig.policy([calls(100, 1_000)]);
    let layer = || ClientRateLimitLayer::new(policy.clone(), Duration::ZERO);
    let absurd = async |layer: ClientRateLimitLayer| {
        let upstream = Upstream::start();
        let request = upstream.get("status=429&retry-after=99999999999999999999999");
        layer.layer(hyper()).oneshot(request).await.unwrap();
        upstream
    };
    let (default, short) = (
        absurd(layer()).await,
        absurd(layer().max_pause(ms(50))).await,
    );
    let longest = absurd(layer().max_pause(Duration::MAX)).await;
    let never = absurd(layer().max_pause(Duration::ZERO)).await;
    assert_eq!(pause(&policy, &default).await, ms(300_000));
    assert_eq!(pause(&policy, &short).await, ms(50));
    assert_eq!(pause(&policy, &longest).await, ms(400 * 86_400_000));
    send_now(&policy, never.get("")).await.unwrap();
}

async fn a_pause_holds_no_other_host_or_key(rig: &Rig) {
    let (one, other) = (Upstream::start(), Upstream::start());
    let per_key = Rule::new("key", key::api_key(), Rate::per_second(100));
    let policy = rig.policy([per_key, calls(100, 1_000)]);
    let send = |upstream: &Upstream, key: &str, query| {
        let mut request = upstream.get(query);
        request
            .headers_mut()
            .insert("x-api-key", key.parse().unwrap());
        send_now(&policy, request)
    };
    send(&one, "a", "status=429&retry-after=7").await.unwrap();
    assert_eq!(refusal(send(&one, "a", "").await).reason(), Reason::Blocked);
    send(&one, "b", "").await.unwrap();
    send(&other, "a", "").await.unwrap();
}

async fn the_app_can_pause_and_never_shortens_a_pause(rig: &Rig) {
    let (upstream, policy) = (Upstream::start(), rig.policy([calls(100, 1_000)]));
    let caller = Caller::new();
    for millis in [40, 10, 0] {
        policy.pause(&caller, ms(millis)).await.unwrap();
    }
    let refused = at_once(&policy, &caller).await.unwrap_err();
    assert_eq!(refused.retry_after(), Some(ms(40)));
    assert_eq!(pause(&policy, &upstream).await, ms(40));
    policy.check(&caller).await.unwrap();

    let waiting = start_waiting(&policy, Caller::new()).await;
    rig.advance(40);
    waiting.await.unwrap();
    assert!(policy.pause(&caller, Duration::MAX).await.is_err());
    assert!(policy.pause(&caller.user(7), ms(1)).await.is_err());
}

/// Returns how long calls to `upstream` are paused.
async fn pause(policy: &Policy, upstream: &Upstream) -> Duration {
    let refused = refusal(send_now(policy, upstream.get("")).await);
    assert_eq!(refused.reason(), Reason::Blocked);
    refused.retry_after().unwrap()
}
