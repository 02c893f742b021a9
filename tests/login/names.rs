//! Unusual account names, under a limiter that has declared no folding. `tests/store/upgrade/names.rs`
//! tests what the releases stored under such names.

use tower_weir::{Caller, Limiter, Outcome, Policy, Reason, key, presets};
use weir_tests::rig::{On, SECRET, Stores};

/// Runs a test on the login preset, once on each store.
async fn on_both_stores(test: impl AsyncFn(Policy)) {
    for on in [On::Memory, On::Redis] {
        let stores = Stores::start(on);
        let limiter = Limiter::builder().store(stores.open().await).secret(SECRET);
        let preset = presets::adaptive_login(key::account("email"));
        test(limiter.build().unwrap().preset(preset).build().unwrap()).await;
    }
}

/// Guesses five times under each name, from a new subnet each time, and returns how many guesses
/// were admitted.
async fn guesses(login: &Policy, names: &[&str]) -> usize {
    let mut admitted = 0;
    for (subnet, name) in (0..).zip(names.repeat(5)) {
        let caller = Caller::new().ip([198, 18, subnet, 1]).account(name);
        if let Ok(attempt) = login.begin(&caller).await {
            let _ = attempt.settle(Outcome::Failure).await;
            admitted += 1;
        }
    }
    admitted
}

#[tokio::test]
async fn the_spellings_of_a_name_share_one_allowance_and_other_names_have_their_own() {
    on_both_stores(async |login| {
        for spellings in [
            ["ann", "a\u{AD}nn", "an\u{200B}n", "ann\u{1}", "ÁÑŇ"],
            ["Æsa", "aesa", "ǣsa", "ＡＥＳＡ", "aeſa"],
            ["Андрей", "андреи\u{306}", "АНДРЕЙ", "Андрёй", "Андреи"],
            ["さくら", "サクラ", "ｻｸﾗ", "ざくら", "㋚くら"],
            ["山田", "⼭田", "山⽥", "山\u{FE00}田", "\u{FEFF}山田"],
            ["山本", "⼭本", "山\u{2060}本", "山本\0", " 山本"],
        ] {
            assert_eq!(guesses(&login, &spellings).await, 5, "{spellings:?}");
        }
    })
    .await;
}

#[tokio::test]
async fn names_without_letters_share_one_allowance() {
    on_both_stores(async |login| {
        assert_eq!(guesses(&login, &["\u{200B}", "\u{301}", "\u{1}"]).await, 5);
    })
    .await;
}

/// PostgreSQL and MySQL read this name as `maria`, and ICU4X as `mraia`.
#[tokio::test]
async fn a_name_that_collations_read_differently_is_refused() {
    on_both_stores(async |login| {
        let caller = Caller::new()
            .ip([192, 0, 2, 1])
            .account("m\u{363}\u{1DCA}ia");
        let refusal = login.begin(&caller).await.unwrap_err();
        assert_eq!(refusal.reason(), Reason::UnreadableKey);
    })
    .await;
}
