//! What an operator sees of an attack on the demo, and whether the alerts and the dashboard read
//! what it really serves.

use std::fs;
use std::process::Command;

use rustix::process::Signal;
use serde_json::{Value, json};
use weir_tests::redis::Redis;
use weir_tests::{Scrape, wait_until_async};

use crate::rig::{
    self, PolicyFile, Running, credentials, get_with, log_in, post_solving, statuses,
    wrong_password,
};

const VICTIM: &str = "victim@example.com";
const API_KEY: &str = "sk-live-4f9a1c";

/// The built-in policies have no rule by API key, and no shadow.
const BY_API_KEY: &str = r#"
[[policy]]
name = "keys"
routes = ["/api/whoami"]
rule = [
    { name = "per-key", key = "api-key", trusted_key = true, limit = "5/day" },
    { name = "trial", key = "ip", limit = "3/day", shadow = true },
]
"#;

#[tokio::test]
async fn an_attack_is_counted_and_its_source_is_named_and_its_secrets_are_not() {
    let redis = Redis::start();
    let (mut demo, _file) = demo_on(&redis, "");
    attack(&demo).await;

    let metrics = demo.client().get("/metrics").await;
    let scrape = Scrape::parse(metrics.text());
    for (policy, metric, label, count) in [
        ("login", "requests", ("result", "allowed"), 5),
        ("login", "requests", ("result", "denied"), 41),
        ("login", "requests", ("result", "challenged"), 3),
        ("login", "denials", ("rule", "pair-failures"), 40),
        ("login", "denials", ("rule", "account-failures"), 1),
        ("login", "denials", ("known", "true"), 0),
        ("login", "auth_failures", ("policy", "login"), 5),
        ("login", "lockouts", ("rule", "account-lockout"), 1),
        ("login", "store_errors", ("policy", "login"), 0),
        ("keys", "requests", ("result", "allowed"), 3),
        ("keys", "requests", ("result", "shadow_denied"), 2),
        ("keys", "requests", ("result", "denied"), 15),
    ] {
        let found = scrape.sum(
            &format!("weir_{metric}_total"),
            &[("policy", policy), label],
        );
        assert_eq!(
            found,
            Some(f64::from(count)),
            "{policy}, {metric}, {label:?}"
        );
    }

    let refused = demo.client().get("/metrics/refused").await;
    let line = |it: &Value| json!([it["client_ip"], it["policy"], it["rule"], it["refusals"]]);
    let lines: Value = refused
        .json()
        .as_array()
        .unwrap()
        .iter()
        .map(line)
        .collect();
    let expected = json!([
        ["127.0.0.66", "login", "pair-failures", 40],
        ["127.0.0.66", "keys", "per-key", 15],
        ["127.0.0.5", "login", "account-failures", 1],
    ]);
    assert_eq!(lines, expected);

    demo.signal(Signal::TERM);
    assert!(demo.wait().success());
    let log = demo.log();
    assert_eq!(
        logged(&log, &["event=\"refusal\"", "client_ip=127.0.0.66"]),
        55
    );
    assert_eq!(
        logged(&log, &["event=\"lockout\"", "client_ip=127.0.0.4"]),
        1
    );

    let stored = contents(&redis);
    assert!(!stored.contains("127.0.0."), "{stored}");
    for text in [&log, metrics.text(), refused.text(), &stored] {
        for secret in ["victim", API_KEY, "hunter2"] {
            assert!(!text.contains(secret), "{secret} is in:\n{text}");
        }
    }
}

#[tokio::test]
async fn the_alerts_and_the_dashboard_ask_only_for_what_the_demo_serves() {
    let (redis, other) = (Redis::start(), Redis::start());
    let (demo, _file) = demo_on(&redis, &format!("other_regions = ['{}']\n", other.url()));
    let scrape = async || Scrape::parse(demo.client().get("/metrics").await.text());
    let alerts = include_str!("../../../monitoring/alerts.yml")
        .split("expr:")
        .skip(1);
    let alerts = alerts.map(|rest| rest.split_once("labels:").unwrap().0.to_owned());
    // No request has been made, so each series starts out there. The gauges are set one by one.
    for query in alerts.chain(dashboard_queries()) {
        let what = format!("the demo serves {query}");
        wait_until_async(&what, async || is_served(&query, &scrape().await)).await;
    }
    let scrape = scrape().await;
    let docs = include_str!("../../../docs/monitoring.md");
    for name in scrape.names().filter(|name| name.starts_with("weir_")) {
        let name = name.split_inclusive("duration_seconds").next().unwrap();
        assert!(
            docs.contains(&format!("| `{name}` |")),
            "{name} is not documented"
        );
    }
}

#[test]
fn the_dashboard_is_valid_promql() {
    let rule = |query: String| json!({ "record": "panel", "expr": query.replace("$__rate_interval", "1m") });
    let rules: Value = dashboard_queries().into_iter().map(rule).collect();
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(
        &file,
        json!({ "groups": [{ "name": "panels", "rules": rules }] }).to_string(),
    )
    .unwrap();
    let mut promtool = Command::new("promtool");
    promtool
        .args(["check", "rules", "--lint=none"])
        .arg(file.path());
    let output = promtool.output().unwrap();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
}

/// `settings` are added under `[store]`.
fn demo_on(redis: &Redis, settings: &str) -> (Running, PolicyFile) {
    let file = PolicyFile::patient();
    let text = fs::read_to_string(file.path()).unwrap() + BY_API_KEY;
    file.write(&text.replace("\n[store]\n", &format!("\n[store]\n{settings}")));
    let mut demo = rig::demo();
    demo.args(["--listen", "127.0.0.1:0", "--config", file.path()]);
    demo.env("REDIS_URL", redis.url()).env("RUST_LOG", "trace");
    demo.env("WEIR_DEVICE_SECRET", "sixteen bytes or more");
    (Running::start(&mut demo), file)
}

/// One address guesses and scrapes until it is refused, and keeps on. Then others lock the account.
async fn attack(demo: &Running) {
    let attacker = demo.client_at(66);
    let guesses = statuses(43, async |_| {
        log_in(&attacker, VICTIM, &wrong_password()).await
    })
    .await;
    assert_eq!(guesses, [vec![401; 3], vec![429; 40]].concat());
    let scrape = async |_| {
        attacker
            .send(get_with("/api/whoami", "x-api-key", API_KEY))
            .await
    };
    assert_eq!(
        statuses(20, scrape).await,
        [vec![200; 5], vec![429; 15]].concat()
    );

    assert_eq!(
        log_in(&demo.client_at(2), VICTIM, &wrong_password())
            .await
            .status,
        403
    );
    for (host, status) in [(3, 401), (4, 401), (5, 429)] {
        let client = demo.client_at(host);
        let guess = credentials(VICTIM, &wrong_password());
        assert_eq!(post_solving(&client, "/login", guess).await.status, status);
    }
}

/// The sum of the counts on the lines that have all these fields.
fn logged(log: &str, fields: &[&str]) -> u64 {
    let lines = (log.lines()).filter(|line| fields.iter().all(|field| line.contains(field)));
    let words = lines.flat_map(str::split_whitespace);
    (words.filter_map(|word| word.strip_prefix("count=")?.parse::<u64>().ok())).sum()
}

/// Every key's name and value.
fn contents(redis: &Redis) -> String {
    redis.command(&["CONFIG", "SET", "rdbcompression", "no"]);
    let keys = redis.keys();
    assert!(keys.len() > 10);
    let mut bytes = keys.concat();
    for key in &keys {
        // A key may have expired meanwhile.
        if let weir_tests::redis::Reply::Bulk(value) = redis.command(&[b"DUMP", &key[..]]) {
            bytes.extend(value);
        }
    }
    String::from_utf8_lossy(&bytes).into_owned()
}

fn dashboard_queries() -> Vec<String> {
    let dashboard: Value = include_str!("../../../monitoring/dashboard.json")
        .parse()
        .unwrap();
    let panels = dashboard["panels"].as_array().unwrap().iter();
    let targets = (panels.filter(|panel| panel["type"] != "row"))
        .flat_map(|panel| panel["targets"].as_array().unwrap());
    let queries: Vec<_> = (targets.map(|it| it["expr"].as_str().unwrap().to_owned())).collect();
    assert!(!queries.is_empty());
    queries
}

/// Returns whether each metric exists with the labels that the query selects or groups it by, and has
/// series with the values that are asked for by name.
fn is_served(query: &str, scrape: &Scrape) -> bool {
    assert!(query.contains("weir_"), "{query}");
    let mut is_served = true;
    for (start, _) in query.match_indices("weir_") {
        let (before, rest) = query.split_at(start);
        let end = rest.find(|it: char| !it.is_ascii_lowercase() && it != '_');
        let (name, rest) = rest.split_at(end.unwrap_or(rest.len()));
        // This is the summary of an exporter that has no buckets, and the demo's has some.
        if rest.starts_with("{quantile=") {
            continue;
        }
        is_served &= scrape.sum(name, &[]).is_some();

        let selector = rest.strip_prefix('{').and_then(|it| it.split('}').next());
        for matcher in selector.into_iter().flat_map(|it| it.split(", ")) {
            let (label, value) = matcher.split_once('=').unwrap();
            for value in value.trim_matches(['~', '"']).split('|') {
                is_served &= match label {
                    "policy" | "le" => scrape.has_label(name, label),
                    _ => scrape.sum(name, &[(label, value)]).is_some(),
                };
            }
        }
        let groups = before
            .rsplit_once(" by (")
            .and_then(|(_, it)| it.split(')').next());
        for label in groups.into_iter().flat_map(|it| it.split(", ")) {
            is_served &= scrape.has_label(name, label);
        }
    }
    is_served
}
