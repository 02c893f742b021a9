//! One request, in every format and behind every prefix.

use serde_json::{Value, json};

use super::{ANN, BOB, json_line, refused, site_with_rule};
use crate::rig::Site;

/// Each has `POST /items/7?page=2` from 203.0.113.7, begun at noon and answered with a 401.
const LINES: [(&str, &str); 19] = [
    (
        "common",
        r#"203.0.113.7 - - [03/Mar/2025:12:00:00 +0000] "POST /items/7?page=2 HTTP/1.1" 401 -"#,
    ),
    (
        "combined",
        r#"203.0.113.7 - ann [03/Mar/2025:13:00:00 +0100] "POST /items/7?page=2 HTTP/2.0" 401 600 "-" "a \"quoted\" agent""#,
    ),
    (
        "virtual host",
        r#"example.com:443 203.0.113.7 - - [03/Mar/2025:06:30:00 -0530] "POST /items/7?page=2 HTTP/1.1" 401 600 "-" "curl/8""#,
    ),
    (
        "a user's name that poses as an address and a time",
        r#"203.0.113.7 - x 192.0.2.6 - [01/Jan/2020:00:00:00 +0000] y [03/Mar/2025:12:00:00 +0000] "POST /items/7?page=2 HTTP/1.1" 401 600"#,
    ),
    (
        "Traefik's common",
        r#"::ffff:203.0.113.7 - - [03/Mar/2025:12:00:00 +0000] "POST /items/7?page=2 HTTP/1.1" 401 600 "-" "-" 12 "web@file" "http://192.0.2.2:80" 3ms"#,
    ),
    (
        "nginx's JSON",
        r#"{"time_iso8601":"2025-03-03T14:00:00+02:00","remote_addr":"203.0.113.7","request":"POST /items/7?page=2 HTTP/1.1","status":"401","body_bytes_sent":"600","http_user_agent":"not \x22escaped\x22"}"#,
    ),
    (
        "nginx's JSON in parts",
        r#"{"msec":"1741003202.500","request_time":"2.250","remote_addr":"203.0.113.7","request_method":"POST","uri":"/items/7","args":"page=2","status":401}"#,
    ),
    (
        "Caddy",
        r#"{"level":"info","ts":1741003201.75,"logger":"http.log.access","request":{"remote_ip":"203.0.113.7","remote_port":"4000","proto":"HTTP/2.0","method":"POST","host":"example.com","uri":"/items/7?page=2","headers":{"User-Agent":["curl/8"]}},"duration":1.5,"size":600,"status":401}"#,
    ),
    (
        "Traefik's JSON",
        r#"{"ClientAddr":"203.0.113.7:4000","ClientHost":"203.0.113.7","ClientUsername":"-","DownstreamContentSize":600,"DownstreamStatus":401,"Duration":3000000000,"RequestMethod":"POST","RequestPath":"/items/7?page=2","StartUTC":"2025-03-03T12:00:00.123456789Z","time":"2025-03-03T12:00:03Z"}"#,
    ),
    (
        "Envoy",
        r#"{"start_time":"2025-03-03T12:00:00.479Z","method":"POST","path":"/items/7?page=2","response_code":401,"bytes_sent":600,"duration":2000,"downstream_remote_address":"203.0.113.7:4000","x-forwarded-for":null,":authority":"example.com"}"#,
    ),
    (
        "ALB",
        r#"h2 2025-03-03T12:00:02.186641Z app/web/50dc6c 203.0.113.7:4000 192.0.2.2:80 0.001 2.000 0.000 401 401 34 600 "POST https://example.com:443/items/7?page=2 HTTP/2.0" "curl/8" - - arn "Root=1" "-" "-" 0 2025-03-03T12:00:00.185000Z "forward" "-" "-""#,
    ),
    (
        "Classic ELB",
        r#"2025-03-03T12:00:00.945958Z web 203.0.113.7:4000 - -1 -1 -1 401 - 0 600 "POST http://example.com:80/items/7?page=2 HTTP/1.1" "curl/8" - -"#,
    ),
    (
        "HAProxy",
        r#"203.0.113.7:4000 [03/Mar/2025:12:00:00.655] web~ app/one 10/0/30/69/109 401 600 - - ---- 1/1/1/1/0 0/0 {example.com|curl/8} "POST /items/7?page=2 HTTP/1.1""#,
    ),
    (
        "HAProxy on HTTP/2, with its HTTPS fields",
        r#"::ffff:203.0.113.7:4000 [03/Mar/2025:12:00:00.655] web~ app/one 0/0/0/7/+7 401 +600 - - ---- 1/1/1/1/0 0/0 "POST https://example.com/items/7?page=2 HTTP/2.0" 0/0000/0/0/0 example.com/TLSv1.3/TLS_AES_256_GCM_SHA384"#,
    ),
    ("Envoy's text", ENVOY),
    (
        "Envoy's text, which escapes no quotes",
        r#"[2025-03-03T12:00:00.310Z] "POST /items/7?page=2 HTTP/2" 401 UF,URX 34 600 226 - "203.0.113.7" "a "quoted" agent\" "cc21d9b0" "example.com" "-""#,
    ),
    ("Istio", ISTIO),
    (
        "Istio, after a failed connection",
        r#"[2025-03-03T12:00:00.409Z] "POST /items/7?page=2 HTTP/1.1" 401 UF upstream_reset_before_response_started{connection_failure} - "TLS error: 1 2 3 4" 0 600 3 - "-" "curl/8" "84961386" "example.com" "10.44.1.27:80" outbound|80||web - 10.44.1.2:8080 203.0.113.7:4000 - -"#,
    ),
    (
        "Istio before 1.9",
        r#"[2025-03-03T12:00:00.409Z] "POST /items/7?page=2 HTTP/1.1" 401 - "-" "-" 0 600 3 1 "-" "curl/8" "84961386" "example.com" "127.0.0.1:80" inbound|8000|http|web 127.0.0.1:41854 10.44.1.27:80 203.0.113.7:0 - default"#,
    ),
];

pub(super) const ENVOY: &str = r#"[2025-03-03T12:00:00.310Z] "POST /items/7?page=2 HTTP/2" 401 - 34 600 226 100 "203.0.113.7" "curl/8" "cc21d9b0" "example.com" "tcp://10.0.2.1:80""#;
pub(super) const ISTIO: &str = r#"[2025-03-03T12:00:00.409Z] "POST /items/7?page=2 HTTP/1.1" 401 - via_upstream - "-" 34 600 226 100 "-" "curl/8" "84961386" "example.com" "10.44.1.27:80" inbound|8000|| 127.0.0.6:41854 10.44.1.27:80 203.0.113.7:4000 - default"#;

pub(super) const CLOUDFRONT_FIELDS: &str = "#Version: 1.0\n#Fields: date time x-edge-location sc-bytes c-ip \
    cs-method cs(Host) cs-uri-stem sc-status cs(Referer) cs(User-Agent) cs-uri-query cs(Cookie) \
    x-edge-result-type x-edge-request-id x-host-header cs-protocol cs-bytes time-taken \
    x-forwarded-for\n";
pub(super) const CLOUDFRONT: &str = "2025-03-03\t12:00:00\tAMS1\t600\t203.0.113.7\tPOST\td1.example.net\t/items/7\t\
    401\t-\tMy%20Agent\tpage=2\t-\tError\tabc==\texample.com\thttps\t62\t0.113\t-";
pub(super) const CLOUDFRONT_JSON: &str = r#"{"date":"2025-03-03","time":"12:00:00","c-ip":"203.0.113.7","cs-method":"POST","cs-uri-stem":"/items/7","sc-status":"401","cs(User-Agent)":"My%20Agent","cs-uri-query":"page=2","x-edge-result-type":"Error"}"#;
const IIS_FIELDS: &str = "#Software: Microsoft Internet Information Services 10.0\n#Fields: date time \
    s-ip cs-method cs-uri-stem cs-uri-query s-port cs-username c-ip cs(User-Agent) sc-status \
    time-taken\n";
const IIS: &str =
    "2025-03-03 12:00:00 192.0.2.2 POST /items/7 page=2 443 - 203.0.113.7 My+Agent 401 15";

pub(super) fn line_of(format: &str) -> &'static str {
    LINES.iter().find(|(name, _)| *name == format).unwrap().1
}

/// Replays `line` twice, under a rule that refuses the second only if every field was read right.
#[track_caller]
fn assert_read(name: &str, flags: &[&str], head: &str, line: &str) -> Value {
    let site = Site::new(
        "[[policy]]\nname = 'items'\nroutes = ['POST /items/{id}']\n\
         outcomes = { failure = [401], ignored = [400] }\n\
         [[policy.rule]]\nname = 'rule'\nkey = ['ip', 'query:page']\nlimit = '1/h'\n\
         count = 'failures'",
    );
    let report = site.replay_with(flags, format!("{head}{line}\n{line}\n"));
    let context = format!("{name}: {report}");
    assert_eq!(
        (&report["requests"], &report["skipped"]),
        (&json!(2), &json!(0)),
        "{context}"
    );
    assert_eq!(report["first"], "2025-03-03T12:00:00Z", "{context}");
    assert_eq!(refused(&report), [(ANN, 1)], "{context}");
    report
}

#[test]
fn every_format_is_recognised_without_a_flag() {
    for (name, line) in LINES {
        assert_read(name, &[], "", line);
    }
    assert_read("no ident", &[], "", &LINES[0].1.replace("- -", "-"));
    for (head, line) in [
        (CLOUDFRONT_FIELDS, CLOUDFRONT),
        ("", CLOUDFRONT),
        ("", CLOUDFRONT_JSON),
        (IIS_FIELDS, IIS),
    ] {
        let report = assert_read("W3C", &[], head, line);
        assert_eq!(report["top_clients"][0]["user_agent"], "My Agent");
    }
}

#[test]
fn a_containers_or_syslogs_prefix_is_ignored() {
    let prefixes = [
        "web-1  | ",
        "\x1b[36mweb-1  | \x1b[0m",
        "2025-03-03T12:00:09.493035218+01:00 stdout F ",
        "2025-03-03T12:00:09.493035218Z ",
        "[pod/web-5d9/web] ",
        "Mar  3 12:00:09 192.0.2.1 web[123]: ",
        "<190>1 2025-03-03T12:00:09.000000+00:00 192.0.2.1 web - - - ",
    ];
    let site = site_with_rule("key = 'ip'; limit = '1/day'");
    let mut log = String::new();
    for (_, line) in LINES {
        log.extend(prefixes.map(|prefix| format!("{prefix}{line}\n")));
        log += &format!(
            "{}\n",
            json!({ "log": format!("{line}\n"), "stream": "stdout" })
        );
    }
    let report = site.replay(log);
    assert_eq!(report["skipped_lines"], json!([]));
    assert_eq!(refused(&report), [(ANN, LINES.len() as u64 * 8 - 1)]);
    assert_eq!(report["first"], "2025-03-03T12:00:00Z");
    assert_eq!(report["last"], "2025-03-03T12:00:00Z");
}

#[test]
fn a_flag_takes_an_nginx_log_format() {
    let plain = "$time_local $host $remote_addr $request $status $upstream_addr [$http_user_agent]";
    let line = "03/Mar/2025:12:00:00 +0000 example.com 203.0.113.7 POST /items/7?page=2 HTTP/1.1 401 \
                192.0.2.2:80, 192.0.2.3:80 [My Agent]";
    for prefix in ["", "Mar  3 12:00:09 edge nginx: "] {
        let report = assert_read(
            "plain",
            &["--log-format", plain],
            "",
            &format!("{prefix}{line}"),
        );
        assert_eq!(report["top_clients"][0]["user_agent"], "My Agent");
    }

    let directive = "log_format own escape=json '$remote_addr|${msec}|'\n  \
                     '\"$request_method $scheme://$host$request_uri\"\\t$status';";
    let line = "203.0.113.7|1741003200.250|\"POST https://example.com/items/7?page=2\"\t401";
    assert_read("a directive", &["--log-format", directive], "", line);

    let site = site_with_rule("key = 'ip'; limit = '1/day'");
    let expanded = site.pipe(&["suggest", "--log-format", " - [] \"\""], b"");
    expanded.fails(2, "the format needs $time_local");
    let joined = site.pipe(
        &["suggest", "--log-format", "$scheme://$host $msec$status"],
        b"",
    );
    joined.fails(2, "nothing separates $msec from $status");
}

#[test]
fn a_flag_names_json_fields() {
    let line = r#"{"at":1741003200250,"who":{"ip":"203.0.113.7"},"ip":"192.0.2.1","http.verb":"POST","where":"/items/7?page=2","code":401}"#;
    let fields = [
        "time=at",
        "address=who.ip",
        "method=http.verb",
        "path=where",
        "status=code",
    ];
    assert_read(
        "own names",
        &fields.map(|it| ["--json-field", it]).concat(),
        "",
        line,
    );

    let site = site_with_rule("key = 'ip'; limit = '1/day'");
    let wrong = site.pipe(&["suggest", "--json-field", "client=ip"], b"");
    wrong.fails(2, "The meanings are time,");
}

#[test]
fn the_request_line_is_preferred_to_a_path_that_the_server_has_rewritten() {
    let site = site_with_rule("key = 'ip'; limit = '3/h'; distinct = 'query:id'");
    let request = |id| format!("GET /item?id={id} HTTP/1.1");
    let record = |id| {
        let more = json!({ "request": request(id), "request_method": "GET", "uri": "/item" });
        json_line(ANN, 0.0, more)
    };
    let records = String::from_iter((0..10).map(record));
    assert_eq!(site.replay(&records)["refused"], 7);
    let by_uri = ["--json-field", "path=uri"];
    assert_eq!(site.replay_with(&by_uri, &records)["refused"], 0);

    let format = "$remote_addr $msec \"$request\" $status $request_method $uri";
    let line = |id| format!("{ANN} 1741003200.000 \"{}\" 200 GET /item\n", request(id));
    let lines = String::from_iter((0..10).map(line));
    let report = site.replay_with(&["--log-format", format], lines);
    assert_eq!(report["refused"], 7);

    let rewritten = |id| json!({ "request": "GET /item HTTP/1.1", "args": format!("id={id}") });
    let records = String::from_iter((0..10).map(|id| json_line(ANN, 0.0, rewritten(id))));
    assert_eq!(site.replay(&records)["refused"], 0);
}

#[test]
fn times_with_no_offset_are_in_the_zone_that_is_given() {
    let line = line_of("HAProxy").replace("12:00:00.655", "13:00:00.655");
    assert_read("HAProxy", &["--time-zone", "Europe/Berlin"], "", &line);
}

#[test]
fn envoys_text_gives_sizes_durations_and_hosts() {
    for line in [ENVOY, ISTIO] {
        let log = format!("{line}\n").repeat(3) + &line.replace(":00.", ":01.");
        for (rule, refused) in [
            ("key = 'ip'; in_flight = 2", 1),
            ("key = 'host'; trusted_key = true; limit = '1/h'", 3),
        ] {
            assert_eq!(site_with_rule(rule).replay(&log)["refused"], refused);
        }
        let log = (0..3).map(|second| line.replace(":00.", &format!(":0{second}.")) + "\n");
        let bytes = "key = 'ip'; limit = '1000/day'; meter = 'response-bytes'; cost = 1";
        let report = site_with_rule(bytes).replay(String::from_iter(log));
        assert_eq!(report["refused"], 1);
    }
}

#[test]
fn hosts_users_and_headers_feed_their_keys() {
    let common = |host: &str, client: &str, user: &str| {
        format!("{host} {client} - {user} [03/Mar/2025:12:00:00 +0000] \"GET / HTTP/1.1\" 200 1\n")
    };
    let log = common("a.example:443", ANN, "ann") + &common("A.example", BOB, "ann");
    let log = log + &common("b.example", "192.0.2.3", "cy");
    for key in ["'host'; trusted_key = true", "'user'", "'basic-user'"] {
        let report = site_with_rule(&format!("key = {key}; limit = '1/h'")).replay(&log);
        assert_eq!(refused(&report), [(BOB, 1)], "{key}");
    }

    let caddy = |client: &str, key: &str| {
        let headers =
            json!({ "X-Api-Key": [key], "Authorization": ["REDACTED"], "Cookie": ["REDACTED"] });
        let request =
            json!({ "remote_ip": client, "method": "GET", "uri": "/", "headers": headers });
        format!(
            "{}\n",
            json!({ "ts": 1741003200.5, "request": request, "status": 200 })
        )
    };
    let log = caddy(ANN, "one") + &caddy(ANN, "two") + &caddy(BOB, "one");
    let report = site_with_rule("key = 'api-key'; trusted_key = true; limit = '1/h'").replay(&log);
    assert_eq!(refused(&report), [(BOB, 1)]);
    let report = site_with_rule("key = 'header:authorization'; trusted_key = true; limit = '1/h'")
        .replay(&log);
    assert_eq!(report["policies"][0]["rules"][0]["fed"], false);
}

#[test]
fn ipv6_clients_count_by_their_prefix() {
    let log = [
        r#"2001:db8:0:1::1 - - [03/Mar/2025:12:00:00 +0000] "GET / HTTP/1.1" 200 1"#,
        r#"2001:db8:0:2::1:80 [03/Mar/2025:12:00:01.000] web app/one 0/0/0/1/1 200 1 - - ---- 1/1/1/1/0 0/0 "GET / HTTP/1.1""#,
        r#"{"start_time":"2025-03-03T12:00:02.0Z","method":"GET","path":"/","downstream_remote_address":"[2001:db8:0:3::1]:80"}"#,
    ];
    let report = site_with_rule("key = 'ip'; limit = '1/h'").replay(log.join("\n"));
    assert_eq!(refused(&report), [("2001:db8::/56", 2)]);
    assert_eq!(report["clients"], 1);
}
