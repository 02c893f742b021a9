//! A process that ends while its requests still hold reservations and slots.

use std::cell::OnceCell;
use std::convert::Infallible;
use std::future::pending;
use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::mpsc;
use std::time::Duration;
use std::{env, mem, thread};

use axum::Router;
use axum::body::Body;
use axum::extract::WebSocketUpgrade;
use axum::routing::get;
use futures_util::stream;
use tokio::net::TcpListener;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::oneshot;
use tower_weir::{Caller, Limiter, Meters, Policy, Rate, RateLimitLayer, RedisStore, Rule, key};
use weir_tests::redis::{Proxy, Redis};
use weir_tests::{Logs, in_own_process_with, wait_until_async};

use crate::faults::support::GENEROUS;

const URL: &str = "WEIR_TEST_URL";
const SOCKETS: u64 = 20;

#[test]
fn returning_from_main_settles_everything_on_one_thread() {
    let test = "faults::shutdown::returning_from_main_settles_everything_on_one_thread";
    assert_leaves(test, [750 + 7 * SOCKETS, 0], || {
        serve_and_return(Builder::new_current_thread());
    });
}

#[test]
fn returning_from_main_settles_everything_on_several_threads() {
    let test = "faults::shutdown::returning_from_main_settles_everything_on_several_threads";
    assert_leaves(test, [750 + 7 * SOCKETS, 0], || {
        serve_and_return(Builder::new_multi_thread());
    });
}

#[test]
fn blocking_work_that_outlasts_the_tasks_is_settled_too() {
    let test = "faults::shutdown::blocking_work_that_outlasts_the_tasks_is_settled_too";
    assert_leaves(test, [7 * 5, 0], || {
        Runtime::new().unwrap().block_on(async {
            let (policy, mut work) = (policy(&env::var(URL).unwrap()).await, Vec::new());
            for _ in 0..5 {
                work.push(policy.reserve(&Caller::new()).await.unwrap());
            }
            let (started, has_started) = oneshot::channel();
            let (last_task, ended) = mpsc::channel::<()>();
            tokio::spawn(async move {
                let _last_task = last_task;
                pending::<()>().await;
            });
            tokio::task::spawn_blocking(move || {
                started.send(()).unwrap();
                ended.recv().unwrap_err();
                thread::park_timeout(Duration::from_millis(500));
                work.into_iter().for_each(|it| it.meters().add("tokens", 7));
            });
            has_started.await.unwrap();
        });
    });
}

#[test]
fn what_an_outage_left_to_write_back_is_settled_too() {
    let (redis, runtime) = (Redis::start(), Runtime::new().unwrap());
    runtime.block_on(async {
        let policy = policy(&redis.url()).await;
        mem::forget(policy.clone());
        redis.kill();
        let running = policy.reserve(&Caller::new()).await.unwrap();
        redis.restart();
        let has_it = async || used(&policy).await == Some(vec![300_000, 1]);
        wait_until_async("the reservation is written back", has_it).await;
        running.meters().add("tokens", 750);
    });
    drop(runtime);
    // This process lives on, so the test must see that nothing was left to send.
    let calls = redis.script_calls();
    thread::park_timeout(Duration::from_millis(500));
    assert_eq!(redis.script_calls(), calls);
    assert_eq!(used_on(&redis), [750, 0]);
}

#[test]
fn a_silent_redis_does_not_keep_the_process_from_ending() {
    let (logs, redis) = (Logs::capture(), Redis::start());
    let runtime = Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async {
        let policy = policy(&redis.url()).await;
        let _reservation = policy.reserve(&Caller::new()).await.unwrap();
        redis.freeze();
    });
    drop(runtime);
    assert_eq!(logs.count("Redis has not confirmed"), 1, "{}", logs.text());
}

/// Runs `main` in a process of its own, and checks the tokens and the slots that it leaves in use.
fn assert_leaves(test: &str, expected: [u64; 2], main: impl FnOnce()) {
    let servers = OnceCell::new();
    let prepare = |child: &mut std::process::Command| {
        let redis = Redis::start();
        let proxy = Proxy::start(&redis);
        // Only two calls go out before a reply is back, so a process that does not wait loses the rest.
        proxy.delay_replies(Duration::from_millis(50));
        child.env(URL, proxy.url());
        servers.set((redis, proxy)).unwrap();
    };
    in_own_process_with(test, prepare, main, |_| {
        assert_eq!(used_on(&servers.get().unwrap().0), expected);
    });
}

fn used_on(redis: &Redis) -> Vec<u64> {
    let used = async { used(&policy(&redis.url()).await).await };
    Runtime::new().unwrap().block_on(used).unwrap()
}

/// Returns the tokens and the slots that are in use, if Redis answers.
async fn used(policy: &Policy) -> Option<Vec<u64>> {
    let inspection = policy.inspect(&Caller::new()).await.ok()?;
    Some(inspection.rules().iter().map(|rule| rule.used()).collect())
}

async fn policy(url: &str) -> Policy {
    let store = RedisStore::builder(url).timeout(GENEROUS).connect().await;
    let limiter = Limiter::builder().store(store.unwrap()).build().unwrap();
    let tokens = Rule::new("tokens", key::global(), Rate::per_month(10_000_000));
    let policy = limiter
        .policy("api")
        .rule(tokens.meter("tokens").cost(300_000))
        .rule(Rule::in_flight("streams", key::global(), 100));
    policy.build().unwrap()
}

/// Does what `#[tokio::main]` does around a server with a graceful shutdown.
fn serve_and_return(mut runtime: Builder) {
    let runtime = runtime.enable_all().build().unwrap();
    let clients = runtime.block_on(async {
        let policy = policy(&env::var(URL).unwrap()).await;
        // An app may keep its policy in a static, which is never dropped.
        mem::forget(policy.clone());
        let app = Router::new()
            .route("/answer", get(endless_answer))
            .route("/socket", get(socket))
            .layer(RateLimitLayer::new(policy));
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let server = listener.local_addr().unwrap();
        let (signal, signalled) = oneshot::channel();
        let clients = thread::spawn(move || {
            let sockets = Vec::from_iter((0..SOCKETS).map(|_| open(server, "/socket", UPGRADE)));
            let last_client = open(server, "/answer", "");
            signal.send(()).unwrap();
            drop(last_client);
            sockets
        });
        let app = app.into_make_service_with_connect_info::<SocketAddr>();
        axum::serve(listener, app)
            .with_graceful_shutdown(async { signalled.await.unwrap() })
            .await
            .unwrap();
        clients
    });
    drop(runtime);
    clients.join().unwrap();
}

async fn endless_answer(meters: Meters) -> Body {
    meters.add("tokens", 750);
    Body::from_stream(stream::pending::<Result<String, Infallible>>())
}

async fn socket(meters: Meters, upgrade: WebSocketUpgrade) -> axum::response::Response {
    meters.add("tokens", 7);
    upgrade.on_upgrade(async |mut socket| while socket.recv().await.is_some() {})
}

const UPGRADE: &str = "connection: upgrade\r\nupgrade: websocket\r\nsec-websocket-version: 13\r\n\
    sec-websocket-key: AAAAAAAAAAAAAAAAAAAAAA==\r\n";

/// Sends a request, and returns its connection once it has been admitted.
fn open(server: SocketAddr, path: &str, headers: &str) -> TcpStream {
    let mut stream = TcpStream::connect(server).unwrap();
    write!(stream, "GET {path} HTTP/1.1\r\nhost: test\r\n{headers}\r\n").unwrap();
    let status = BufReader::new(&stream).lines().next().unwrap().unwrap();
    assert!(
        status.contains(" 101 ") || status.contains(" 200 "),
        "{status}"
    );
    stream
}
