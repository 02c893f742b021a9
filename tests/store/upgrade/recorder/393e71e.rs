//! Records the release that added meters, debts, the adaptive preset and revocation.

mod common;

use tower_weir::{Caller, Rate, Rule, key, presets};

use common::{DAY, NAMES, Recorder, address};

#[tokio::test]
async fn record() {
    let mut recorder = Recorder::start().await;
    recorder.rates_slots_and_blocks().await;
    recorder.logins().await;

    let rule = || Rule::new("ip", key::ip(), Rate::per_day(7));
    for (name, rule) in [("debts", rule()), ("meters", rule().meter("tokens"))] {
        let policy = recorder.policy(name, rule);
        policy.charge(&address().cost(50)).await.unwrap();
    }

    let login = recorder.build(presets::adaptive_login(key::account("email")));
    for name in NAMES {
        recorder.earn_cookie(&login, name, "revoked").await;
        login
            .revoke_devices(&Caller::new().account(name))
            .await
            .unwrap();
        recorder.earn_cookie(&login, name, "valid").await;
        recorder.fail(&login, name, 5).await;
    }

    let surge = recorder.build(presets::adaptive_login(key::account("email")).name("surge"));
    surge.force_surge(true, DAY).await.unwrap();
    recorder.save();
}
