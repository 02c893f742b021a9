//! A refusal reaches the client, whatever is left of the request's body.

use std::sync::mpsc;
use std::time::Duration;

use http::Request;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::Instant;
use tower::util::MapRequestLayer;
use tower_weir::{Rate, Rule, key};
use weir_tests::http::{Server, serve};

use crate::http::body_probe::BodyProbe;
use crate::http::call::{JSON, get, post, send};
use crate::http::rig::{PATIENT, Rig, app, per_ip};

on_each_store![refused_posts_share_one_connection];

const KIB: usize = 1024;

/// Serves a limit of one request, which is used up.
async fn exhausted(rig: &Rig) -> Server {
    let server = serve(rig.app([per_ip(1)]));
    assert_eq!(server.client().get("/").await.status, 200);
    server
}

async fn refused_posts_share_one_connection(rig: &Rig) {
    let server = exhausted(rig).await;
    let mut connection = server.client().connect().await;

    // On a busy machine a body could miss its time, so the clock is stopped. Tokio does not move a
    // paused clock while a blocking task runs.
    let (finish, finished) = mpsc::channel();
    let clock_holder = tokio::task::spawn_blocking(move || finished.recv_timeout(4 * PATIENT));
    tokio::time::pause();
    for size in [200, 60_000, 256 * KIB] {
        for _ in 0..20 {
            let request = Request::post("/").body(vec![b'x'; size]).unwrap();
            let reply = connection.send(request).await;
            assert_eq!(reply.status, 429, "{size} bytes");
            assert_eq!(reply.header("connection"), None, "{size} bytes");
        }
    }
    tokio::time::resume();
    finish.send(()).unwrap();
    clock_holder.await.unwrap().unwrap();
}

/// Writes `request` to a new connection, and returns the head of the first response in lower case.
async fn first_head(server: &Server, request: &str) -> String {
    let mut stream = TcpStream::connect(server.addr()).await.unwrap();
    stream.write_all(request.as_bytes()).await.unwrap();
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        head.push(stream.read_u8().await.unwrap());
    }
    String::from_utf8(head).unwrap().to_lowercase()
}

#[tokio::test]
async fn a_body_that_is_not_drained_is_announced_as_a_close() {
    let server = exhausted(&Rig::memory()).await;
    for rest in [
        "content-length: 10000000\r\n\r\nthe start",
        "content-length: 100\r\n\r\nthe start",
        "transfer-encoding: chunked\r\n\r\n3\r\nabc\r\n",
        "content-length: 100\r\nexpect: 100-continue\r\n\r\n",
        "content-length: 100\r\nExpect: 100-Continue\r\n\r\n",
    ] {
        let head = first_head(&server, &format!("POST / HTTP/1.1\r\nhost: a\r\n{rest}")).await;
        assert!(head.starts_with("http/1.1 429"), "{rest:?}: {head}");
        assert!(head.contains("connection: close\r\n"), "{rest:?}: {head}");
    }
}

#[tokio::test]
async fn a_body_that_has_arrived_leaves_the_connection_open() {
    let server = exhausted(&Rig::memory()).await;
    for rest in [
        "\r\n",
        "content-length: 0\r\n\r\n",
        "content-length: 3\r\n\r\nabc",
        "transfer-encoding: chunked\r\n\r\n3\r\nabc\r\n0\r\n\r\n",
    ] {
        let head = first_head(&server, &format!("POST / HTTP/1.1\r\nhost: a\r\n{rest}")).await;
        assert!(head.starts_with("http/1.1 429"), "{rest:?}: {head}");
        assert!(!head.contains("connection: close"), "{rest:?}: {head}");
    }
}

#[tokio::test]
async fn a_body_whose_length_an_outer_layer_removed_is_not_overlooked() {
    // A layer that decompresses does this.
    let without_length = MapRequestLayer::new(|mut request: axum::extract::Request| {
        request.headers_mut().remove("content-length");
        request
    });
    let server = serve(Rig::memory().app([per_ip(1)]).layer(without_length));
    assert_eq!(server.client().get("/").await.status, 200);
    for (rest, closes) in [
        ("\r\n", false),
        ("content-length: 3\r\n\r\nabc", false),
        ("content-length: 100\r\n\r\nthe start", true),
    ] {
        let head = first_head(&server, &format!("POST / HTTP/1.1\r\nhost: a\r\n{rest}")).await;
        assert!(head.starts_with("http/1.1 429"), "{rest:?}: {head}");
        assert_eq!(head.contains("connection: close"), closes, "{rest:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn draining_is_bounded_in_size_and_in_time() {
    let app = Rig::memory().app([per_ip(1)]);
    get("/").send(&app).await;

    let (endless, body) = BodyProbe::chunks(usize::MAX, 16 * KIB);
    let reply = send(&app, post("/").request().map(|_| body)).await;
    assert_eq!(reply.header("connection"), Some("close"));
    assert!(endless.bytes_read() <= (256 + 16) * KIB);

    let (start, (_, body)) = (Instant::now(), BodyProbe::stalled());
    let reply = send(&app, post("/").request().map(|_| body)).await;
    assert_eq!(reply.header("connection"), Some("close"));
    assert_eq!(start.elapsed(), Duration::from_millis(250));
}

#[tokio::test]
async fn every_kind_of_refusal_drains_the_body() {
    let rig = Rig::memory();
    let tenant = Rule::new("tenant", key::header("x-tenant"), Rate::per_minute(1)).trusted_key();
    let denying = rig.policy([per_ip(1)]).deny_networks(["203.0.113.0/24"]);
    for (app, call, status) in [
        (app(denying), post("/"), 403),
        (rig.app([tenant.reject_if_missing()]), post("/"), 400),
        (rig.app([per_ip(1)]), post("/").without_peer(), 500),
    ] {
        let (probe, body) = BodyProbe::chunks(6, 10_000);
        let reply = send(&app, call.request().map(|_| body)).await;
        assert_eq!(reply.status, status);
        assert_eq!(probe.bytes_read(), 60_000, "{status}");
        assert_eq!(reply.header("connection"), None, "{status}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_body_that_fails_as_a_key_is_drained_or_announced_as_a_close() {
    let rule = Rule::new("email", key::field("email"), Rate::per_minute(1)).trusted_key();
    let app = Rig::memory().app([rule]);
    for ((probe, body), status) in [
        (BodyProbe::chunks(1_000, KIB), 413),
        (BodyProbe::chunks(100, KIB), 413),
        (BodyProbe::stalled(), 408),
    ] {
        let reply = send(&app, post("/").body(JSON, "").request().map(|_| body)).await;
        assert_eq!(reply.status, status);
        let announces_close = reply.header("connection") == Some("close");
        assert!(probe.has_ended() || announces_close, "{reply:?}");
    }
}

#[tokio::test]
async fn http_2_never_gets_a_connection_header() {
    let app = Rig::memory().app([per_ip(1)]);
    get("/").send(&app).await;
    let mut request = post("/").request().map(|_| BodyProbe::stalled().1);
    *request.version_mut() = http::Version::HTTP_2;
    let reply = send(&app, request).await;
    assert_eq!(reply.status, 429);
    assert_eq!(reply.header("connection"), None);
}
