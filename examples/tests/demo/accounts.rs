//! Signup, login and their neighbours, under the built-in policies.

use std::time::Instant;

use axum::http::Request;
use serde_json::json;
use weir_tests::http::Reply;
use weir_tests::redis::Redis;
use weir_tests::wait_until;

use crate::rig::{EMAIL, PASSWORD, PolicyFile, Running};
use crate::rig::{
    credentials, form, log_in, post_solving, solve, statuses, with_cookies, wrong_password,
};

#[tokio::test]
async fn the_printed_curl_line_gets_401s_and_then_a_429() {
    let redis = Redis::start();
    for flags in [&[][..], &["--redis", &redis.url()]] {
        let demo = Running::demo(flags);
        let (client, addr) = (demo.client(), demo.addr());
        let line = format!("curl -i http://{addr}/login -d email={EMAIL} -d password=guess$RANDOM");
        wait_until("the curl line is printed", || demo.log().contains(&line));

        let guess = async |n: usize| {
            let body = format!("email={EMAIL}&password=guess{n}");
            client.send(form("/login", &body)).await
        };
        let start = Instant::now();
        assert_eq!(statuses(3, guess).await, [401; 3]);
        let refusal = guess(3).await;
        assert_eq!(refusal.status, 429);
        // The demo is on the real clock, so the wait is what remains of ten minutes.
        let wait: u64 = refusal.header("retry-after").unwrap().parse().unwrap();
        let least = 600 - start.elapsed().as_secs();
        assert!((least..=600).contains(&wait), "{wait}");
        assert_eq!(redis.keys().is_empty(), flags.is_empty());
    }
    redis.assert_every_key_expires();
}

#[tokio::test]
async fn an_old_password_does_not_lock_its_owner_out() {
    let demo = Running::demo(&[]);
    let client = demo.client();
    let old = async |_| log_in(&client, EMAIL, "last year's password").await;
    assert_eq!(statuses(10, old).await, [401; 10]);
    assert_eq!(log_in(&client, EMAIL, PASSWORD).await.status, 200);
}

#[tokio::test]
async fn a_new_account_logs_in_however_its_name_is_spelled() {
    let demo = Running::demo(&[]);
    let client = demo.client();
    let signup = credentials("Straße@Example.com", "a new password");
    assert_eq!(client.post_json("/signup", &signup).await.status, 200);

    let reply = log_in(&client, " ＳTRASSE@example.com ", "a new password").await;
    assert_eq!(reply.status, 200);
    let session = reply.header("set-cookie").unwrap();
    assert!(session.starts_with("session=") && session.contains("HttpOnly"));

    let spellings = ["straße", "STRASSE", "ｓtrasse", " strasse"];
    let guess = async |n: usize| {
        let email = format!("{}@example.com", spellings[n]);
        log_in(&client, &email, &wrong_password()).await
    };
    assert_eq!(statuses(4, guess).await, [401, 401, 401, 429]);
}

#[tokio::test]
async fn no_answer_tells_whether_an_account_exists() {
    let (redis, file) = (Redis::start(), PolicyFile::patient());
    let demo = Running::demo_on(&redis, &file);
    let mut transcripts = Vec::new();
    for (email, hosts) in [(EMAIL, [2, 3]), ("nobody@example.com", [4, 5])] {
        let mut replies = Vec::new();
        // Two addresses, so as to reach the challenge and then the account's lock.
        for client in hosts.map(|host| demo.client_at(host)) {
            replies.push(log_in(&client, email, &wrong_password()).await);
            for _ in 0..3 {
                let guess = credentials(email, &wrong_password());
                replies.push(post_solving(&client, "/login", guess).await);
            }
        }
        for path in ["/password/forgot", "/signup"] {
            let body = credentials(email, "a new password");
            replies.push(demo.client_at(hosts[0]).post_json(path, &body).await);
        }
        let statuses: Vec<u16> = replies.iter().map(|reply| reply.status.as_u16()).collect();
        assert_eq!(statuses, [401, 401, 401, 429, 403, 401, 401, 429, 200, 200]);
        transcripts.push(replies.into_iter().map(undated).collect::<Vec<_>>());
    }
    assert_eq!(transcripts[0], transcripts[1]);
}

/// Returns all of a reply but its date and its challenge, which is random and has a fixed length.
fn undated(mut reply: Reply) -> String {
    reply.headers.remove("date");
    let mut body = reply.json();
    body["challenge"].take();
    format!("{} {:?} {body}", reply.status, reply.headers)
}

#[tokio::test]
async fn a_signup_cannot_take_an_account_over() {
    let demo = Running::demo(&[]);
    let client = demo.client();
    let signup = credentials("DEMO@example.com", "a new password");
    assert_eq!(client.post_json("/signup", &signup).await.status, 200);
    assert_eq!(log_in(&client, EMAIL, "a new password").await.status, 401);
    assert_eq!(log_in(&client, EMAIL, PASSWORD).await.status, 200);
}

#[tokio::test]
async fn the_dummy_password_opens_no_unknown_account() {
    let (demo, dummy) = (Running::demo(&[]), "no account has this hash");
    let reply = log_in(&demo.client(), "nobody@example.com", dummy).await;
    assert_eq!(reply.status, 401);
}

#[tokio::test]
async fn a_challenge_takes_one_answer_once_for_its_own_account() {
    let (redis, file) = (Redis::start(), PolicyFile::patient());
    let demo = Running::demo_on(&redis, &file);
    let client = demo.client();
    let forgot = async |n: usize, answer: &str| {
        let body = json!({ "email": format!("{n}@example.com"), "altcha": answer });
        client.post_json("/password/forgot", &body).await
    };
    assert_eq!(forgot(0, "").await.status, 200);
    let answer = solve(&forgot(1, "").await);
    assert_eq!(forgot(2, &answer).await.status, 403);
    assert_eq!(forgot(1, &answer).await.status, 200);
    assert_eq!(forgot(1, &answer).await.status, 403);
}

#[tokio::test]
async fn a_second_factor_needs_a_session_and_takes_five_guesses() {
    let demo = Running::demo(&[]);
    let client = demo.client();
    let code = |code: &str| form("/mfa/verify", &format!("code={code}"));
    assert_eq!(client.send(code("314159")).await.status, 400);

    let session = log_in(&client, EMAIL, PASSWORD).await;
    let right = with_cookies(code("314159"), &session);
    assert_eq!(client.send(right).await.status, 200);

    // An API key beside the session is not a fresh budget.
    let guess = async |n: usize| {
        let mut request = with_cookies(code("000000"), &session);
        let key = ["demo-free", "demo-pro"][n % 2].parse().unwrap();
        request.headers_mut().insert("x-api-key", key);
        client.send(request).await
    };
    assert_eq!(statuses(6, guess).await, [401, 401, 401, 401, 401, 429]);
}

#[tokio::test]
async fn bad_input_gets_a_clear_answer_that_quotes_nothing() {
    let demo = Running::demo(&[]);
    let json = |path: &str, body: &str| {
        let request = Request::post(path).header("content-type", "application/json");
        request.body(body.to_owned()).unwrap()
    };
    let cases = [
        (json("/login", "{"), 400, "malformed"),
        (form("/login", "password=31337"), 400, "lacks"),
        (
            form("/login", "email=a&email=b&password=31337"),
            400,
            "twice",
        ),
        (
            json("/login", r#"{"email":"a","password":31337}"#),
            422,
            "as text",
        ),
        (
            form("/signup", "email=a&password=31337-31337"),
            400,
            "not an email",
        ),
        (
            form("/signup", "email=a@b&password=31337"),
            400,
            "8 characters",
        ),
    ];
    for (host, (request, status, words)) in (2..).zip(cases) {
        let reply = demo.client_at(host).send(request).await;
        assert_eq!(reply.status, status, "{reply:?}");
        assert!(reply.text().contains(words), "{reply:?}");
        assert!(!reply.text().contains("31337"), "{reply:?}");
    }
}
