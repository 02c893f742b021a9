//! The `host` key.

use tower_weir::{Rate, Rule, key};

use crate::http::call::{Call, get};
use crate::http::rig::Rig;

on_each_store![
    every_spelling_of_a_host_shares_one_counter,
    other_hosts_and_ports_have_their_own,
];

fn per_host() -> Rule {
    Rule::new("host", key::host(), Rate::per_day(1))
        .trusted_key()
        .reject_if_missing()
}

fn at(host: &str) -> Call {
    get("/").header("host", host)
}

async fn every_spelling_of_a_host_shares_one_counter(rig: &Rig) {
    let app = rig.app([per_host()]);
    assert_eq!(at("a.example").status(&app).await, 200);
    for call in [
        at("A.example"),
        at("a.example:80"),
        at("a.example:443"),
        at("a.example."),
        at("A.EXAMPLE.:80"),
        // HTTP/2 has no `Host` header: the authority is part of the URI.
        get("https://a.example/"),
        get("http://A.example.:80/"),
        get("https://a.example:443/").header("host", "a.example"),
    ] {
        assert_eq!(call.status(&app).await, 429, "{call:?}");
    }
    assert_eq!(at("[2001:db8::a]").status(&app).await, 200);
    assert_eq!(at("[2001:DB8::A]:80").status(&app).await, 429);
}

async fn other_hosts_and_ports_have_their_own(rig: &Rig) {
    let app = rig.app([per_host()]);
    for host in ["a.example", "b.example", "a.example:8080", "www.a.example"] {
        assert_eq!(at(host).statuses(&app).await, [200, 429], "{host}");
    }
}

#[tokio::test]
async fn a_request_with_no_host_or_with_two_gets_a_400() {
    let app = Rig::memory().app([per_host()]);
    for call in [
        get("/"),
        at(""),
        at("a.example").header("host", "b.example"),
    ] {
        assert_eq!(call.status(&app).await, 400, "{call:?}");
    }
}
