//! Keeps a provider's credentials fresh, and open connections logged in with them.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, timeout};

use super::client::{Sender, Value};
use super::error_reply;
use super::url::Login;
use crate::credentials::{CredentialProvider, RedisCredentials};

/// How long the provider may take.
const FETCH_TIMEOUT: Duration = Duration::from_secs(10);
/// The time between fetches of credentials that do not say how long they last.
const DEFAULT_INTERVAL: Duration = Duration::from_secs(60);
/// The least and the most time between fetches, whatever the credentials say.
const INTERVALS: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(3_600));
/// The pause after the provider has failed, or Redis has refused what it gave.
const RETRY_AFTER: Duration = Duration::from_millis(500);

pub(super) struct Rotation {
    provider: CredentialProvider,
    /// The URL's user and database.
    base: Login,
    /// Asks for a fetch now.
    wanted: Notify,
    latest: watch::Sender<Option<Fetched>>,
    /// The last two logins that any node accepted, the latest first. One may still work on a node
    /// that the provider is ahead of.
    accepted: Mutex<Vec<Login>>,
}

struct Fetched {
    started: Instant,
    /// The last login that the provider gave, or its error if it has never given one.
    login: Result<Login, String>,
}

impl Rotation {
    pub(super) fn new(provider: CredentialProvider, base: Login) -> Self {
        Self {
            provider,
            base,
            wanted: Notify::new(),
            latest: watch::Sender::new(None),
            accepted: Mutex::default(),
        }
    }

    /// Makes every call of the provider, one at a time. It never returns.
    pub(super) async fn run(&self) {
        self.wanted.notified().await;
        let mut is_failing = false;
        loop {
            let started = Instant::now();
            let (login, pause) = match self.fetch().await {
                Ok(credentials) => {
                    is_failing = false;
                    let half = credentials.valid_for.map(|valid_for| valid_for / 2);
                    let pause = half
                        .unwrap_or(DEFAULT_INTERVAL)
                        .clamp(INTERVALS.0, INTERVALS.1);
                    (Ok(self.login(credentials)), pause)
                }
                Err(error) => {
                    if !std::mem::replace(&mut is_failing, true) {
                        tracing::warn!(error, "cannot get new credentials for Redis; trying again");
                    }
                    (self.latest_login().ok_or(error), RETRY_AFTER)
                }
            };
            self.latest.send_replace(Some(Fetched { started, login }));
            let _ = timeout(pause, self.wanted.notified()).await;
        }
    }

    /// Returns the login for a new connection. If the provider fails, or takes longer than
    /// `max_wait`, its previous answer is used.
    pub(super) async fn fresh_login(&self, max_wait: Duration) -> Result<Login, String> {
        let (asked, mut latest) = (Instant::now(), self.latest.subscribe());
        self.wanted.notify_one();
        let is_fresh = |fetched: &Option<Fetched>| {
            fetched
                .as_ref()
                .is_some_and(|fetched| fetched.started >= asked)
        };
        let max_wait = self.latest_login().map_or(FETCH_TIMEOUT * 2, |_| max_wait);
        let _ = timeout(max_wait, latest.wait_for(is_fresh)).await;
        let login = latest.borrow().as_ref().map(|latest| latest.login.clone());
        login.unwrap_or_else(|| Err("the provider has not answered".into()))
    }

    /// Sends `AUTH` on a connection that is logged in as `current`, whenever the credentials
    /// change. Calls go on meanwhile, and a connection whose `AUTH` is refused stays logged in.
    pub(super) async fn keep_logged_in(self: Arc<Self>, sender: Sender, mut current: Login) {
        self.note_accepted(&current);
        let mut changes = self.latest.subscribe();
        let mut is_refused = false;
        loop {
            changes.mark_unchanged();
            let Some(login) = self.latest_login().filter(|login| *login != current) else {
                // The sender lives as long as `self`.
                let _ = changes.changed().await;
                continue;
            };
            match sender.send("AUTH", login.auth_arguments()).await {
                None => return,
                Some(Value::Error(text)) => {
                    if !std::mem::replace(&mut is_refused, true) {
                        let error = error_reply::from_reply(&sender.node, &text);
                        tracing::warn!(%error, "Redis refused the new credentials; trying again");
                    }
                    let _ = timeout(RETRY_AFTER, changes.changed()).await;
                }
                Some(_) => {
                    self.note_accepted(&login);
                    (current, is_refused) = (login, false);
                }
            }
        }
    }

    /// Returns the login to try when a node has refused this one.
    pub(super) fn instead_of(&self, refused: &Login) -> Option<Login> {
        let accepted = self.accepted.lock();
        accepted.iter().find(|login| *login != refused).cloned()
    }

    fn note_accepted(&self, login: &Login) {
        let mut accepted = self.accepted.lock();
        accepted.retain(|other| other != login);
        accepted.insert(0, login.clone());
        accepted.truncate(2);
    }

    async fn fetch(&self) -> Result<RedisCredentials, String> {
        let fetch = AssertUnwindSafe(async { self.provider.fetch().await }).catch_unwind();
        match timeout(FETCH_TIMEOUT, fetch).await {
            Ok(Ok(fetched)) => fetched.map_err(|error| error_reply::printable(&error)),
            Ok(Err(_)) => Err("the provider panicked".into()),
            Err(_) => Err("the provider did not answer within 10 s".into()),
        }
    }

    fn login(&self, credentials: RedisCredentials) -> Login {
        Login {
            user: credentials.user.or_else(|| self.base.user.clone()),
            password: Some(credentials.password),
            database: self.base.database,
        }
    }

    fn latest_login(&self) -> Option<Login> {
        self.latest.borrow().as_ref()?.login.clone().ok()
    }
}
