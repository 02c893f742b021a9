//! A proxy that the set-up does not know of would make all its clients count as one.

use std::time::Duration;

use axum::Router;
use tower_weir::{Caller, ClientIp, Config, Limiter, Peer, Rate, RateLimitLayer, Rule, key};
use weir_tests::Logs;

use crate::http::call::{Call, get};
use crate::http::rig::{Rig, app, app_of, ok, per_ip, policy};

on_each_store!(
    a_forwarding_header_from_a_likely_proxy_is_a_500_that_names_both_fixes,
    a_failed_request_costs_nobody_anything,
    a_policy_that_needs_no_address_serves_the_request,
    a_header_escapes_neither_a_denial_nor_a_block,
    an_exempt_proxy_does_not_exempt_its_clients,
);

const PROXY: &str = "10.0.0.1";

fn forwarded_by(peer: &str) -> Call {
    get("/").peer(peer).header("x-forwarded-for", "192.0.2.1")
}

fn app_with(client_ip: ClientIp) -> Router {
    let limiter = Limiter::builder().client_ip(client_ip).build().unwrap();
    app(policy([per_ip(1)]).limiter(&limiter))
}

fn per_user() -> Rule {
    Rule::new("user", key::user(), Rate::per_minute(2))
}

async fn a_forwarding_header_from_a_likely_proxy_is_a_500_that_names_both_fixes(rig: &Rig) {
    let logs = Logs::capture();
    let app = rig.app([per_ip(100)]);
    let peers = "10.0.0.1 127.0.0.1 172.17.0.1 192.168.1.1 100.64.0.1 169.254.1.1 ::1 fd00::1 \
        fe80::1 ::ffff:10.0.0.1 104.16.0.1 162.159.255.255 2606:4700::1 2a06:98c0:3600::103";
    let headers = "x-forwarded-for forwarded x-real-ip cf-connecting-ip true-client-ip \
        fly-client-ip fastly-client-ip cloudfront-viewer-address x-envoy-external-address \
        x-azure-clientip x-client-ip do-connecting-ip";
    for peer in peers.split(' ') {
        for header in headers.split(' ') {
            let call = get("/").peer(peer).header(header, "192.0.2.1");
            assert_eq!(call.status(&app).await, 500, "{header} from {peer}");
        }
    }
    assert_eq!(logs.count("ERROR"), 1, "{}", logs.text());
    for words in [
        "untrusted-proxy",
        r#".trusting(["10.0.0.1"])"#,
        r#"trusted_proxies = ["10.0.0.1"]"#,
        "ClientIp::direct()",
        "direct = true",
    ] {
        assert!(logs.contains(words), "{words} in {}", logs.text());
    }
}

async fn a_failed_request_costs_nobody_anything(rig: &Rig) {
    let everyone = Rule::new("all", key::global(), Rate::per_minute(2));
    let app = rig.app([everyone, per_ip(1)]);
    assert_eq!(forwarded_by(PROXY).statuses(&app).await, [500; 3]);
    assert_eq!(get("/").peer(PROXY).statuses(&app).await, [200, 429]);
    assert_eq!(get("/").peer("192.0.2.1").status(&app).await, 200);
}

async fn a_policy_that_needs_no_address_serves_the_request(rig: &Rig) {
    let app = rig.app([per_user()]);
    let call = forwarded_by(PROXY).user("ann");
    assert_eq!(call.statuses(&app).await, [200, 200, 429]);
}

async fn a_header_escapes_neither_a_denial_nor_a_block(rig: &Rig) {
    let call = forwarded_by(PROXY).user("ann");
    let denying = app(rig.policy([per_user()]).deny_networks([PROXY]));
    assert_eq!(call.status(&denying).await, 500);

    let policy = rig.policy([per_user()]).build().unwrap();
    let (address, hour) = (Caller::new().ip([10, 0, 0, 1]), Duration::from_secs(3_600));
    policy.block(&address, hour).await.unwrap();
    let app = app_of(&policy);
    let blocked = get("/").peer(PROXY).user("ann").status(&app).await;
    assert_ne!(blocked, 200);
    assert_eq!(call.status(&app).await, blocked);
}

async fn an_exempt_proxy_does_not_exempt_its_clients(rig: &Rig) {
    let app = app(rig.policy([per_ip(1)]).exempt_networks(["10.0.0.0/8"]));
    assert_eq!(get("/").peer(PROXY).statuses(&app).await, [200; 2]);
    assert_eq!(forwarded_by(PROXY).status(&app).await, 500);
}

#[tokio::test]
async fn a_public_peer_counts_as_itself_whatever_it_sends() {
    let app = app_with(ClientIp::peer());
    for peer in "203.0.113.9 172.32.0.1 104.28.0.1 100.128.0.1 2001:db8::1".split(' ') {
        assert_eq!(forwarded_by(peer).status(&app).await, 200, "{peer}");
        assert_eq!(get("/").peer(peer).status(&app).await, 429, "{peer}");
    }
}

#[tokio::test]
async fn direct_says_that_forwarding_headers_mean_nothing() {
    let file = "[client_ip]\ndirect = true\n[[policy]]\nname = 'api'\n\
        [[policy.rule]]\nname = 'ip'\nkey = 'ip'\nlimit = '1/min'\n";
    let policies = file.parse::<Config>().unwrap().build().await.unwrap();
    let layer = RateLimitLayer::by_route(policies);
    let of_file = Router::new().fallback(ok).layer(layer);
    for app in [of_file, app_with(ClientIp::direct())] {
        assert_eq!(forwarded_by(PROXY).status(&app).await, 200);
        let other = get("/").peer(PROXY).header("x-forwarded-for", "192.0.2.2");
        assert_eq!(other.status(&app).await, 429);
    }
}

#[test]
fn direct_contradicts_a_header_and_trusted_proxies() {
    for setting in [
        "header = 'x-real-ip'",
        "trusted_proxies = ['10.0.0.1']",
        "trusted_hops = 1",
        "trust_unix_socket = true",
        "dangerously_trust_every_peer = true",
    ] {
        let file = format!("policy = []\n[client_ip]\ndirect = true\n{setting}\n");
        let error = file.parse::<Config>().unwrap_err();
        assert_eq!(error.line(), Some(3));
        assert!(error.to_string().contains("no proxy"), "{error}");
    }
}

#[tokio::test]
async fn a_trusted_proxy_that_sends_another_header_is_a_500() {
    let logs = Logs::capture();
    let real_ip = || ClientIp::header("x-real-ip").unwrap();
    for client_ip in [real_ip().trusting([PROXY]), real_ip().trusting_hops(1)] {
        let app = app_with(client_ip.unwrap());
        assert_eq!(forwarded_by(PROXY).statuses(&app).await, [500; 2]);
        let both = forwarded_by(PROXY).header("x-real-ip", "192.0.2.1");
        assert_eq!(both.statuses(&app).await, [200, 429]);
        let health_check = get("/").peer(PROXY);
        assert_eq!(health_check.statuses(&app).await, [200, 429]);
    }
    let fix = r#"header = "x-forwarded-for""#;
    assert!(logs.contains(fix), "{}", logs.text());
}

#[tokio::test]
async fn beside_listed_proxies_another_private_peer_counts_as_itself() {
    let app = app_with(ClientIp::forwarded_for().trusting([PROXY]).unwrap());
    assert_eq!(forwarded_by("10.0.0.2").status(&app).await, 200);
    assert_eq!(get("/").peer("10.0.0.2").status(&app).await, 429);
    assert_eq!(forwarded_by(PROXY).status(&app).await, 200);
}

#[tokio::test]
async fn a_list_that_leaves_out_the_only_proxy_is_warned_of() {
    let client_ip = ClientIp::forwarded_for().trusting([PROXY]).unwrap();
    let limiter = Limiter::builder().client_ip(client_ip).build().unwrap();
    let policy = policy([per_ip(1)]).limiter(&limiter).build().unwrap();
    let call = forwarded_by("172.17.0.1");
    assert_eq!(call.admitted(&app_of(&policy), 20).await, 1);
    let warnings = policy.warnings();
    assert_eq!(warnings[0].name(), "missing-proxy-header");
    assert!(warnings[0].to_string().contains("172.17.0.1"));
}

#[tokio::test]
async fn a_request_with_no_peer_is_not_taken_for_a_unix_socket() {
    let logs = Logs::capture();
    let app = app_with(ClientIp::forwarded_for().trusting_unix_socket());
    let call = forwarded_by(PROXY).without_peer();
    assert_eq!(call.status(&app).await, 500);
    assert!(logs.contains("Peer::unix_socket()"), "{}", logs.text());
    let declared = app.layer(Peer::unix_socket());
    assert_eq!(call.statuses(&declared).await, [200, 429]);
}
