//! A real tonic server and client. Their messages are raw bytes, so no code is generated.

use std::convert::Infallible;
use std::task::{Context, Poll};

use bytes::{Buf, BufMut, Bytes};
use futures_util::future::BoxFuture;
use http::StatusCode;
use tonic::body::Body;
use tonic::codec::{Codec, DecodeBuf, Decoder, EncodeBuf, Encoder};
use tonic::server::NamedService;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Channel, Server};
use tonic::{Code, Request, Response, Status};
use tower::{Layer, Service, service_fn};
use tower_weir::{Limiter, PolicyBuilder, Rate, RateLimitLayer, Rule, key};

use crate::http::rig::{Rig, layer, per_ip};

on_each_store!(a_refusal_is_resource_exhausted_with_a_pushback);

async fn a_refusal_is_resource_exhausted_with_a_pushback(rig: &Rig) {
    let channel = serve(layer(rig.policy([per_ip(1)]))).await;
    let answer = say(&channel, "Say").await.unwrap();
    assert_eq!(answer.get_ref(), "hello");
    assert_eq!(answer.metadata().get("ratelimit-remaining").unwrap(), "0");

    rig.clock.advance(std::time::Duration::from_millis(250));
    let status = say(&channel, "Say").await.unwrap_err();
    assert_eq!(status.code(), Code::ResourceExhausted);
    let message = "Too many requests. Try again in 60 seconds.";
    assert_eq!((status.message(), pushback(&status)), (message, "59750"));
    rig.wait(60);
    say(&channel, "Say").await.unwrap();
}

#[tokio::test]
async fn each_kind_of_refusal_has_its_code() {
    let of = |rule| Rig::memory().policy([rule]);
    let keyed = Rule::new("key", key::api_key(), Rate::per_minute(1)).trusted_key();
    let cap = per_ip(1).status(StatusCode::SERVICE_UNAVAILABLE);
    let denying = of(per_ip(1)).deny_networks(["127.0.0.0/8"]);
    let year = std::time::Duration::from_secs(365 * 86_400);
    let yearly = Rule::new("yearly", key::ip(), Rate::new(1, year));
    let cases: [(PolicyBuilder<Limiter>, _, _); 5] = [
        (of(yearly), Code::ResourceExhausted, "2147483647"),
        (of(cap), Code::Unavailable, "60000"),
        (
            of(per_ip(1).cost_with(|_| 2)),
            Code::ResourceExhausted,
            "-1",
        ),
        (of(keyed.reject_if_missing()), Code::InvalidArgument, "-1"),
        (denying, Code::PermissionDenied, "-1"),
    ];
    for (policy, code, wait) in cases {
        let channel = serve(layer(policy)).await;
        drop(say(&channel, "Say").await);
        let status = say(&channel, "Say").await.unwrap_err();
        assert_eq!((status.code(), pushback(&status)), (code, wait));
    }
}

#[tokio::test]
async fn a_policy_can_be_for_one_method() {
    let policies = Rig::memory()
        .limiter
        .policies()
        .routes(["/test.Echo/Shout"], crate::http::rig::policy([per_ip(1)]));
    let channel = serve(RateLimitLayer::by_route(policies.build().unwrap())).await;
    for (method, passes) in [("Shout", true), ("Shout", false), ("Say", true)] {
        assert_eq!(say(&channel, method).await.is_ok(), passes);
    }
}

#[tokio::test]
async fn the_layer_can_wrap_one_service() {
    let (incoming, channel) = listen();
    let limited = layer(Rig::memory().policy([per_ip(1)])).grpc().layer(Echo);
    let server = Server::builder().add_service(limited);
    tokio::spawn(server.serve_with_incoming(incoming));
    say(&channel, "Say").await.unwrap();
    let status = say(&channel, "Say").await.unwrap_err();
    assert_eq!(status.code(), Code::ResourceExhausted);
}

/// Any crate in a build can turn the feature on, and a proxy may take a 200 as permission.
#[tokio::test]
async fn a_refusal_is_grpc_only_if_the_layer_and_the_request_both_say_so() {
    // A rule by a body's field is decided later than one by address, in a future of its own.
    let by_field = Rule::new("key", key::field("id"), Rate::per_minute(1));
    for rule in [per_ip(1), by_field.trusted_key().reject_if_missing()] {
        let plain = layer(Rig::memory().policy([rule.cost_with(|_| 2)]));
        for (layer, content_type, is_grpc) in [
            (plain.clone(), "application/grpc", false),
            (plain.clone().grpc(), "application/json", false),
            (plain.grpc(), "application/grpc", true),
        ] {
            let server = weir_tests::http::serve(axum::Router::new().layer(layer));
            let request = http::Request::post("/").header("content-type", content_type);
            let reply = server.client().send(request.body("{}").unwrap()).await;
            assert_eq!(reply.status.is_client_error(), !is_grpc, "{reply:?}");
            assert_eq!(reply.header("grpc-status").is_some(), is_grpc);
        }
    }
}

async fn serve(layer: RateLimitLayer) -> Channel {
    let (incoming, channel) = listen();
    let server = Server::builder().layer(layer.grpc()).add_service(Echo);
    tokio::spawn(server.serve_with_incoming(incoming));
    channel
}

fn listen() -> (TcpIncoming, Channel) {
    let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap();
    let url = format!("http://{}", incoming.local_addr().unwrap());
    (incoming, Channel::from_shared(url).unwrap().connect_lazy())
}

async fn say(channel: &Channel, method: &str) -> Result<Response<Bytes>, Status> {
    let mut client = tonic::client::Grpc::new(channel.clone());
    client.ready().await.unwrap();
    let path = format!("/test.Echo/{method}").parse().unwrap();
    client.unary(Request::new("hello".into()), path, Raw).await
}

fn pushback(status: &Status) -> &str {
    let value = status.metadata().get("grpc-retry-pushback-ms");
    value.unwrap().to_str().unwrap()
}

#[derive(Clone)]
struct Echo;

impl NamedService for Echo {
    const NAME: &'static str = "test.Echo";
}

impl Service<http::Request<Body>> for Echo {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        let echo = service_fn(|request: Request<Bytes>| {
            std::future::ready(Ok(Response::new(request.into_inner())))
        });
        Box::pin(async move { Ok(tonic::server::Grpc::new(Raw).unary(echo, request).await) })
    }
}

struct Raw;

impl Codec for Raw {
    type Encode = Bytes;
    type Decode = Bytes;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self
    }

    fn decoder(&mut self) -> Self {
        Self
    }
}

impl Encoder for Raw {
    type Item = Bytes;
    type Error = Status;

    fn encode(&mut self, message: Bytes, out: &mut EncodeBuf<'_>) -> Result<(), Status> {
        out.put(message);
        Ok(())
    }
}

impl Decoder for Raw {
    type Item = Bytes;
    type Error = Status;

    fn decode(&mut self, input: &mut DecodeBuf<'_>) -> Result<Option<Bytes>, Status> {
        Ok(Some(input.copy_to_bytes(input.remaining())))
    }
}
