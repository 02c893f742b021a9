//! Keys from the body: one reading, within bounds, and the same bytes for the handler.

use std::convert::Infallible;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{Method, Request, StatusCode};
use tower_weir::{Limiter, PolicyBuilder, Rate, RateLimitLayer, Rule, key, presets};

use crate::http::call::{Call, FORM, JSON, call, get, post, send};
use crate::http::rig::{Rig, app, layer, per_ip};

on_each_store!(
    one_name_is_one_counter_in_every_format,
    an_ambiguous_body_is_a_400_that_still_counts_by_address,
    several_policies_read_one_body,
);

fn by_field(name: &str, limit: u64) -> Rule {
    Rule::new("field", key::field(name), Rate::per_hour(limit)).trusted_key()
}

fn echo(policy: PolicyBuilder<Limiter>) -> Router {
    let echo = async |body: Bytes| body;
    Router::new().fallback(echo).layer(layer(policy))
}

/// A JSON request whose body starts with `chunks`, and never ends.
fn endless(call: Call, chunks: &[&'static str]) -> Request<Body> {
    let chunks = stream::iter(chunks.to_vec()).map(Ok::<_, Infallible>);
    let request = call.header("content-type", JSON).request();
    request.map(|_| Body::from_stream(chunks.chain(stream::pending())))
}

async fn one_name_is_one_counter_in_every_format(rig: &Rig) {
    let multipart = "--b\r\nContent-Disposition: form-data; name=\"user.id\"\r\n\r\n7\r\n--b--\r\n";
    let bodies = [
        (JSON, r#"{ "user": { "id": "7" }, "other": [1] }"#),
        ("application/ld+json", r#"{"user":{"\u0069d":7.0}}"#),
        (FORM, "x=1&user.id=%37"),
        ("multipart/form-data; boundary=b", multipart),
    ];
    let app = echo(rig.policy([by_field("user.id", 4)]));
    for (content_type, body) in bodies {
        let reply = post("/").body(content_type, body).send(&app).await;
        assert_eq!(reply.text(), body);
    }
    assert_eq!(post("/").body(FORM, "user.id=7").status(&app).await, 429);
    assert_eq!(get("/?user.id=7").status(&app).await, 429);
    // To the layer a form's values are text.
    for other in ["user.id=07", "user.id=%2B7"] {
        assert_eq!(post("/").body(FORM, other).status(&app).await, 200);
    }
}

async fn an_ambiguous_body_is_a_400_that_still_counts_by_address(rig: &Rig) {
    let json = |body| post("/").body(JSON, body);
    let calls = [
        json(r#"{"name":"a","name":"b"}"#),
        json(r#"{"name":"a","Name":"b"}"#),
        json(r#"{"name":["a"]}"#),
        json(r#"["a"]"#),
        json(r#"{"name":"a""#),
        json(r#"{"name":"a"}"#).header("content-encoding", "gzip"),
        json(r#"{"name":"a"}"#).header("content-type", FORM),
        post("/").body(FORM, "name=a&name=b"),
        post("/").body(FORM, "name[]=a"),
        post("/").body("text/plain", r#"{"name":"a"}"#),
        get("/?name=a").body(FORM, "name=b"),
    ];
    let app = rig.app([by_field("name", 1), per_ip(calls.len() as u64)]);
    for call in &calls {
        let reply = call.send(&app).await;
        assert_eq!(reply.status, 400, "{call:?}");
        assert_eq!(reply.json()["error"], "unreadable_key");
    }
    assert_eq!(calls[0].status(&app).await, 429);
    let honest = json(r#"{"name":"a"}"#).peer("192.0.2.1");
    assert_eq!(honest.status(&app).await, 200);
}

async fn several_policies_read_one_body(rig: &Rig) {
    let by = |field| {
        rig.policy([by_field(field, 1).skip_if_missing()])
            .name(field)
    };
    let policies = rig
        .limiter
        .policies()
        .everywhere(by("a"))
        .everywhere(by("b").max_body_size(8));
    let app = echo(by("c")).layer(RateLimitLayer::by_route(policies.build().unwrap()));
    for field in ["a=1", "b=1", "c=1"] {
        let call = post("/").body(FORM, field);
        assert_eq!(call.send(&app).await.text(), field);
        assert_eq!(call.status(&app).await, 429);
    }
    assert_eq!(post("/").body(FORM, "b=2345678").status(&app).await, 413);
}

#[tokio::test]
async fn an_absent_field_counts_by_address_unless_it_skips_or_is_rejected() {
    let skipping = Rig::memory().app([by_field("name", 1).skip_if_missing()]);
    let rejecting = Rig::memory().app([by_field("name", 1).reject_if_missing()]);
    for body in ["", "{}", r#"{"name":null}"#, r#"{"name":""}"#] {
        let call = post("/").body(JSON, body);
        let counting = Rig::memory().app([by_field("name", 1)]);
        assert_eq!(call.statuses(&counting).await, [200, 429], "{body}");
        assert_eq!(call.statuses(&skipping).await, [200, 200], "{body}");
        assert_eq!(call.status(&rejecting).await, 400, "{body}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_body_past_the_size_limit_is_a_413() {
    let app = echo(Rig::memory().policy([by_field("name", 1)]));
    let of = |length| post("/").body(FORM, "x".repeat(length));
    assert_eq!(of(65_536).send(&app).await.body.len(), 65_536);
    let reply = of(65_537).send(&app).await;
    assert_eq!(reply.status, 413);
    assert_eq!(reply.json()["error"], "body_too_large");

    let app = echo(Rig::memory().policy([by_field("name", 1)]).max_body_size(5));
    let streamed = endless(post("/"), &["123", "456"]);
    assert_eq!(send(&app, streamed).await.status, 413);
}

#[tokio::test(start_paused = true)]
async fn a_trickle_cannot_put_off_the_408() {
    let trickle = stream::repeat(()).then(async |()| {
        tokio::time::sleep(Duration::from_secs(2)).await;
        Ok::<_, Infallible>(" ")
    });
    let request = post("/").request().map(|_| Body::from_stream(trickle));
    let app = Rig::memory().app([by_field("name", 1), per_ip(1)]);
    let start = tokio::time::Instant::now();
    let reply = send(&app, request).await;
    assert_eq!(start.elapsed(), Duration::from_secs(5));
    assert_eq!(reply.status, 408);
    assert_eq!(reply.json()["error"], "body_timeout");
    assert_eq!(get("/").status(&app).await, 429);
}

#[tokio::test(start_paused = true)]
async fn a_body_that_no_rule_needs_is_never_touched() {
    let of = |rule| Rig::memory().policy([rule]);
    for policy in [
        of(per_ip(1)),
        of(by_field("name", 1).methods([Method::PUT])),
        of(by_field("name", 1)).exempt_routes(["/"]),
        of(by_field("name", 1).shadow()),
    ] {
        let reply = send(&app(policy), endless(post("/"), &[])).await;
        assert_eq!(reply.status, 200);
    }
}

#[tokio::test]
async fn a_shadow_rule_fails_no_body() {
    let rule = by_field("name", 1).reject_if_missing().shadow();
    let app = echo(Rig::memory().policy([rule]).max_body_size(16));
    for body in ["name=a&name=b", "other=1", "name=too-long-to-be-read"] {
        let call = post("/").header("content-length", body.len().to_string());
        assert_eq!(call.body(FORM, body).send(&app).await.text(), body);
    }
}

/// A form of a declared length, whose `pieces` each arrive after `gap`.
fn in_pieces(pieces: Vec<Result<String, &'static str>>, gap: Duration) -> Request<Body> {
    let length: usize = pieces.iter().flatten().map(String::len).sum();
    let call = post("/").header("content-length", length.to_string());
    let pieces = stream::iter(pieces).then(move |piece| async move {
        tokio::time::sleep(gap).await;
        piece
    });
    let request = call.header("content-type", FORM).request();
    request.map(|_| Body::from_stream(pieces))
}

#[tokio::test(start_paused = true)]
async fn a_shadow_rule_hands_on_a_body_that_stalls_or_breaks_off() {
    let policy = || Rig::memory().policy([by_field("name", 1).shadow()]);
    let gap = Duration::from_secs(4);
    let slow = || in_pieces(vec![Ok("name=".into()), Ok("ann".into())], gap);
    assert_eq!(send(&echo(policy()), slow()).await.text(), "name=ann");

    // It is for the handler to say what a broken body means.
    let broken = || in_pieces(vec![Ok("name=".into()), Err("reset")], Duration::ZERO);
    assert_eq!(send(&app(policy()), broken()).await.status, 200);
    let reply = send(&echo(policy()), broken()).await;
    assert!(reply.text().contains("reset"), "{reply:?}");

    // A later policy that enforces a rule gets the whole body too.
    let enforcing = Rig::memory().policy([by_field("name", 1)]);
    let app = echo(enforcing).layer(layer(policy()));
    assert_eq!(send(&app, slow()).await.text(), "name=ann");
    assert_eq!(post("/").body(FORM, "name=ann").status(&app).await, 429);
}

#[tokio::test(start_paused = true)]
async fn a_shadow_rule_needs_no_room_and_takes_none_from_other_rules() {
    const SIZE: usize = 1 << 20;
    let enforced = Rule::new("puts", key::field("name"), Rate::per_hour(1));
    let enforced = enforced.trusted_key().methods([Method::PUT]);
    let policy = Rig::memory().policy([by_field("name", 1).shadow(), enforced]);
    let app = echo(policy.max_body_size(SIZE));
    let large = |gap| in_pieces(vec![Ok("x".repeat(SIZE - 1)), Ok("x".into())], gap);

    // These fill the room after two seconds, and leave it after four.
    let filling = (0..32).map(|_| send(&app, large(Duration::from_secs(2))));
    let latecomers = async {
        tokio::time::sleep(Duration::from_secs(3)).await;
        for method in [Method::POST, Method::PUT] {
            let mut request = large(Duration::ZERO);
            *request.method_mut() = method;
            assert_eq!(send(&app, request).await.body.len(), SIZE);
        }
    };
    tokio::join!(futures_util::future::join_all(filling), latecomers);
}

#[tokio::test]
async fn a_password_is_known_by_its_name_inside_brackets_too() {
    let login = |account| {
        let preset = presets::adaptive_login(key::account(account));
        Rig::memory().limiter.preset(preset)
    };
    for name in ["user[password]", "user[pin]", "password[]"] {
        let guard = layer(login("user[email]"));
        let app = Router::new()
            .fallback(StatusCode::UNAUTHORIZED)
            .layer(guard);
        let guess = get(&format!("/?user[email]=ann&{name}=guess"));
        assert_eq!(guess.statuses(&app).await, [401, 401, 401, 429], "{name}");
        assert!(login(name).build().is_err(), "{name}");
    }
}

#[tokio::test]
async fn a_head_with_a_clients_default_content_type_is_counted_by_its_query() {
    let app = Rig::memory().app([by_field("id", 1)]);
    let head = call("HEAD", "/?id=a").header("content-type", JSON);
    assert_eq!(head.statuses(&app).await, [200, 429]);
}
