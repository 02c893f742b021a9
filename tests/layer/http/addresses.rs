//! The client's address, from the peer or a trusted proxy to a counter.

use std::net::SocketAddr;

use axum::Router;
use axum::extract::connect_info::MockConnectInfo;
use serde::Deserialize;
use tower_weir::{ClientIp, Decision, Limiter, Peer, Rate, Rule, key};
use weir_tests::Logs;

use crate::http::call::get;
use crate::http::rig::{Rig, app, layer, per_ip, policy};

on_each_store!(
    an_ipv6_subscriber_is_one_client,
    a_request_with_no_peer_is_a_500_and_one_log_line,
);

#[derive(Deserialize)]
struct Cases {
    cases: Vec<Case>,
}

#[derive(Deserialize)]
struct Case {
    name: String,
    config: Config,
    peer: String,
    headers: Vec<(String, String)>,
    client: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Config {
    header: Option<String>,
    #[serde(default)]
    trusted_proxies: Vec<String>,
    trusted_hops: Option<usize>,
}

impl Config {
    fn client_ip(&self) -> ClientIp {
        let client_ip = match &self.header {
            Some(name) => ClientIp::header(name).unwrap(),
            None => ClientIp::peer(),
        };
        match self.trusted_hops {
            Some(hops) => client_ip.trusting_hops(hops).unwrap(),
            None => client_ip.trusting(&self.trusted_proxies).unwrap(),
        }
    }
}

/// One request an hour for each client, answered with their address.
fn whoami(client_ip: ClientIp) -> Router {
    let limiter = Limiter::builder().client_ip(client_ip).build().unwrap();
    let policy = policy([Rule::new("ip", key::ip(), Rate::per_hour(1))]).limiter(&limiter);
    Router::new()
        .fallback(async |decision: Decision| decision.client_ip().unwrap().to_string())
        .layer(layer(policy).expose_decision())
}

#[tokio::test]
async fn each_case_is_counted_against_its_client() {
    let Cases { cases } = serde_json::from_str(include_str!("../../cases/client-ip.json")).unwrap();
    assert!(cases.len() > 30);
    for case in cases {
        let app = whoami(case.config.client_ip().ipv6_prefix(128).unwrap());
        let call = (case.headers.iter()).fold(get("/").peer(&case.peer), |call, (name, value)| {
            call.header(name, value)
        });
        assert_eq!(call.send(&app).await.text(), case.client, "{}", case.name);
        let direct = get("/").peer(&case.client);
        assert_eq!(direct.status(&app).await, 429, "{}", case.name);
    }
}

async fn an_ipv6_subscriber_is_one_client(rig: &Rig) {
    let app = rig.app([per_ip(2)]);
    for (peer, status) in [
        ("2001:db8:0:1::1", 200),
        ("2001:db8:0:1::2", 200),
        ("2001:db8:0:1:ffff::3", 429),
        ("2001:db8:0:ff::1", 429),
        ("2001:db8:0:100::1", 200),
    ] {
        assert_eq!(get("/").peer(peer).status(&app).await, status, "{peer}");
    }
}

#[tokio::test]
async fn forged_headers_change_nothing_where_no_proxy_is_in_front() {
    let app = whoami(ClientIp::direct());
    for (forged, status) in [("192.0.2.1", 200), ("192.0.2.2", 429), ("192.0.2.3", 429)] {
        let call = get("/").peer("10.0.0.1").header("x-forwarded-for", forged);
        assert_eq!(call.header("x-real-ip", forged).status(&app).await, status);
    }
}

async fn a_request_with_no_peer_is_a_500_and_one_log_line(rig: &Rig) {
    let logs = Logs::capture();
    let app = rig.app([per_ip(1)]);
    assert_eq!(get("/").without_peer().statuses(&app).await, [500; 3]);
    let fix = "into_make_service_with_connect_info::<SocketAddr>()";
    assert_eq!((logs.count("ERROR"), logs.count(fix)), (1, 1));
}

#[tokio::test]
async fn only_what_needs_the_address_fails_without_it() {
    let everyone = || Rig::memory().policy([Rule::new("all", key::global(), Rate::per_hour(1))]);
    let call = get("/").without_peer();
    assert_eq!(call.statuses(&app(everyone())).await, [200, 429]);
    let denying = app(everyone().deny_networks(["192.0.2.0/24"]));
    assert_eq!(call.status(&denying).await, 500);
}

#[tokio::test]
async fn a_test_can_supply_the_peer() {
    let address = SocketAddr::from(([192, 0, 2, 9], 1));
    for app in [
        whoami(ClientIp::peer()).layer(MockConnectInfo(address)),
        whoami(ClientIp::peer()).layer(Peer::from(address)),
    ] {
        assert_eq!(get("/").without_peer().send(&app).await.text(), "192.0.2.9");
    }
}
