//! In-flight slots follow WebSockets and tunnels, with nothing asked of the handler.

use std::net::SocketAddr;

use axum::Router;
use axum::extract::Request;
use axum::extract::ws::{WebSocket, WebSocketUpgrade};
use axum::routing::{any, get};
use futures_util::{SinkExt, StreamExt};
use http::{Method, StatusCode};
use hyper::client::conn::{http1, http2};
use hyper::ext::Protocol;
use hyper::upgrade::{OnUpgrade, Upgraded};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::protocol::Role;
use tower_weir::{Caller, Meters, Policy, Rate, RateLimitLayer, Rule, key};
use weir_tests::http::{Server, serve};
use weir_tests::wait_until_async;

use crate::waiting::client::assert_warns;
use crate::waiting::rig::{Rig, builder, round_trip};
use crate::waiting::upstream::{refusal, send_now};

on_each_store!(
    two_of_five_sockets_open_on_http_1,
    two_of_five_sockets_open_on_http_2,
    stacked_layers_each_keep_their_slot,
    a_tunnel_holds_its_slot_and_loses_no_early_bytes,
    an_upgrade_that_does_not_happen_frees_its_slot,
    a_clients_slot_follows_its_socket,
    a_meter_is_settled_when_its_socket_closes,
);

type Socket = WebSocketStream<TokioIo<Upgraded>>;

async fn two_of_five_sockets_open_on_http_1(rig: &Rig) {
    two_of_five_open(rig, open_on_http_1).await;
}

async fn two_of_five_sockets_open_on_http_2(rig: &Rig) {
    two_of_five_open(rig, open_on_http_2).await;
}

async fn two_of_five_open(rig: &Rig, open: impl AsyncFn(SocketAddr) -> Result<Socket, StatusCode>) {
    let policy = rig.policy([slots(2)]);
    let server = serve(echo().layer(RateLimitLayer::new(policy.clone())));
    let mut sockets = Vec::new();
    for number in 0..5 {
        match open(server.addr()).await {
            Ok(mut socket) => {
                assert_echoes(&mut socket, 300_000).await;
                sockets.push(socket);
            }
            Err(status) => assert_eq!((status.as_u16(), number >= 2), (429, true)),
        }
    }
    assert_eq!(sockets.len(), 2);

    // One client says goodbye, and the other just goes.
    sockets.pop().unwrap().close(None).await.unwrap();
    wait_until_used(&policy, 1).await;
    assert_echoes(&mut open(server.addr()).await.unwrap(), 1).await;
    drop(sockets);
    wait_until_used(&policy, 0).await;
    assert_eq!(policy.warnings(), []);
}

async fn stacked_layers_each_keep_their_slot(rig: &Rig) {
    let policies = ["outer", "inner"].map(|name| rig.policy([Rule::in_flight(name, key::ip(), 5)]));
    let layer = |app: Router, policy: &Policy| app.layer(RateLimitLayer::new(policy.clone()));
    let server = serve(policies.iter().fold(echo(), layer));
    let mut socket = open_on_http_1(server.addr()).await.unwrap();
    assert_echoes(&mut socket, 1).await;
    for policy in &policies {
        assert_eq!(used(policy).await, 1);
    }
    drop(socket);
    for policy in &policies {
        wait_until_used(policy, 0).await;
    }
}

async fn a_tunnel_holds_its_slot_and_loses_no_early_bytes(rig: &Rig) {
    let tunnel = async |request: Request| {
        tokio::spawn(async {
            let upgraded = hyper::upgrade::on(request).await.unwrap();
            let (mut read, mut write) = tokio::io::split(TokioIo::new(upgraded));
            tokio::io::copy(&mut read, &mut write).await.unwrap();
            write.write_all(b" and late").await.unwrap();
        });
    };
    let policy = rig.policy([slots(1)]);
    let server = behind(&policy, Router::new().fallback(tunnel));
    let mut stream = TcpStream::connect(server.addr()).await.unwrap();
    let request = format!(
        "CONNECT {0} HTTP/1.1\r\nhost: {0}\r\n\r\nearly",
        server.addr()
    );
    stream.write_all(request.as_bytes()).await.unwrap();
    let mut received = Vec::new();
    while !received.ends_with(b"\r\n\r\nearly") {
        received.push(stream.read_u8().await.unwrap());
    }
    assert_eq!(used(&policy).await, 1);

    stream.shutdown().await.unwrap();
    let mut rest = String::new();
    stream.read_to_string(&mut rest).await.unwrap();
    assert_eq!(rest, " and late");
    assert_eq!(used(&policy).await, 0);
}

async fn an_upgrade_that_does_not_happen_frees_its_slot(rig: &Rig) {
    let (failed, mut failures) = tokio::sync::mpsc::channel(1);
    let declines = async move |request: Request| {
        tokio::spawn(async move { failed.send(hyper::upgrade::on(request).await).await });
        StatusCode::FORBIDDEN
    };
    let policy = rig.policy([slots(1)]);
    let server = behind(&policy, Router::new().fallback(declines));
    assert_eq!(open_on_http_1(server.addr()).await.unwrap_err(), 403);
    assert!(failures.recv().await.unwrap().is_err());
    wait_until_used(&policy, 0).await;

    let ignores = async || StatusCode::SWITCHING_PROTOCOLS;
    let server = behind(&policy, Router::new().fallback(ignores));
    let _socket = open_on_http_1(server.addr()).await;
    wait_until_used(&policy, 0).await;
    assert_eq!(policy.warnings(), []);
}

async fn a_meter_is_settled_when_its_socket_closes(rig: &Rig) {
    let upgrade = async |meters: Meters, upgrade: WebSocketUpgrade| {
        upgrade.on_upgrade(async move |mut socket| {
            while let Some(Ok(message)) = socket.recv().await {
                meters.add("bytes", message.clone().into_data().len());
                socket.send(message).await.unwrap();
            }
        })
    };
    let bytes = Rule::new("bytes", key::ip(), Rate::per_day(1_000));
    let policy = rig.policy([bytes.meter("bytes").cost(10)]);
    let server = behind(&policy, Router::new().route("/socket", any(upgrade)));
    let mut socket = open_on_http_1(server.addr()).await.unwrap();
    assert_echoes(&mut socket, 70).await;
    assert_eq!(used(&policy).await, 10);
    drop(socket);
    wait_until_used(&policy, 70).await;
    assert_eq!(policy.warnings(), []);
}

async fn a_clients_slot_follows_its_socket(rig: &Rig) {
    let server = serve(echo());
    let policy = rig.policy([Rule::in_flight("slots", key::global(), 1)]);
    let request = || handshake(&format!("http://{}/socket", server.addr()));
    let response = send_now(&policy, request()).await.unwrap();
    let mut socket = socket_of(response).await.unwrap();
    assert_echoes(&mut socket, 1).await;
    assert_eq!(
        refusal(send_now(&policy, request()).await).rule(),
        Some("slots")
    );
    drop(socket);
    assert_eq!(send_now(&policy, request()).await.unwrap().status(), 101);
}

#[tokio::test]
async fn a_limit_for_get_covers_a_socket_on_http_2() {
    let limiter = Rig::memory().policy([slots(1)]).limiter();
    let policy = builder(&limiter, [slots(1).methods([Method::GET])]);
    let policies = limiter.policies().routes(["GET /socket"], policy);
    let server = serve(echo().layer(RateLimitLayer::by_route(policies.build().unwrap())));
    let _open = open_on_http_2(server.addr()).await.unwrap();
    assert_eq!(open_on_http_2(server.addr()).await.unwrap_err(), 429);
}

#[tokio::test]
async fn exempting_get_does_not_exempt_connect() {
    let limiter = Rig::memory().policy([slots(1)]).limiter();
    let policy = builder(&limiter, [slots(1)]).exempt_methods([Method::GET]);
    let server = behind(&policy.build().unwrap(), echo());
    let _open = open_on_http_2(server.addr()).await.unwrap();
    assert_eq!(open_on_http_2(server.addr()).await.unwrap_err(), 429);
}

#[tokio::test]
async fn an_upgrade_that_cannot_be_followed_warns() {
    let policy = Rig::memory().policy([slots(1)]);
    let take_upgrade = async |mut request: Request| {
        request.extensions_mut().remove::<OnUpgrade>();
        request
    };
    let app = Router::new().route("/socket", get(StatusCode::SWITCHING_PROTOCOLS));
    let app = app.layer(RateLimitLayer::new(policy.clone()));
    let server = serve(app.layer(axum::middleware::map_request(take_upgrade)));
    let _socket = open_on_http_1(server.addr()).await;
    assert_warns(
        &policy,
        "upgrade-not-followed",
        "open sockets are not capped",
    );
}

#[tokio::test]
async fn a_sockets_slot_on_redis_outlives_its_lapse() {
    let rig = Rig::redis().await;
    let policy = rig.policy([slots(1)]);
    let server = behind(&policy, echo());
    let _open = open_on_http_1(server.addr()).await.unwrap();
    let [key] = &rig.server().keys()[..] else {
        panic!("the slot is not the only key");
    };
    let stored = || format!("{:?}", rig.server().command(&[b"GET".as_slice(), key]));
    for _ in 0..2 {
        let before = stored();
        rig.advance(10_000);
        wait_until_async("the slot is renewed", async || stored() != before).await;
    }
    assert_eq!(open_on_http_1(server.addr()).await.unwrap_err(), 429);
}

fn slots(most: u64) -> Rule {
    Rule::in_flight("slots", key::ip(), most)
}

fn behind(policy: &Policy, app: Router) -> Server {
    serve(app.layer(RateLimitLayer::new(policy.clone())))
}

/// The handler of axum's own documentation, which knows nothing of Weir.
fn echo() -> Router {
    let run = async |mut socket: WebSocket| {
        while let Some(Ok(message)) = socket.recv().await {
            if socket.send(message).await.is_err() {
                return;
            }
        }
    };
    let upgrade = async move |upgrade: WebSocketUpgrade| upgrade.on_upgrade(run);
    Router::new().route("/socket", any(upgrade))
}

async fn used(policy: &Policy) -> u64 {
    round_trip(policy).await;
    let inspection = policy.inspect(&Caller::new().ip([127, 0, 0, 1])).await;
    inspection.unwrap().rules()[0].used()
}

async fn wait_until_used(policy: &Policy, count: u64) {
    wait_until_async("the usage is settled", async || used(policy).await == count).await;
}

async fn assert_echoes(socket: &mut Socket, length: usize) {
    let message = Message::binary((0..length).map(|n| (n % 251) as u8).collect::<Vec<_>>());
    socket.send(message.clone()).await.unwrap();
    assert!(socket.next().await.unwrap().unwrap() == message);
}

fn handshake(url: &str) -> http::Request<String> {
    let request = http::Request::get(url)
        .header("connection", "upgrade")
        .header("upgrade", "websocket")
        .header("sec-websocket-key", "AAAAAAAAAAAAAAAAAAAAAA==")
        .header("sec-websocket-version", "13");
    request.body(String::new()).unwrap()
}

async fn open_on_http_1(server: SocketAddr) -> Result<Socket, StatusCode> {
    let stream = TokioIo::new(TcpStream::connect(server).await.unwrap());
    let (mut sender, connection) = http1::handshake(stream).await.unwrap();
    tokio::spawn(connection.with_upgrades());
    socket_of(sender.send_request(handshake("/socket")).await.unwrap()).await
}

async fn open_on_http_2(server: SocketAddr) -> Result<Socket, StatusCode> {
    let stream = TokioIo::new(TcpStream::connect(server).await.unwrap());
    let (mut sender, connection) = http2::handshake(TokioExecutor::new(), stream)
        .await
        .unwrap();
    tokio::spawn(connection);
    let request = http::Request::connect(format!("http://{server}/socket"))
        .extension(Protocol::from_static("websocket"))
        .header("sec-websocket-version", "13");
    let response = sender.send_request(request.body(String::new()).unwrap());
    socket_of(response.await.unwrap()).await
}

async fn socket_of<B>(response: http::Response<B>) -> Result<Socket, StatusCode> {
    if response.status().is_client_error() {
        return Err(response.status());
    }
    let upgraded = TokioIo::new(hyper::upgrade::on(response).await.unwrap());
    Ok(WebSocketStream::from_raw_socket(upgraded, Role::Client, None).await)
}
