//! Real sockets: plain hyper, a dual-stack listener and a Unix socket.

use std::convert::Infallible;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use axum::Router;
use bytes::Bytes;
use http::{Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream, UnixListener};
use tower::util::BoxCloneService;
use tower::{BoxError, Layer, ServiceBuilder, ServiceExt, service_fn};
use tower_weir::middleware::ResponseBody;
use tower_weir::{ClientIp, Limiter, Peer, Rate, RateLimitLayer, Rule, key};
use weir_tests::Logs;
use weir_tests::http::Client;

use crate::http::rig::{Rig, app, layer, per_ip, policy};

on_each_store!(plain_hyper_counts_each_peer);

type Plain = BoxCloneService<Request<Incoming>, Response<ResponseBody<Full<Bytes>>>, Infallible>;

async fn serve_with_hyper(service: Plain) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(async move {
        while let Ok((stream, peer)) = listener.accept().await {
            let service = TowerToHyperService::new(Peer::from(peer).layer(service.clone()));
            tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
        }
    });
    address
}

async fn echo<B: http_body::Body>(
    request: Request<B>,
) -> Result<Response<Full<Bytes>>, Infallible> {
    let body = request.into_body().collect().await.ok().unwrap();
    Ok(Response::new(body.to_bytes().into()))
}

async fn two_peers_have_a_counter_each(server: SocketAddr) {
    for source in [[127, 0, 0, 2], [127, 0, 0, 3]] {
        let client = Client::with_source(server, source);
        assert_eq!(client.get("/").await.status, 200);
        let refused = client.get("/").await;
        assert_eq!(refused.status, 429);
        assert_eq!(refused.json()["retry_after"], 60);
        let length = refused.body.len().to_string();
        assert_eq!(refused.header("content-length"), Some(&*length));
    }
}

async fn plain_hyper_counts_each_peer(rig: &Rig) {
    let service = layer(rig.policy([per_ip(1)])).layer(service_fn(echo));
    two_peers_have_a_counter_each(serve_with_hyper(Plain::new(service)).await).await;
}

#[tokio::test]
async fn a_body_key_works_on_plain_hyper_with_or_without_boxing() {
    let rule = Rule::new("name", key::field("name"), Rate::per_hour(1)).trusted_key();
    let by_name = || layer(Rig::memory().policy([rule.clone()]));
    let body = json!({ "name": "ada" });

    let boxed = ServiceBuilder::new()
        .map_request(|request: Request<Incoming>| {
            request.map(|body| body.map_err(BoxError::from).boxed())
        })
        .layer(by_name())
        .service_fn(echo);
    let unboxed = by_name().layer(service_fn(echo));
    for service in [Plain::new(boxed), Plain::new(unboxed)] {
        let client = Client::new(serve_with_hyper(service).await);
        assert_eq!(client.post_json("/", &body).await.json(), body);
        assert_eq!(client.post_json("/", &body).await.status, 429);
    }
}

fn impatient_shadow() -> RateLimitLayer {
    let rule = Rule::new("name", key::field("name"), Rate::per_hour(1)).trusted_key();
    let policy = Rig::memory().policy([rule.shadow()]).max_body_size(8);
    layer(policy.body_timeout(Duration::from_millis(20)))
}

/// Sends `start`, and `rest` after a while. Returns all that the server sends before it hangs up.
async fn stall(service: Plain, start: &str, rest: &str) -> String {
    let server = serve_with_hyper(service).await;
    let mut socket = TcpStream::connect(server).await.unwrap();
    socket.write_all(start.as_bytes()).await.unwrap();
    tokio::time::sleep(Duration::from_millis(200)).await;
    socket.write_all(rest.as_bytes()).await.unwrap();
    let mut reply = String::new();
    let closed = tokio::time::timeout(Duration::from_secs(10), socket.read_to_string(&mut reply));
    closed.await.unwrap().unwrap();
    reply
}

#[tokio::test]
async fn a_shadow_rule_hands_on_hypers_own_body_when_it_stalls() {
    let service = Plain::new(impatient_shadow().layer(service_fn(echo)));
    let start = "POST / HTTP/1.1\r\nconnection: close\r\ncontent-length: 8\r\n\r\nname=";
    let reply = stall(service, start, "ada").await;
    assert!(reply.starts_with("HTTP/1.1 200"), "{reply}");
    assert!(reply.ends_with("\r\n\r\nname=ada"), "{reply}");
}

#[tokio::test]
async fn a_shadow_rule_keeps_no_connection_open_for_a_body_that_the_handler_drops() {
    let ignore = async |_: Request<Incoming>| Ok::<_, Infallible>(Response::new(Full::default()));
    let service = Plain::new(impatient_shadow().layer(service_fn(ignore)));
    let reply = stall(
        service,
        "POST / HTTP/1.1\r\ncontent-length: 8\r\n\r\nname=",
        "",
    )
    .await;
    assert!(reply.starts_with("HTTP/1.1 200"), "{reply}");
}

/// An outer layer may have changed the body, and left its length as it was.
#[tokio::test]
async fn a_shadow_rule_hands_on_a_body_in_memory_that_is_longer_than_declared() {
    let request = Request::post("/").header("content-length", 8);
    let request = request.body(Full::<Bytes>::from("name=adelaide")).unwrap();
    let service = impatient_shadow().layer(service_fn(echo));
    let service = Peer::from(SocketAddr::from(([192, 0, 2, 1], 1))).layer(service);
    let reply = service.oneshot(request).await.unwrap().into_body();
    assert_eq!(reply.collect().await.unwrap().to_bytes(), "name=adelaide");
}

/// An IPv6 socket reports IPv4 peers as `::ffff:a.b.c.d`, all of which lie in one /56.
#[tokio::test]
async fn ipv4_clients_of_a_dual_stack_listener_count_apart() {
    let mapped = (Ipv4Addr::LOCALHOST.to_ipv6_mapped(), 0);
    let listener = TcpListener::bind(mapped).await.unwrap();
    let port = listener.local_addr().unwrap().port();
    let app = Rig::memory().app([per_ip(1)]);
    let app = app.into_make_service_with_connect_info::<SocketAddr>();
    tokio::spawn(axum::serve(listener, app).into_future());
    two_peers_have_a_counter_each((Ipv4Addr::LOCALHOST, port).into()).await;
}

#[tokio::test]
async fn a_unix_socket_works_once_it_is_trusted() {
    let logs = Logs::capture();
    let directory = tempfile::tempdir().unwrap();
    let serve = |name: &str, app: Router| {
        let path = directory.path().join(name);
        tokio::spawn(axum::serve(UnixListener::bind(&path).unwrap(), app).into_future());
        Client::unix(path)
    };
    let from = |address: &str| {
        let request = Request::get("/").header("x-forwarded-for", address);
        request.body("").unwrap()
    };

    let untrusted = serve("untrusted", Rig::memory().app([per_ip(1)]));
    assert_eq!(untrusted.send(from("192.0.2.1")).await.status, 500);
    assert!(logs.contains("Peer::unix_socket()"), "{}", logs.text());
    let marked = serve(
        "marked",
        Rig::memory().app([per_ip(1)]).layer(Peer::unix_socket()),
    );
    assert_eq!(marked.send(from("192.0.2.1")).await.status, 500);
    assert!(logs.contains("trusting_unix_socket()"), "{}", logs.text());

    let client_ip = ClientIp::forwarded_for().trusting_unix_socket();
    let limiter = Limiter::builder().client_ip(client_ip).build().unwrap();
    let trusted = app(policy([per_ip(1)]).limiter(&limiter));
    let trusted = serve("trusted", trusted.layer(Peer::unix_socket()));
    for (address, status) in [("192.0.2.1", 200), ("192.0.2.2", 200), ("192.0.2.1", 429)] {
        assert_eq!(trusted.send(from(address)).await.status, status);
    }
    assert_eq!(trusted.get("/").await.status, 500);
}
