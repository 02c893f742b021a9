//! JSON records that are not one to a line, as exports and `jq` write them.

use serde_json::{Value, json, to_string_pretty};

use super::messy::{assert_as_tidy, site, tidy};
use super::{ANN, BOB, json_line, site_with_rule};

/// The requests of the [tidy] log. Each has text that looks like the end of a record.
fn records() -> Vec<Value> {
    let of_ann = (0..30).map(|it| (ANN, it * 10));
    let record = |(client, start): (&str, i32)| {
        let more = json!({ "http_user_agent": "\\\"}],{\\", "spans": [{ "name": "a" }] });
        json_line(client, start.into(), more).parse().unwrap()
    };
    of_ann.chain([(BOB, 300); 5]).map(record).collect()
}

#[test]
fn every_record_is_read_however_they_are_laid_out() {
    let records = records();
    let (start, end) = records.split_at(9);
    let indented = to_string_pretty(&records).unwrap();
    let each = |write: fn(&Value) -> String| Vec::from_iter(records.iter().map(write));
    let lines = Vec::from_iter(tidy().lines().map(str::to_owned));
    let wrapped = |name: &str| Value::from_iter(lines.iter().map(|it| json!({ name: it })));
    let layouts = [
        ("one line", json!(records).to_string()),
        ("indented", indented.clone()),
        (
            "saved on Windows",
            format!("\u{feff}{}\r\n", indented.replace('\n', "\r\n")),
        ),
        (
            "one to a line",
            format!("[{}]\n", each(Value::to_string).join(",\n")),
        ),
        (
            "joined arrays",
            format!("[]{}\u{feff}{}", json!(start), json!(end)),
        ),
        (
            "indented, with no array",
            each(|it| to_string_pretty(it).unwrap()).join("\n"),
        ),
        ("nothing between them", each(Value::to_string).concat()),
        ("tabs between them", each(Value::to_string).join("\t")),
        ("lines as strings", to_string_pretty(&lines).unwrap()),
        ("from CloudWatch", wrapped("@message").to_string()),
        ("from Grafana", wrapped("line").to_string()),
        ("from Google Cloud", wrapped("textPayload").to_string()),
    ];
    let site = site();
    for (name, log) in layouts {
        let report = site.replay(log);
        assert_as_tidy(name, &report);
        assert_eq!(report["skipped_lines"], json!([]), "{name}");
    }
}

#[test]
fn a_status_and_a_size_may_have_a_decimal_point() {
    let more = json!({ "request": "POST / HTTP/1.1", "status": 401.0, "bytes": 600.0 });
    let log = json_line(ANN, 0.0, more).repeat(2);
    for rule in [
        "limit = '1/h'; count = 'failures'",
        "limit = '500/h'; meter = 'response-bytes'; cost = 1",
    ] {
        let site = site_with_rule(&format!("key = 'ip'; {rule}"));
        assert_eq!(site.replay(&log)["refused"], 1, "{rule}");
    }
}

#[test]
fn an_array_may_be_longer_than_a_line_but_a_record_may_not() {
    let mut records = vec![records(); 40].concat();
    records[7]["padding"] = "a".repeat(70_000).into();
    let report = site().replay(json!(records).to_string());
    assert_eq!(report["requests"], 40 * 35 - 1);
    assert_eq!(report["skipped_lines"][0]["reason"], "over 64 KiB");
}

#[test]
fn a_record_that_is_cut_short_takes_no_other_with_it() {
    let lines = String::from_iter(records().iter().map(|it| format!("{it}\n")));
    for start in ["{\"msec\":\"17", "{\"msec\":", "{", "{\n  \"msec\": 1,"] {
        for (rest, indent) in [(&lines, ""), (&tidy(), ""), (&lines, " "), (&tidy(), "\t")] {
            let log = format!("\n\n{start}\n{rest}").replace('\n', &format!("\n{indent}"));
            let report = site().replay(log);
            assert_as_tidy(start, &report);
            assert_eq!(report["skipped"], 1, "{start}");
            assert_eq!(report["skipped_lines"][0]["examples"][0]["line"], 3);
        }
    }
}

#[test]
fn records_that_are_out_of_reach_are_an_error_and_not_one_request() {
    let site = site();
    let events = json!({ "events": records() });
    for log in [
        events.to_string(),
        to_string_pretty(&events).unwrap(),
        format!("web-1 | {}", json!(records())),
        format!("{0}; {0}", records()[0]),
    ] {
        site.write("export.json", log);
        site.weir("replay", "export.json").fails(5, "`jq");
    }
}
