//! `weir inspect`, `reset`, `block` and `unblock`.

use std::time::Instant;

use serde_json::{Value, json};
use tower_weir::{Caller, Tier};
use weir_tests::http::{Client, Server};
use weir_tests::redis::{Cluster, Redis};
use weir_tests::wait_until_async;

use crate::rig::{POLICIES, SECRET, Site};

fn from(server: &Server, host: u8) -> Client {
    Client::with_source(server.addr(), [127, 0, 0, host])
}

async fn login(client: Client, password: &str) -> u16 {
    let body = json!({ "email": "demo@example.com", "password": password });
    client.post_json("/login", &body).await.status.as_u16()
}

/// Asserts that `left` is what remains of `seconds` that began after `start`, however slow the machine.
#[track_caller]
fn assert_remains_of(seconds: u64, start: Instant, left: &Value) {
    let least = seconds.saturating_sub(start.elapsed().as_secs() + 1);
    assert!(
        (least..=seconds).contains(&left.as_u64().unwrap()),
        "{left}"
    );
}

fn rule<'a>(json: &'a Value, name: &str) -> &'a Value {
    let rules = json["rules"].as_array().unwrap();
    rules.iter().find(|rule| rule["name"] == name).unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_locked_account_is_seen_and_unlocked() {
    let redis = Redis::start();
    let site = Site::on(&redis.url());
    let (one, other) = (site.instance().await, site.instance().await);
    let start = Instant::now();
    for host in 11..16 {
        assert_eq!(login(from(&one, host), "wrong").await, 401);
    }
    assert_eq!(login(from(&other, 20), "right").await, 429);

    let account = "--policy login --key account=ＤＥＭＯ@Example.com";
    let json = site.weir("inspect", &format!("{account} --json")).json();
    let lock = rule(&json, "account-lockout");
    assert_eq!(
        json!([lock["used"], lock["limit"], lock["remaining"]]),
        json!([5, 5, 0])
    );
    assert_remains_of(300, start, &lock["retry_after"]);
    let pair = json!({ "name": "pair-failures", "key": "ip and account:email" });
    assert!(
        json["not_reached"].as_array().unwrap().contains(&pair),
        "{json}"
    );
    let text = site.weir("inspect", account).text().to_owned();
    assert!(
        text.contains("account-lockout   5 of 5 used, by account:email: locked out for "),
        "{text}"
    );

    let text = site.weir("reset", account).text().to_owned();
    assert!(
        text.starts_with("Reset. ") && !text.contains("locked out"),
        "{text}"
    );
    assert_eq!(login(from(&other, 20), "right").await, 200);
}

#[tokio::test(flavor = "multi_thread")]
async fn several_keys_reach_the_rules_that_need_them_all() {
    let redis = Redis::start();
    let site = Site::on(&redis.url());
    let server = site.instance().await;
    for status in [401, 401, 401, 429] {
        assert_eq!(login(from(&server, 11), "wrong").await, status);
    }
    let both = "--policy login --key account=demo@example.com --key ip=::ffff:127.0.0.11 --json";
    assert_eq!(
        rule(&site.weir("inspect", both).json(), "pair-failures")["used"],
        3
    );
    assert_eq!(
        rule(&site.weir("reset", both).json(), "pair-failures")["used"],
        0
    );
    assert_eq!(login(from(&server, 11), "right").await, 200);
}

async fn block_and_unblock(url: &str) {
    let site = Site::on(url);
    let server = site.instance().await;
    let status = async |host| from(&server, host).get("/api").await.status;
    assert_eq!(status(12).await, 200);

    let (address, start) = ("--policy api --key ip=127.0.0.11", Instant::now());
    let text = site
        .weir("block", &format!("{address} --for 1h"))
        .text()
        .to_owned();
    assert!(
        text.starts_with("Blocked for 1h. ") && text.contains("blocked for another"),
        "{text}"
    );
    wait_until_async("it is refused", async || status(11).await == 429).await;
    // The wait shows that the block refused it. A quota that the polling had spent would take hours.
    let refusal = from(&server, 11).get("/api").await;
    let wait = refusal.header("retry-after").unwrap().parse().unwrap();
    assert_remains_of(3_600, start, &wait);
    assert_eq!(status(12).await, 200);

    let json = site.weir("reset", &format!("{address} --json")).json();
    assert_remains_of(3_600, start, &json["blocked_for"]);
    let json = site.weir("unblock", &format!("{address} --json")).json();
    assert_eq!(
        json!([json["action"], json["blocked_for"]]),
        json!(["unblock", null])
    );
    wait_until_async("it is admitted", async || status(11).await == 200).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_address_is_blocked_and_unblocked() {
    let redis = Redis::start();
    block_and_unblock(&redis.url()).await;
    redis.assert_every_key_expires();
}

#[tokio::test(flavor = "multi_thread")]
async fn also_on_cluster() {
    block_and_unblock(&Cluster::start().url()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn inspecting_changes_nothing_whatever_the_tier() {
    let redis = Redis::start();
    let site = Site::on(&redis.url());
    let policy = site.policies().await.get("api").unwrap();
    let caller = Caller::new()
        .ip([192, 0, 2, 1])
        .key("api-key", "k=hunter2")
        .tier(Tier::new("pro"));
    policy.check(&caller.clone().cost(10)).await.unwrap();

    let key = "--policy api --key api-key=k=hunter2 --json";
    assert!(!site.weir("inspect", key).text().contains("hunter2"));
    let json = site.weir("inspect", &format!("{key} --tier pro")).json();
    let plan = rule(&json, "plan");
    assert_eq!(json!([plan["used"], plan["limit"]]), json!([10, 20]));

    let used = |action, rest| rule(&site.weir(action, rest).json(), "everyone")["used"].clone();
    assert_eq!(used("reset", key), 10);
    assert_eq!(used("reset", "--policy api --key global --json"), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_flag_overrides_the_url_and_keeps_the_prefix_and_the_secret() {
    let redis = Redis::start();
    let policy = Site::on(&redis.url()).policies().await.get("api").unwrap();
    policy
        .check(&Caller::new().ip([192, 0, 2, 1]))
        .await
        .unwrap();

    let line = format!(
        "inspect --config weir.toml --policy api --key ip=192.0.2.1 --json --redis {}",
        redis.url()
    );
    let store = "[store]\nurl_env = 'UNSET'\nca_file = 'absent'\nprefix = 'site'\nsecret_env = 'S'\ndevice_secrets_env = 'UNSET'";
    for (file, used) in [(format!("{store}{POLICIES}"), 1), (POLICIES.to_owned(), 0)] {
        let json = Site::new(&file).run(&line, &[("S", SECRET)]).json();
        assert_eq!(rule(&json, "per-ip")["used"], used);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_full_redis_can_be_inspected_reset_and_unblocked() {
    let redis = Redis::start();
    let site = Site::on(&redis.url());
    let (account, address) = (
        "--policy login --key account=demo@example.com --json",
        "--policy api --key ip=127.0.0.30",
    );
    let before = site.instance().await;
    for host in 11..16 {
        assert_eq!(login(from(&before, host), "wrong").await, 401);
    }
    site.weir("block", &format!("{address} --for 1h")).text();
    redis.command(&["CONFIG", "SET", "maxmemory", "1"]);

    let server = site.instance().await;
    let statuses = async || {
        let page = from(&server, 30).get("/api").await;
        (
            login(from(&server, 20), "right").await,
            page.status.as_u16(),
        )
    };
    assert_eq!(statuses().await, (429, 429));
    let used =
        |command| rule(&site.weir(command, account).json(), "account-lockout")["used"].clone();
    assert_eq!([used("inspect"), used("reset")], [5, 0]);
    assert!(
        site.weir("unblock", address)
            .text()
            .starts_with("Unblocked")
    );
    wait_until_async("both are let in", async || statuses().await == (200, 200)).await;
}

#[test]
fn a_password_in_the_flag_replaces_the_password_file() {
    let redis = Redis::builder().password("hunter2").start();
    let store = format!("url = 'redis://{}'\npassword_file = 'absent'", redis.addr());
    let site = Site::new(&format!(
        "[store]\n{store}\nsecret_env = 'SITE_SECRET'\n{POLICIES}"
    ));
    let inspect = |flag: &str| site.weir("inspect", &format!("--policy api --key ip=::1 {flag}"));
    inspect("").fails(3, "the password file cannot be read");
    inspect(&format!("--redis redis://{}", redis.addr())).fails(3, "the password file");
    assert_eq!(inspect(&format!("--redis {}", redis.url())).code, 0);
}

/// Redis logs the name of a user who fails to log in.
#[test]
fn a_lone_word_in_the_flag_is_a_password_unless_it_is_the_files_user() {
    let redis = Redis::builder().password("hunter2").start();
    let store = format!("url = 'redis://ann@{}'", redis.addr());
    let site = Site::new(&format!(
        "[store]\n{store}\npassword_file = 'absent'\nsecret_env = 'SITE_SECRET'\n{POLICIES}"
    ));
    let inspect = |login: &str| {
        let flag = format!("--redis redis://{login}@{}", redis.addr());
        site.weir("inspect", &format!("--policy api --key ip=::1 {flag}"))
    };
    assert_eq!(inspect("hunter2").code, 0);
    inspect("ann").fails(3, "the password file");
    inspect("bob:").fails(3, "the password file");
}

#[test]
fn a_network_is_blocked_only_if_it_is_what_one_counter_counts() {
    let redis = Redis::start();
    let site = Site::on(&redis.url());
    let block = |policy, key| {
        site.weir(
            "block --force",
            &format!("--policy {policy} --key {key} --for 1h"),
        )
    };
    block("api", "ip=203.0.113.0/24").fails(2, "network");
    block("api", "ip=2001:db8::/48").fails(2, "network");
    block("login", "subnet=203.0.0.0/16").fails(2, "wider than an IPv4 /24");
    assert!(redis.keys().is_empty());

    // `weir replay` names an IPv6 client in this way.
    block("api", "ip=2001:db8:0:100::/56").text();
    let inside = site.weir("inspect", "--policy api --key ip=2001:db8:0:1ff::7 --json");
    assert!(inside.json()["blocked_for"].is_u64());
}

#[test]
fn a_block_or_an_unblock_that_changes_nothing_fails() {
    let redis = Redis::start();
    let site = Site::on(&redis.url());
    let account = "--policy login --key account=ann";
    site.weir("block --force --for 1h", account).text();
    let with_address = site.weir("unblock --force --key ip=203.0.113.7", account);
    with_address.fails(2, "still blocked");

    let site = Site::new(&format!(
        "[store]\nurl = '{}'\ntimeout = '10s'\n[[policy]]\nname = 'api'\n\
         exempt = {{ networks = ['10.0.0.0/8'] }}\n\
         rule = [{{ name = 'ip', key = 'ip', limit = '5/min' }}]",
        redis.url()
    ));
    let exempt = site.weir("block --force --for 1h", "--policy api --key ip=10.1.2.3");
    exempt.fails(2, "exempt");
}
