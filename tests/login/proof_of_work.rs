//! The challenge that Weir sets by itself. `examples/tests/demo` runs ALTCHA's own widget against it.

use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use futures_util::FutureExt;
use futures_util::future::join_all;
use serde_json::{Value, json};
use tokio::runtime;
use tower_weir::{
    Altcha, Limiter, Policy, PolicyBuilder, Rate, RateLimitLayer, Responder, Rule, Verifier, key,
};
use weir_tests::altcha::{answers, attempt, encode, solve};

use crate::app::App;
use crate::attempt::{Attempt, OWNER, caller, right, wrong};
use crate::challenges::always_due;
use crate::site::{HOUR, MINUTE, On, SECOND, SECRET, Site, in_memory, limiter, login};

on_both_stores![
    a_solved_challenge_signs_in_once,
    of_200_parallel_uses_of_an_answer_one_is_admitted,
    no_other_encoding_or_solution_makes_a_new_answer,
    a_forged_or_spliced_answer_admits_nobody,
    an_answer_is_for_its_own_account_policy_and_secret,
    a_challenge_expires_by_the_stores_clock,
    a_passed_challenge_lifts_no_lock,
];

/// Returns a proof of work that takes little time, even on a busy machine.
fn easy() -> Verifier {
    Verifier::from(Altcha::new().work(1_000)).timeout(30 * SECOND)
}

async fn open(on: On) -> Site {
    Site::open(on, always_due().verifier(easy())).await
}

async fn challenge(site: &Site, account: &str) -> Value {
    let reply = site.send(right(9, account)).await;
    assert_eq!(reply.status, 403, "{reply:?}");
    reply.json()["challenge"].take()
}

fn answering(token: &str) -> Attempt {
    right(9, OWNER).field("altcha", token)
}

/// Returns how many iterations a challenge takes on average.
fn work(challenge: &Value) -> u64 {
    let parameters = &challenge["parameters"];
    let digits = parameters["keyPrefix"].as_str().unwrap().len();
    parameters["cost"].as_u64().unwrap() << (4 * digits)
}

async fn a_solved_challenge_signs_in_once(on: On) {
    let site = Site::open(on, login().verifier(easy())).await;
    site.policy().force_surge(true, HOUR).await.unwrap();
    let first = challenge(&site, OWNER).await;
    let token = solve(&first);
    assert_eq!(site.status(answering(&token)).await, 200);

    let reply = site.send(answering(&token)).await.json();
    assert_eq!(reply["error"], "challenge_required");
    assert_ne!(reply["challenge"]["parameters"], first["parameters"]);
    let in_header = right(9, OWNER).header("weir-challenge", &solve(&reply["challenge"]));
    assert_eq!(site.status(in_header).await, 200);
    assert_eq!((site.app.reached(), site.failures(OWNER).await), (2, 0));
}

async fn of_200_parallel_uses_of_an_answer_one_is_admitted(on: On) {
    let site = open(on).await;
    let token = solve(&challenge(&site, OWNER).await);
    let uses = (0..200).map(|from| site.spawn(right(from, OWNER).field("altcha", &*token)));
    let mut statuses = Vec::new();
    for reply in join_all(uses).await {
        statuses.push(reply.unwrap().status.as_u16());
    }
    statuses.sort();
    assert_eq!(statuses, [vec![200], vec![403; 199]].concat());
    assert_eq!(site.app.reached(), 1);
}

async fn no_other_encoding_or_solution_makes_a_new_answer(on: On) {
    let site = open(on).await;
    let forms: [fn(&Value) -> String; 7] = [
        |it| solve(it).trim_end_matches('=').to_owned(),
        |it| format!(" {}\n", solve(it)),
        |it| encode(&answers(it).nth(1).unwrap()),
        |it| BASE64_STANDARD.encode(format!("{:#}", answers(it).next().unwrap())),
        |it| edited(it, "/solution/time", |_| json!(null)),
        |it| edited(it, "/solution/derivedKey", |key| json!(key.to_uppercase())),
        |it| edited(it, "/challenge/signature", |it| json!(it.to_uppercase())),
    ];
    for (number, form) in forms.iter().enumerate() {
        let challenge = challenge(&site, OWNER).await;
        assert_eq!(
            site.status(answering(&form(&challenge))).await,
            200,
            "form {number}"
        );
        for again in forms {
            assert_eq!(site.status(answering(&again(&challenge))).await, 403);
        }
    }
}

/// Returns a right answer, after changing one of its values.
fn edited(challenge: &Value, pointer: &str, edit: fn(&str) -> Value) -> String {
    let mut answer = answers(challenge).next().unwrap();
    let value = answer.pointer_mut(pointer).unwrap();
    *value = edit(value.as_str().unwrap_or_default());
    encode(&answer)
}

async fn a_forged_or_spliced_answer_admits_nobody(on: On) {
    let site = open(on).await;
    let (own, other) = (challenge(&site, OWNER).await, challenge(&site, OWNER).await);
    let mut tokens = Vec::new();
    // Each of these solves the puzzle as its client has changed it.
    for (name, value) in [
        ("algorithm", json!("SHA-256")),
        ("cost", json!(1)),
        ("data", json!({})),
        ("expiresAt", json!(u32::MAX)),
        ("keyLength", json!(1)),
        ("keyPrefix", json!("")),
        ("nonce", other["parameters"]["nonce"].clone()),
        ("salt", other["parameters"]["salt"].clone()),
    ] {
        let mut forged = own.clone();
        forged["parameters"][name] = value;
        tokens.push(solve(&forged));
    }
    let (right, spliced) = (
        answers(&own).next().unwrap(),
        answers(&other).next().unwrap(),
    );
    let is_right = |it: &Value| {
        it["solution"]["derivedKey"]
            .as_str()
            .unwrap()
            .starts_with('0')
    };
    let unsolved = (0..).map(|it| attempt(&own, it)).find(|it| !is_right(it));
    let unsolved = &unsolved.unwrap()["solution"];
    for (pointer, value) in [
        ("/challenge/signature", other["signature"].clone()),
        ("/challenge/signature", json!("")),
        ("/challenge/signature", json!(null)),
        ("/challenge/parameters/cost", json!(u32::MAX)),
        ("/challenge/parameters/cost", json!(0)),
        ("/challenge", json!(null)),
        ("/solution", spliced["solution"].clone()),
        ("/solution", unsolved.clone()),
        ("/solution", json!(null)),
        ("/solution/counter", unsolved["counter"].clone()),
        ("/solution/counter", json!(-1)),
        ("/solution/derivedKey", json!("0".repeat(64))),
        ("/solution/derivedKey", json!("0")),
    ] {
        let mut forged = right.clone();
        *forged.pointer_mut(pointer).unwrap() = value;
        tokens.push(encode(&forged));
    }
    let nested = BASE64_STANDARD.encode("[".repeat(3_000));
    tokens.extend(["é=".to_owned(), "e30".to_owned(), nested, right.to_string()]);

    for token in &tokens {
        assert_eq!(site.status(answering(token)).await, 403, "{token}");
    }
    assert_eq!(site.app.reached(), 0);
    assert_eq!(site.status(answering(&encode(&right))).await, 200);
}

async fn an_answer_is_for_its_own_account_policy_and_secret(on: On) {
    let mut site = Site::empty(on);
    for (name, secret) in [
        ("login", SECRET),
        ("signup", SECRET),
        ("login", "another secret, just as long"),
    ] {
        let limiter = limiter(site.store().await).secret(secret);
        site.add(
            limiter,
            always_due().name(name).verifier(easy()),
            App::router,
        );
    }
    let send = async |instance: usize, attempt: Attempt| {
        let client = site.instances[instance].server.client();
        client.send(http::Request::from(attempt)).await
    };
    let token = solve(&send(0, right(9, OWNER)).await.json()["challenge"]);
    for (instance, account, status) in [
        (0, "other@example.com", 403),
        (0, "", 403),
        (1, OWNER, 403),
        (2, OWNER, 403),
        (0, "Owner@Example.com", 200),
    ] {
        let reply = send(instance, answering(&token).field("email", account)).await;
        assert_eq!(reply.status, status, "{instance} {account}");
    }
}

async fn a_challenge_expires_by_the_stores_clock(on: On) {
    let site = open(on).await;
    let in_time = solve(&challenge(&site, OWNER).await);
    let late = solve(&challenge(&site, OWNER).await);
    let early = solve(&challenge(&site, OWNER).await);
    assert_eq!(site.status(answering(&early)).await, 200);
    site.clock.advance(10 * MINUTE - SECOND);
    assert_eq!(
        site.status(answering(&early)).await,
        403,
        "it is still spent"
    );
    assert_eq!(site.status(answering(&in_time)).await, 200);
    site.clock.advance(SECOND);
    assert_eq!(site.status(answering(&late)).await, 403);
    site.clock.advance(HOUR);
    assert_eq!(site.status(answering(&in_time)).await, 403);
}

async fn a_passed_challenge_lifts_no_lock(on: On) {
    let site = Site::open(on, login().verifier(easy())).await;
    site.fail(1..=3, OWNER).await;
    let spare = solve(&challenge(&site, OWNER).await);
    for from in [4, 5] {
        let token = solve(&challenge(&site, OWNER).await);
        assert_eq!(
            site.status(wrong(from, OWNER).field("altcha", token)).await,
            401
        );
    }
    assert_eq!(site.status(answering(&spare)).await, 429);
}

#[tokio::test]
async fn a_surge_takes_four_times_the_work_and_no_longer_a_derivation() {
    let shadow = Rule::surge("surge", key::account("email")).shadow();
    for (policy, in_surge) in [(login(), 64), (login().replace_rule(shadow), 16)] {
        let site = Site::open(On::Memory, policy.verifier(Altcha::new())).await;
        site.fail(1..=3, OWNER).await;
        for (is_on, millions) in [(false, 16), (true, in_surge)] {
            site.policy().force_surge(is_on, HOUR).await.unwrap();
            let challenge = challenge(&site, OWNER).await;
            assert_eq!((work(&challenge) + 500_000) / 1_000_000, millions);
            assert!(challenge["parameters"]["cost"].as_u64().unwrap() <= 5_000);
        }
    }
}

#[tokio::test]
async fn every_responder_can_send_the_challenge() {
    let own = Responder::from_fn(|refusal, _| {
        let body = format!(r#"{{"challenge":{}}}"#, refusal.challenge().unwrap());
        http::Response::builder().status(403).body(body).unwrap()
    });
    for responder in [
        Responder::problem_details(),
        Responder::ietf_problem_details(),
        own,
    ] {
        let site = Site::open(
            On::Memory,
            always_due().verifier(easy()).responder(responder),
        )
        .await;
        let token = solve(&challenge(&site, OWNER).await);
        assert_eq!(site.status(answering(&token)).await, 200);
    }
}

#[tokio::test]
async fn a_grpc_client_finds_the_challenge_in_its_metadata() {
    let by_ip = Rule::new("ip", key::ip(), Rate::per_hour(9)).challenge_after(0);
    let policy = Policy::builder("rpc").rule(by_ip).verifier(easy());
    let router = |app: &Arc<App>, policy: &Policy| {
        app.unguarded()
            .layer(RateLimitLayer::new(policy.clone()).grpc())
    };
    let site = Site::empty(On::Memory).start(policy, router).await;
    let call = || right(1, OWNER).header("content-type", "application/grpc");
    let reply = site.send(call()).await;
    assert_eq!(reply.header("grpc-status"), Some("7"));
    let token = solve(&reply.header("weir-challenge").unwrap().parse().unwrap());
    site.send(call().header("weir-challenge", &token)).await;
    assert_eq!(site.app.reached(), 1);
}

#[tokio::test]
async fn only_a_right_answer_leaves_a_key_in_redis() {
    let site = open(On::Redis).await;
    let mut tokens = Vec::new();
    for counter in 0..20 {
        let mut answer = attempt(&challenge(&site, OWNER).await, counter);
        answer["solution"]["derivedKey"] = json!("0".repeat(64));
        assert_eq!(site.status(answering(&encode(&answer))).await, 403);
        tokens.push(solve(&answer["challenge"]));
    }
    // The rules and the instances have a few keys of their own.
    assert!(site.redis().keys().len() < 10);
    for token in tokens {
        assert_eq!(site.status(answering(&token)).await, 200);
    }
    assert!(site.redis().keys().len() >= 20);
    site.redis().assert_every_key_expires();
}

#[tokio::test]
async fn while_redis_is_down_an_instance_passes_an_answer_once() {
    let mut site = Site::empty(On::Redis);
    let store = site.redis_store(&site.redis().url()).instances(4);
    let store = store.connect().await.unwrap();
    site.add(
        limiter(store).secret(SECRET),
        always_due().verifier(easy()),
        App::router,
    );
    let spent = solve(&challenge(&site, OWNER).await);
    assert_eq!(site.status(answering(&spent)).await, 200);

    site.redis().kill();
    site.clock.advance(2 * SECOND);
    let token = solve(&challenge(&site, OWNER).await);
    for (token, status) in [(&spent, 403), (&token, 200), (&token, 403)] {
        assert_eq!(site.status(answering(token)).await, status);
    }
}

/// The runtime's one blocking thread is kept busy, so whatever ends has not needed it.
#[test]
fn only_a_genuine_challenge_costs_a_derivation_and_never_on_a_worker() {
    let mut runtime = runtime::Builder::new_current_thread();
    let runtime = runtime.enable_all().max_blocking_threads(1).build();
    runtime.unwrap().block_on(async {
        let policy = in_memory(always_due().verifier(easy()));
        let with = |token: &str| caller(1, OWNER).key("field:altcha", token);
        let (release, released) = std::sync::mpsc::channel::<()>();
        tokio::task::spawn_blocking(move || released.recv());

        let refusal = policy.check(&with("")).now_or_never().unwrap().unwrap_err();
        let challenge: Value = refusal.challenge().unwrap().parse().unwrap();
        let forged = with(&edited(&challenge, "/challenge/parameters/cost", |_| {
            json!(1 << 30)
        }));
        assert!(policy.check(&forged).now_or_never().unwrap().is_err());
        let genuine = with(&solve(&challenge));
        let mut checking = Box::pin(policy.check(&genuine));
        assert!(futures_util::poll!(&mut checking).is_pending());
        drop(release);
        assert!(checking.await.is_ok());
    });
}

#[tokio::test]
async fn a_set_up_that_cannot_work_does_not_build() {
    let setting = |policy: PolicyBuilder, limiter: &Limiter| {
        let error = policy.limiter(limiter).build().unwrap_err();
        error.setting().to_owned()
    };
    let in_memory = Limiter::builder().build().unwrap();
    for work in [0, 999, 1_000_000_001, u64::MAX] {
        let policy = always_due().verifier(Altcha::new().work(work));
        assert_eq!(setting(policy, &in_memory), "challenge.work");
    }
    let site = Site::empty(On::Redis);
    let without_secret = limiter(site.store().await).build().unwrap();
    assert_eq!(
        setting(always_due().verifier(easy()), &without_secret),
        "challenge"
    );
}

/// A challenge outlives a restart, and so must the record that its answer is spent.
#[tokio::test]
async fn the_signature_and_the_spent_key_are_pinned() {
    let site = open(On::Redis).await;
    let challenge = json!({
        "parameters": {
            "algorithm": "PBKDF2/SHA-256",
            "cost": 62,
            "expiresAt": 1_893_456_600,
            "keyLength": 32,
            "keyPrefix": "0",
            "nonce": "319b383b68b09bfcab134ca05522a0df",
            "salt": "4f75bb32e0e841f2b4b7f5bd041a3524",
        },
        "signature": "1bdbb29967a93f88341d8c6601f96d1ae0ce06d7f7c5985071b693029f5e6a5e",
    });
    let answer = answering(&solve(&challenge));
    assert_eq!(site.status(answer.clone()).await, 200);
    site.redis()
        .command(&["DEL", "weir:1:{IO}:hN4TQmYmABcHZjmXgK"]);
    // The instance that passed it may remember it too, so this is asked of the other.
    assert_eq!(site.status(answer).await, 200, "that key was the record");
}
