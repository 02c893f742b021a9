//! Lines that look like requests, though the service got none.

use serde_json::{Value, json};

use super::formats::{CLOUDFRONT, CLOUDFRONT_FIELDS, CLOUDFRONT_JSON, ISTIO, line_of};
use super::messy::site;
use super::{ANN, warnings};

/// Asserts that `served` is one request, and that the `others` are left out with no warning.
#[track_caller]
fn assert_left_out(flags: &[&str], served: &str, others: &[String], reason: &str) {
    let report = site().replay_with(flags, format!("{served}\n{}\n", others.join("\n")));
    let skipped = &report["skipped_lines"][0];
    let found = json!([report["requests"], skipped["count"], warnings(&report)]);
    assert_eq!(found, json!([1, others.len(), []]), "{report}");
    assert!(skipped["reason"].as_str().unwrap().contains(reason));
}

#[test]
fn only_caddys_access_lines_count() {
    let access = line_of("Caddy");
    let from = |logger| access.replace("http.log.access", logger);
    let admin = json!({
        "level": "info", "ts": 1741003200.5, "logger": "admin.api", "msg": "received request",
        "method": "POST", "host": "localhost:2019", "uri": "/load", "remote_ip": "127.0.0.1",
    });
    let others = [
        from("http.log.error"),
        from("http.log.error.log0"),
        from("http.handlers.reverse_proxy"),
        json!({ "log": from("http.log.error") }).to_string(),
        json!({ "logger": "http.handlers.reverse_proxy", "msg": "selected upstream" }).to_string(),
        admin.to_string(),
    ];
    assert_left_out(&[], &from("http.log.access.log0"), &others, "Caddy");
}

#[test]
fn what_cloudfront_answers_itself_is_left_out() {
    let with = |result| CLOUDFRONT.replace("Error", result);
    let own = [
        "Hit",
        "OriginShieldHit",
        "Redirect",
        "FunctionGeneratedResponse",
    ];
    for head in [CLOUDFRONT_FIELDS, ""] {
        for result in ["Miss", "RefreshHit", "Error"] {
            let served = format!("{head}{}", with(result));
            assert_left_out(&[], &served, &own.map(with), "cache");
        }
    }

    let hit = CLOUDFRONT_JSON.replace("Error", "Hit");
    assert_left_out(&[], CLOUDFRONT_JSON, &[hit], "cache");

    // A hit becomes an error if the client hangs up, and a later column tells what it was.
    let ended = |result, detail| {
        format!("{CLOUDFRONT}\tTLSv1.3\tAES\t{result}\tHTTP/2.0\t-\t-\t4000\t0.1\t{detail}")
    };
    let others = [
        ended("Hit", "ClientCommError"),
        ended("Error", "ClientGeoBlocked"),
    ];
    assert_left_out(&[], &ended("Miss", "ClientCommError"), &others, "cache");

    // CloudFront writes many small files, and some have only hits.
    let site = site();
    site.write("hits.log", with("Hit"));
    assert_eq!(site.replay_with(&["hits.log"], CLOUDFRONT)["requests"], 1);
    let only_hits = site.weir("replay", "hits.log");
    only_hits.fails(5, "holds no requests, only 1 line");
}

#[test]
fn what_other_proxies_answer_themselves_is_left_out() {
    let (haproxy, alb) = (line_of("HAProxy"), line_of("ALB"));
    let others = [
        haproxy.replace("app/one", "app/<CACHE>"),
        haproxy.replace("app/one", "web/<STATS>"),
        haproxy
            .replace("app/one", "web/<NOSRV>")
            .replace("----", "LR--"),
        haproxy.replace("----", "PR--"),
        haproxy.replace("----", "PT--"),
        alb.replace("forward", "waf"),
        alb.replace("forward", "waf,authenticate"),
        alb.replace("forward", "redirect"),
        alb.replace("forward", "waf,fixed-response"),
        ISTIO.replace("via_upstream", "direct_response"),
        line_of("nginx's JSON").replace('}', r#","upstream_cache_status":"HIT"}"#),
    ];
    assert_left_out(&[], haproxy, &others, "cache");

    // This layout starts as the common one does, which must not get a second try at the line.
    let format =
        "$remote_addr - - [$time_local] \"$request\" $status $bytes_sent $upstream_cache_status";
    let with = |status| format!("{} {status}", line_of("common"));
    let flags = ["--log-format", format];
    assert_left_out(&flags, &with("MISS"), &[with("HIT")], "cache");
}

#[test]
fn the_calls_that_a_sidecars_own_pod_makes_are_left_out() {
    let outbound = |from: &str| {
        let line = ISTIO.replace(
            "inbound|8000|| 127.0.0.6:41854",
            "outbound|80||db 10.44.1.27:5",
        );
        line.replace(ANN, from)
    };
    let mut json: Value = line_of("Envoy").parse().unwrap();
    json["upstream_cluster"] = "PassthroughCluster".into();
    json["upstream_local_address"] = "10.44.1.27:5".into();
    json["downstream_remote_address"] = "10.44.1.27:4000".into();
    let own = [outbound("10.44.1.27"), json.to_string()];
    assert_left_out(&[], ISTIO, &own, "sidecar");
    // A gateway calls every request outbound.
    assert_left_out(&[], &outbound(ANN), &own, "sidecar");
}

#[test]
fn caddys_console_format_is_read_as_its_json_is() {
    let mut fields: Value = line_of("Caddy").parse().unwrap();
    let is_column = |name: &str| ["level", "ts", "logger"].contains(&name);
    (fields.as_object_mut().unwrap()).retain(|name, _| !is_column(name));
    for time in [
        "2025/03/03 12:00:01.750",
        "caddy-1  | 2025/03/03 12:00:01.750",
        "1.74100320175e+09",
    ] {
        let from = |logger| format!("{time}\t\x1b[34mINFO\x1b[0m\t{logger}\ta message\t{fields}");
        let access = from("http.log.access.log0");
        assert_left_out(&[], &access, &[from("http.log.error.log0")], "Caddy");
        assert_eq!(site().replay(access)["first"], "2025-03-03T12:00:00Z");
    }
}
