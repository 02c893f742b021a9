//! Random requests, made of the pieces that parsers trip over, against policies that read them all.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, SocketAddr};

use axum::Router;
use axum::extract::ConnectInfo;
use bytes::Bytes;
use fastrand::Rng;
use http::{HeaderValue, Uri};
use tower_weir::HeaderStyle::{Draft10, RateLimit, XRateLimit};
use tower_weir::{
    ClientIp, Limiter, ManualClock, MemoryStore, Outcome, Policies, Rate, RateLimitLayer, Rule,
    key, presets,
};

use crate::http::call::{Call, FORM, JSON, call};
use crate::http::rig::{per_ip, policy};

const KEYS: &str = "ip subnet api-key fingerprint route method global header:id cookie:id query:id";
const METHODS: &str = "GET HEAD POST POST POST OPTIONS CONNECT get X";
const HEADERS: &str = "x-forwarded-for forwarded cloudfront-viewer-address authorization \
    x-api-key x-device-token user-agent cookie id cost content-type content-length \
    content-encoding origin access-control-request-method";
const TYPES: [&str; 4] = [
    JSON,
    FORM,
    "multipart/form-data; boundary=b",
    "application/grpc",
];
const BODIES: [&str; 3] = [
    r#"{"id":"a","user":{"id":1e2}}"#,
    "id=a&user.id=%C3%A9",
    "--b\r\nContent-Disposition: form-data; name=\"id\"\r\n\r\na\r\n--b--\r\n",
];

/// Separated by `|`.
const PIECES: &[u8] = b"/|//|..|.|%|%2|%2F|%2e|%00|%ff|\\|?|&|=|;|,|:|::|[|]|{|}|\"|'| |\t|\r\n|\0|\
    \xff|\xc3|\xef\xbb\xbf|\xef\xb7\xba|\xc3\x9f|api|items|login|id|id=|user|Bearer|for=|null|\\ud800|\
    1e999|-1|0|7|18446744073709551615|10.0.0.1|::ffff:1.2.3.4|fe80::1%|:65536|--b|boundary=|charset=";

#[tokio::test]
async fn no_request_causes_a_panic_or_a_server_error() {
    let mut seen = BTreeSet::new();
    for (seed, header) in (0..).zip(HEADERS.split(' ').take(3)) {
        let (app, mut rng) = (app(header), Rng::with_seed(seed));
        for _ in 0..2_000 {
            let call = hostile(&mut rng);
            let reply = call.send(&app).await;
            if reply.status == 200 && !reply.headers.contains_key("grpc-status") {
                let sent = axum::body::to_bytes(call.request().into_body(), usize::MAX).await;
                let is_head = call.request().method() == "HEAD";
                let is_connect = call.request().method() == "CONNECT";
                assert!(
                    is_head || is_connect || reply.body == sent.unwrap(),
                    "{call:?}"
                );
            }
            if has_wrong_header(&call, header) {
                let is_grpc_error = reply.header("grpc-status") == Some("13");
                assert!(reply.status == 500 || is_grpc_error, "{call:?}");
            } else {
                seen.insert(reply.status.as_u16());
            }
        }
    }
    assert_eq!(Vec::from_iter(seen), [200, 400, 403, 413, 429]);
}

/// Returns whether the proxy sent a forwarding header, and not the `named` one.
fn has_wrong_header(call: &Call, named: &str) -> bool {
    let request = call.request();
    let ConnectInfo(peer) = request
        .extensions()
        .get::<ConnectInfo<SocketAddr>>()
        .unwrap();
    let has = |name| request.headers().contains_key(name);
    peer.ip() == Ipv4Addr::new(10, 0, 0, 1) && !has(named) && HEADERS.split(' ').take(3).any(has)
}

fn app(forwarding_header: &str) -> Router {
    let client_ip = ClientIp::header(forwarding_header).unwrap();
    let limiter = Limiter::builder()
        .store(MemoryStore::new().max_keys(500).clock(&ManualClock::new()))
        .client_ip(client_ip.trusting(["10.0.0.0/8"]).unwrap());
    let rule = |(place, key): (usize, &str)| {
        let rate = Rate::per_minute(4_000_000_000);
        Rule::new(&place.to_string(), key.parse().unwrap(), rate).cost_with(|request| {
            let cost = request.headers.get("cost").and_then(|v| v.to_str().ok());
            cost.and_then(|text| text.parse().ok()).unwrap_or(1)
        })
    };
    let head = policy(KEYS.split(' ').enumerate().map(rule))
        .headers([RateLimit, XRateLimit, Draft10])
        .exempt_routes(["/items/{*rest}"])
        .exempt_preflight()
        .deny_networks(["192.0.2.0/24"]);
    let body = policy(
        ["field:user.id", "account:id", "ip"]
            .into_iter()
            .enumerate()
            .map(rule),
    );
    let login = presets::adaptive_login(key::account("id")).replace_rule(per_ip(10));
    let policies = Policies::builder()
        .limiter(&limiter.build().unwrap())
        .everywhere(head)
        .routes(["/api/{*rest}"], body.name("body").max_body_size(512))
        .routes(["POST /login"], login);
    let layer = RateLimitLayer::by_route(policies.build().unwrap())
        .expose_decision()
        .grpc();
    Router::new()
        .fallback(async |body: Bytes| (Outcome::Success, body))
        .layer(layer)
}

fn hostile(rng: &mut Rng) -> Call {
    let start = rng.choice(["/", "/api/", "/api/x?id=", "/items/", "/login"]);
    let path = start.unwrap().to_owned() + &String::from_utf8_lossy(&junk(rng));
    let path = if path.parse::<Uri>().is_ok() {
        &path
    } else {
        "/login"
    };
    let peer = rng.choice([
        "10.0.0.1",
        "10.0.0.1",
        "10.0.0.1",
        "2001:db8::1",
        "192.0.2.1",
    ]);
    let mut call = call(word(rng, METHODS), path).peer(peer.unwrap());
    for _ in 0..rng.usize(..6) {
        let value = junk(rng);
        if HeaderValue::from_bytes(&value).is_ok() {
            call = call.header(word(rng, HEADERS), value);
        }
    }
    let format = rng.usize(..TYPES.len());
    let mut body = BODIES[format % BODIES.len()].as_bytes().to_vec();
    for _ in 0..rng.usize(..3) {
        let from = rng.usize(..=body.len());
        let to = body.len().min(from + rng.usize(..4));
        body.splice(from..to, junk(rng));
    }
    call.body(TYPES[format], body)
}

fn word(rng: &mut Rng, words: &'static str) -> &'static str {
    rng.choice(words.split(' ').collect::<Vec<_>>()).unwrap()
}

/// A few pieces, and now and then the same ones hundreds of times.
fn junk(rng: &mut Rng) -> Vec<u8> {
    let pieces: Vec<&[u8]> = PIECES.split(|&byte| byte == b'|').collect();
    let chosen = (0..rng.usize(..6)).flat_map(|_| pieces[rng.usize(..pieces.len())]);
    let text: Vec<u8> = chosen.copied().collect();
    text.repeat(if rng.u8(..30) == 0 { 300 } else { 1 })
}
