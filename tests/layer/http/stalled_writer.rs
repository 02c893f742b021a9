//! A writer that stalls in the middle of the policy file. Tokio's clock is paused, so the waits here
//! take no time.

use std::fs;
use std::time::Duration;

use tempfile::NamedTempFile;
use tokio::time::sleep;
use tower_weir::{Config, Policies};

const WHOLE: &str = "\
[[policy]]
name = 'first'
preset = 'search'

[[policy]]
name = 'second'
[[policy.rule]]
name = 'daily'
key = 'ip'
limit = '5/day'
[[policy.rule]]
name = 'monthly'
key = 'ip'
limit = '900/month'
cost = 25
";

async fn watched() -> (NamedTempFile, Policies) {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, WHOLE).unwrap();
    let policies = Config::load(&file).unwrap().watch().await.unwrap();
    (file, policies)
}

async fn described(text: &str) -> String {
    let config: Config = text.parse().unwrap();
    config.build().await.unwrap().to_string()
}

#[tokio::test(start_paused = true)]
async fn no_start_of_the_file_is_applied_during_a_stall() {
    let (file, policies) = watched().await;
    let before = policies.to_string();
    for length in 0..WHOLE.len() {
        fs::write(&file, &WHOLE[..length]).unwrap();
        sleep(Duration::from_secs(4)).await;
        assert_eq!(policies.to_string(), before, "{}", &WHOLE[..length]);
    }
}

#[tokio::test(start_paused = true)]
async fn nor_are_the_first_lines_of_a_new_version() {
    let (file, policies) = watched().await;
    let before = policies.to_string();
    let new = format!("# A new version.\n{}", WHOLE.replace("5/day", "6/day"));
    for (length, _) in new.trim_end().match_indices('\n') {
        fs::write(&file, &new[..=length]).unwrap();
        sleep(Duration::from_secs(4)).await;
        assert_eq!(policies.to_string(), before, "{}", &new[..length]);
    }
    fs::write(&file, &new).unwrap();
    sleep(Duration::from_secs(1)).await;
    assert_eq!(policies.to_string(), described(&new).await);
}

#[tokio::test(start_paused = true)]
async fn a_deletion_applies_in_the_documented_time() {
    let (first, second) = WHOLE.split_once("\n\n").unwrap();
    for (new, seconds) in [(first, 6), (second, 1), ("policy = []", 1)] {
        let (file, policies) = watched().await;
        fs::write(&file, new).unwrap();
        sleep(Duration::from_secs(seconds)).await;
        assert_eq!(policies.to_string(), described(new).await);
    }
}

#[tokio::test(start_paused = true)]
async fn a_version_is_compared_with_the_one_in_force() {
    let (file, policies) = watched().await;
    let longer = format!("{WHOLE}[[policy]]\nname = 'third'\npreset = 'search'\n");
    for version in [&longer, "this is no policy file", WHOLE] {
        fs::write(&file, version).unwrap();
        sleep(Duration::from_secs(4)).await;
        assert!(policies.get("third").is_some(), "{version}");
    }
}
