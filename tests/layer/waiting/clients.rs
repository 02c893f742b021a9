//! The layer for clients, around reqwest's and tonic's.

use std::error::Error;
use std::time::Duration;

use futures_util::FutureExt;
use tonic::Code;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Channel, Server};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_client::HealthClient;
use tower::{Layer, ServiceExt};
use tower_weir::{
    Caller, ClientRateLimitLayer, Policy, Rate, RateLimitLayer, Reason, Refusal, Rule, key,
};

use crate::waiting::client::assert_warns;
use crate::waiting::rig::{LONG, Rig, assert_waits, calls, ms};
use crate::waiting::upstream::{Upstream, refusal, reqwest};

on_each_store!(
    reqwest_waits_and_keeps_its_request_and_response,
    reqwest_holds_its_slot_and_pauses,
    tonic_waits_or_fails_with_resource_exhausted,
    tonic_pauses_for_the_servers_pushback,
);

async fn reqwest_waits_and_keeps_its_request_and_response(rig: &Rig) {
    let echo = axum::Router::new().fallback(async |body: String| ([("x-own", "1")], body));
    let server = weir_tests::http::serve(echo);
    let per_key = Rule::new("key", key::api_key(), Rate::new(2, ms(25)));
    let (policy, http) = (rig.policy([per_key]), reqwest());
    let client = layer(&policy, LONG).layer(http.clone());
    let url = format!("http://{}/path?query", server.addr());
    let request = || http.post(&url).bearer_auth("k").body("hi").build().unwrap();

    let mut dear = http::Request::<reqwest::Body>::try_from(request()).unwrap();
    dear.extensions_mut().insert(Caller::new().cost(2));
    let dear = reqwest::Request::try_from(dear).unwrap();
    client.clone().oneshot(dear).await.unwrap();
    let mut second = client.oneshot(request()).boxed();
    assert_waits(&policy, &mut second).await;
    rig.advance(26);

    let response = second.await.unwrap();
    assert_eq!(response.url().as_str(), url);
    assert_eq!(response.remote_addr(), Some(server.addr()));
    assert_eq!(response.content_length(), Some(2));
    assert_eq!(response.headers()["x-own"], "1");
    assert_eq!(response.text().await.unwrap(), "hi");
}

async fn reqwest_holds_its_slot_and_pauses(rig: &Rig) {
    let (upstream, http) = (Upstream::start(), reqwest());
    let policy = rig.policy([Rule::in_flight("slots", key::global(), 1)]);
    let client = layer(&policy, Duration::ZERO).layer(http.clone());
    let get = |query| {
        let request = http.get(upstream.url(query)).build().unwrap();
        client.clone().oneshot(request)
    };
    let unread = get("").await.unwrap();
    assert_eq!(refusal(get("").await).rule(), Some("slots"));
    unread.bytes().await.unwrap();
    let status = get("status=429&retry-after=9").await.unwrap().status();
    assert_eq!(status, 429);
    assert_eq!(refusal(get("").await).retry_after(), Some(ms(9_000)));
}

async fn tonic_waits_or_fails_with_resource_exhausted(rig: &Rig) {
    let (channel, policy) = (grpc_server(100), rig.policy([calls(1, 25)]));
    let mut hurried = HealthClient::new(layer(&policy, Duration::ZERO).layer(channel.clone()));
    hurried.check(check()).await.unwrap();
    let status = hurried.check(check()).await.unwrap_err();
    assert_eq!(status.code(), Code::ResourceExhausted);
    assert_eq!(own_refusal(&status).unwrap().rule(), Some("calls"));

    let mut patient = HealthClient::new(layer(&policy, LONG).layer(channel));
    let mut call = patient.check(check()).boxed();
    assert_waits(&policy, &mut call).await;
    rig.advance(26);
    call.await.unwrap();
}

async fn tonic_pauses_for_the_servers_pushback(rig: &Rig) {
    let policy = rig.policy([calls(100, 1_000)]);
    // Another client spends the quota, so that this one first hears of it in a refusal.
    let channel = grpc_server(1);
    let mut other = HealthClient::new(channel.clone());
    other.check(check()).await.unwrap();
    let mut client = HealthClient::new(layer(&policy, Duration::ZERO).layer(channel));
    let from_server = client.check(check()).await.unwrap_err();
    assert_eq!(from_server.code(), Code::ResourceExhausted);
    assert!(own_refusal(&from_server).is_none());

    let paused = client.check(check()).await.unwrap_err();
    let paused = own_refusal(&paused).unwrap();
    assert_eq!(paused.reason(), Reason::Blocked);
    assert_eq!(paused.retry_after(), Some(ms(60_000)));
}

#[tokio::test]
async fn a_rule_by_host_on_a_tonic_channel_fails_the_call_and_says_why() {
    let policy = Rig::memory().policy([Rule::new("host", key::host(), Rate::per_second(5))]);
    let mut client = HealthClient::new(layer(&policy, LONG).layer(grpc_server(100)));
    let status = client.check(check()).await.unwrap_err();
    let refusal = own_refusal(&status).unwrap();
    assert_eq!(refusal.reason(), Reason::Misconfigured);
    assert!(refusal.to_string().contains("tonic channel"), "{refusal}");
}

#[tokio::test]
async fn the_servers_layer_on_a_tonic_channel_says_so() {
    let policy = Rig::memory().policy([calls(5, 1_000)]);
    let mut client = HealthClient::new(RateLimitLayer::new(policy.clone()).layer(grpc_server(100)));
    client.check(check()).await.unwrap();
    assert_warns(&policy, "server-layer-on-client", "ClientRateLimitLayer");
}

fn layer(policy: &Policy, max_wait: Duration) -> ClientRateLimitLayer {
    ClientRateLimitLayer::new(policy.clone(), max_wait)
}

/// Starts a server that admits `limit` calls a minute, and returns a channel to it.
fn grpc_server(limit: u64) -> Channel {
    let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap();
    let url = format!("http://{}", incoming.local_addr().unwrap());
    let limit = RateLimitLayer::new(Rig::memory().policy([calls(limit, 60_000)])).grpc();
    let (_, health) = tonic_health::server::health_reporter();
    let server = Server::builder().layer(limit).add_service(health);
    tokio::spawn(server.serve_with_incoming(incoming));
    Channel::from_shared(url).unwrap().connect_lazy()
}

fn check() -> HealthCheckRequest {
    HealthCheckRequest::default()
}

fn own_refusal(status: &tonic::Status) -> Option<&Refusal> {
    status.source()?.downcast_ref()
}
