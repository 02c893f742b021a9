//! Values in a policy file that would be misread, or that are unsafe to print.

use tower_weir::{Config, Rate};

const RULE: &str = "[[policy.rule]]\nname = 'ip'\nkey = 'ip'\nlimit = '5/min'\n";

/// Returns the file's error, or else its description and its warnings.
async fn output(file: &str) -> Result<String, String> {
    let config = file.parse::<Config>().map_err(|error| error.to_string())?;
    let policies = config.build().await.map_err(|error| error.to_string())?;
    Ok(format!("{policies}\n{:?}", policies.warnings()))
}

#[tokio::test]
async fn host_bits_in_a_network_are_an_error_with_the_fix() {
    let network = "['10.0.1.7/24']";
    for file in [
        format!("[[policy]]\nname = 'a'\ndeny.networks = {network}\n{RULE}"),
        format!("[[policy]]\nname = 'a'\nexempt.networks = {network}\n{RULE}"),
        format!("policy = []\n[client_ip]\ntrusted_proxies = {network}\nheader = 'forwarded'"),
    ] {
        let error = output(&file).await.unwrap_err();
        for part in ["line 3", r#""10.0.1.7""#, r#""10.0.1.0/24""#] {
            assert!(error.contains(part), "{error}");
        }
    }
}

#[tokio::test]
async fn a_character_that_cannot_be_seen_is_an_error_that_names_it() {
    for (policy, rule) in [
        ("routes = ['POST /loginX']", ""),
        ("exempt.routes = ['/Xhealth']", ""),
        ("", "tiers = { 'proX' = '9/min' }"),
        ("", "distinct = 'query:idX'"),
        ("", "distinct = 'field:Xid'"),
    ] {
        let file = format!("[[policy]]\nname = 'a'\n{policy}\n{RULE}{rule}");
        output(&file.replace('X', "")).await.unwrap();
        for (character, name) in [("\u{200b}", "U+200B"), ("\u{ad}", "U+00AD")] {
            let error = output(&file.replace('X', character)).await.unwrap_err();
            assert!(error.contains(name), "{error}");
        }
    }
}

#[tokio::test]
async fn spaces_around_a_tiers_name_are_ignored() {
    let file = |name| format!("[[policy]]\nname = 'a'\n{RULE}tiers = {{ '{name}' = '9/min' }}");
    assert_eq!(output(&file(" pro ")).await, output(&file("pro")).await);
}

#[tokio::test]
async fn keys_that_are_joined_in_one_string_are_an_error_with_the_fix() {
    let by = |key| format!("{RULE}[[policy.rule]]\nname = 'b'\nlimit = '5/h'\nkey = '{key}'");
    for settings in [
        by("account:email and ip"),
        by("account:email,ip"),
        by("field:email, ip"),
        by("query:id+ip"),
        by("query:id OR user"),
        by("ip, user"),
        "preset = 'signup'\naccount = 'email or username'".to_owned(),
    ] {
        let file = format!("[[policy]]\nname = 'a'\n{settings}");
        let error = output(&file).await.unwrap_err();
        assert!(error.contains("first_of"), "{error}");
    }
    let spaced = format!("[[policy]]\nname = 'a'\n{}", by("field:order number"));
    output(&spaced).await.unwrap();
}

#[tokio::test]
async fn a_capital_m_is_an_error_with_the_fix() {
    let error = "100/M".parse::<Rate>().unwrap_err().to_string();
    assert!(error.contains("`min`") && error.contains("`month`"));
    for file in [
        format!("[[policy]]\nname = 'a'\n{}", RULE.replace("min", "M")),
        format!("[[policy]]\nname = 'a'\n{RULE}tiers = {{ pro = '9/2M' }}"),
        format!("[[policy]]\nname = 'a'\nbody_timeout = '1M'\n{RULE}"),
        "policy = []\n[store]\nurl = 'redis://localhost'\ntimeout = '1M'".to_owned(),
    ] {
        let error = file.parse::<Config>().unwrap_err().to_string();
        assert!(error.contains("a capital `M`"), "{error}");
    }
}

#[tokio::test]
async fn an_error_about_a_huge_name_keeps_its_fix() {
    let file = format!("[[policy]]\nname = '{}'\n{RULE}", "x".repeat(900_000));
    let error = output(&file).await.unwrap_err();
    assert!(error.len() < 400 && error.contains("use 1 to 64"));
}

#[tokio::test]
async fn no_value_is_echoed_as_it_is() {
    let policy = |settings: &str| format!("[[policy]]\nname = 'a'\n{settings}\n{RULE}");
    let rule = |settings: &str| policy("") + "[[policy.rule]]\n" + settings;
    let with_key = |key: &str| rule(&format!("name = 'b'\nlimit = '1/s'\nkey = \"{key}\""));
    let files = [
        format!("[[policy]]\nname = \"VALUE\"\n{RULE}"),
        policy("\"VALUE\" = 1"),
        policy("preset = \"VALUE\""),
        policy("routes = [\"/VALUE\"]"),
        policy("routes = [\"/:VALUE\"]"),
        policy("routes = [\"/<VALUE>\"]"),
        policy("exempt.routes = [\"/VALUE\"]"),
        policy("deny.networks = [\"VALUE\"]"),
        policy("silence_warnings = [\"VALUE\"]"),
        rule("name = \"VALUE\"\nkey = 'ip'\nlimit = '1/s'"),
        rule("name = 'b'\nkey = 'ip'\nlimit = \"VALUE\""),
        rule("name = 'b'\nkey = 'ip'\nlimit = '1/s'\nmeter = \"VALUE\""),
        rule("name = 'b'\nkey = 'ip'\nlimit = '1/s'\ntiers = { \"VALUE\" = '2/s' }"),
        rule("name = 'b'\nkey = 'ip'\nlimit = '1/s'\ndistinct = \"query:VALUE\""),
        with_key("VALUE"),
        with_key("header:VALUE"),
        with_key("cookie:VALUE"),
        with_key("query:VALUE"),
        with_key("field:VALUE"),
        with_key("named:VALUE"),
    ];
    let (word, words) = ("x".repeat(9_000), "x ".repeat(4_500) + "x");
    let mut echoed = Vec::new();
    for file in &files {
        for value in [r"a\u001b[2Jb", r"a\u009bb", r"a\u202eb", &word, &words] {
            let (Ok(text) | Err(text)) = output(&file.replace("VALUE", value)).await;
            if text.contains(['\u{1b}', '\u{9b}', '\u{202e}']) || text.len() > 2_000 {
                echoed.push(format!("{:?} in {file:?}", &value[..7]));
            }
        }
    }
    assert!(echoed.is_empty(), "{}", echoed.join("\n"));
}
