//! The error of an app's hook reaches the event and the log without its secrets.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use tower_weir::{Identifier, Identity, Limiter, Rate, Rule, key};
use weir_tests::{Logs, wait_until_async};

use crate::http::call::get;
use crate::http::rig::{app, per_ip, policy};

#[tokio::test]
async fn an_identifiers_error_keeps_its_cause_and_loses_its_secrets() {
    for error in [
        "timed out for url (https://auth.example/v1/me?api_key=hunter2)",
        "timed out: postgres://app:hunter2@db.example/users",
        "timed out: host=db.example password=hunter2",
    ] {
        let logs = Logs::capture();
        let heard = Arc::new(Mutex::new(None));
        let hearing = Arc::clone(&heard);
        let fail = move |_| async move { Err::<Option<Identity>, _>(io::Error::other(error)) };
        let limiter = Limiter::builder()
            .identify(Identifier::new(fail))
            .on_event(move |event| {
                if let Some(error) = event.error() {
                    *hearing.lock() = Some(error.to_owned());
                }
            });
        let per_user = Rule::new("user", key::user(), Rate::per_minute(5));
        let app = app(policy([per_ip(5), per_user]).limiter(&limiter.build().unwrap()));
        assert_eq!(get("/").status(&app).await, 503);

        wait_until_async("the hook hears", async || heard.lock().is_some()).await;
        for text in [heard.lock().take().unwrap(), logs.text()] {
            assert!(!text.contains("hunter2"), "{text}");
            assert!(text.contains("timed out"), "{text}");
            assert!(text.contains(".example"), "{text}");
        }
    }
}
