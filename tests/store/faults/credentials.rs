//! Passwords and tokens that change while the store runs.

use std::fs;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tempfile::TempDir;
use tower_weir_redis::{Cause, CredentialProvider, RedisCredentials, RedisStore, Settings};
use weir_tests::redis::{Cluster, Redis};
use weir_tests::{Logs, wait_until_async};

use crate::faults::load::Load;
use crate::faults::support::*;

fn with_provider(url: String, provider: CredentialProvider) -> RedisStore {
    let store = open(Settings {
        credentials: Some(provider),
        ..settings(url, GENEROUS)
    });
    store.unwrap()
}

/// A provider of whatever token the test has set, which names its user. `None` is an error.
#[derive(Clone, Default)]
struct Issuer(Arc<Mutex<Option<String>>>);

impl Issuer {
    fn issue(&self, token: Option<&str>) {
        *self.0.lock() = token.map(str::to_owned);
    }

    fn provider(&self) -> CredentialProvider {
        let issuer = self.clone();
        CredentialProvider::new(move || {
            let token = issuer.0.lock().clone();
            async move {
                let user = token.ok_or("the issuer\nis down")?;
                let credentials = RedisCredentials::new(format!("hunter-{user}")).user(user);
                Ok(credentials.valid_for(Duration::from_millis(400)))
            }
        })
    }
}

fn add_user(server: &Redis, user: &str) {
    let password = format!(">hunter-{user}");
    server.command(&["ACL", "SETUSER", user, "on", &password, "~*", "+@all"]);
}

fn is_logged_in(server: &Redis, user: &str) -> bool {
    let clients = server.command(&["CLIENT", "LIST"]);
    clients.text().contains(&format!(" user={user} "))
}

/// Deleting a user closes its connections, as the expiry of a token does on a hosted server.
#[tokio::test]
async fn tokens_that_expire_cost_no_failed_request_and_no_lost_count() {
    let locked = Redis::builder().password("unknown");
    let (redis, cluster) = (locked.start(), Cluster::start_with(locked, 0));
    for servers in [std::slice::from_ref(&redis), cluster.nodes()] {
        let issuer = Issuer::default();
        servers.iter().for_each(|server| add_user(server, "token0"));
        issuer.issue(Some("token0"));
        let store = with_provider(format!("redis://{}", servers[0].addr()), issuer.provider());
        let changes = Changes::of(&store);
        let load = Load::start(&store, GENEROUS).await;
        for number in 1..=4 {
            let (old, new) = (format!("token{}", number - 1), format!("token{number}"));
            servers.iter().for_each(|server| add_user(server, &new));
            issuer.issue(Some(&new));
            for server in servers {
                wait_until_async("it logs in again", async || !is_logged_in(server, &old)).await;
                server.command(&["ACL", "DELUSER", &old]);
            }
            load.flows().await;
        }
        assert_eq!((load.failed(), load.finish().await), (0, 0));
        assert!(changes.all().is_empty());
    }
}

#[tokio::test]
async fn a_password_file_that_changes_every_two_seconds_costs_nothing() {
    let logs = Logs::capture();
    let (redis, dir) = (
        Redis::builder().password("hunter 0").start(),
        TempDir::new().unwrap(),
    );
    let file = dir.path().join("password");
    fs::write(&file, "hunter 0\n").unwrap();
    let provider = CredentialProvider::password_file(file.clone());
    let store = with_provider(format!("redis://{}", redis.addr()), provider);
    let load = Load::start(&store, GENEROUS).await;
    for number in 1..=3 {
        let password = format!("hunter {number}");
        let change_file = || fs::write(&file, format!("{password}\r\n")).unwrap();
        let change_server = || redis.command(&["CONFIG", "SET", "requirepass", &password]);
        let pause = || tokio::time::sleep(Duration::from_millis(667));
        // The file is empty for a moment. Then it and the server change, in either order.
        fs::write(&file, "").unwrap();
        pause().await;
        if number == 2 {
            change_file();
            let was_refused = async || logs.contains("refused the new credentials");
            wait_until_async("it tries the password too early", was_refused).await;
            change_server();
        } else {
            change_server();
            pause().await;
            change_file();
        }
        pause().await;
    }
    assert_eq!((load.failed(), load.finish().await), (0, 0));

    redis.command(&["CLIENT", "KILL", "USER", "default"]);
    assert_recovers(&store, &Load::steps()[0]).await;
    assert!(!logs.contains("hunter"));
}

#[tokio::test]
async fn a_new_connection_falls_back_on_the_credentials_that_last_worked() {
    let (redis, issuer) = (
        Redis::builder().password("unknown").start(),
        Issuer::default(),
    );
    add_user(&redis, "first");
    issuer.issue(Some("first"));
    let store = with_provider(format!("redis://{}", redis.addr()), issuer.provider());
    store.remote().ready().await.unwrap();
    for token in [None, Some("not-yet-known")] {
        issuer.issue(token);
        redis.command(&["CLIENT", "KILL", "USER", "first"]);
        assert_recovers(&store, &charge(id(0, 1), 5)).await;
    }
    add_user(&redis, "not-yet-known");
    let has_switched = async || is_logged_in(&redis, "not-yet-known");
    wait_until_async("it takes the new token", has_switched).await;
}

#[tokio::test]
async fn a_shard_that_has_yet_to_get_the_new_password_is_reached_with_the_old() {
    let cluster = Cluster::start_with(Redis::builder().password("unknown"), 0);
    for node in cluster.nodes() {
        add_user(node, "first");
    }
    let issuer = Issuer::default();
    issuer.issue(Some("first"));
    let url = format!("redis://{}", cluster.primary(0).addr());
    let store = with_provider(url, issuer.provider());
    let on_each_shard = [0, 30, 60].map(|group| charge(id(group, 1), 5));
    for steps in &on_each_shard {
        assert_recovers(&store, steps).await;
    }

    add_user(cluster.primary(0), "second");
    issuer.issue(Some("second"));
    let has_switched = async || is_logged_in(cluster.primary(0), "second");
    wait_until_async("one shard takes the new password", has_switched).await;
    for node in cluster.nodes() {
        node.command(&["CLIENT", "KILL", "USER", "first"]);
    }
    for steps in &on_each_shard {
        assert_recovers(&store, steps).await;
    }
}

#[tokio::test]
async fn a_provider_that_fails_is_named_and_asked_again() {
    let (redis, issuer) = (
        Redis::builder().password("unknown").start(),
        Issuer::default(),
    );
    let url = format!("redis://{}", redis.addr());
    let missing = CredentialProvider::password_file(redis.socket().with_file_name("hunter2"));
    let panicking = CredentialProvider::new(async || panic!("on purpose"));
    for (provider, problem) in [
        (missing, "the password file cannot be read"),
        (panicking, "the provider panicked"),
        (issuer.provider(), "the issuer is down"),
    ] {
        let error = with_provider(url.clone(), provider)
            .remote()
            .ready()
            .await
            .unwrap_err();
        assert_eq!(error.cause(), Cause::NoCredentials);
        let message = error.to_string();
        assert!(
            message.contains(problem) && !message.contains("hunter"),
            "{message}"
        );
    }

    let store = with_provider(url, issuer.provider());
    store.remote().ready().await.unwrap_err();
    add_user(&redis, "late");
    issuer.issue(Some("late"));
    assert_recovers(&store, &charge(id(0, 1), 5)).await;
}
