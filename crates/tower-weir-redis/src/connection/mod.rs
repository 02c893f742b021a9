//! Opens connections: the URL, TLS, the login, and the choice among a name's addresses.
//!
//! Nothing here knows of the script or of requests.

pub(crate) mod address;
pub(crate) mod client;
pub(crate) mod error_reply;
mod relay;
mod rotation;
mod tls;
pub(crate) mod url;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{sleep, timeout};

use self::address::{Address, Endpoint};
use self::client::{Connection, Pending, Value};
use self::rotation::Rotation;
use self::tls::TlsSetup;
use self::url::{Login, Target};
use crate::error::{Cause, SettingError, StoreError};
use crate::settings::Settings;

/// How long one of a name's addresses is tried alone, before the next is tried beside it.
const HEAD_START: Duration = Duration::from_millis(250);

const LONE_WORD: &str = "the word before the URL's @ was sent as the password. For a user that has \
    no password, write USER:@ before the host";

/// Sends a connection's first commands, which leave together. It may be called for several
/// connections, of which one is kept.
pub(crate) trait Greeting: Fn(&Connection) -> Vec<Pending> + Sync {}
impl<F: Fn(&Connection) -> Vec<Pending> + Sync> Greeting for F {}

/// A connection, and the replies to its [`Greeting`].
pub(crate) type Opened = (Connection, Vec<Value>);

pub(crate) struct Connector {
    login: Login,
    /// The login in its place, if the URL has a lone word and no provider makes that a user.
    lone_password: Option<Login>,
    rotation: Option<Arc<Rotation>>,
    tls: Option<TlsSetup>,
    timeout: Duration,
    test_addresses: Vec<SocketAddr>,
    /// Set once a proxy is known to hang up on fred's own greeting.
    needs_relay: AtomicBool,
}

impl Connector {
    pub(crate) fn new(target: &Target, settings: &Settings) -> Result<Self, SettingError> {
        let rotation = |provider| Arc::new(Rotation::new(provider, target.login.clone()));
        Ok(Self {
            login: target.login.clone(),
            lone_password: target.login.with_lone_word_as_password(),
            rotation: settings.credentials.clone().map(rotation),
            tls: TlsSetup::new(target, &settings.tls)?,
            timeout: settings.timeout,
            test_addresses: settings.test_addresses.clone(),
            needs_relay: AtomicBool::new(false),
        })
    }

    /// Returns the task that calls the credential provider, if there is one. It must be spawned.
    pub(crate) fn credentials_task(&self) -> Option<impl Future<Output = ()> + use<>> {
        let rotation = self.rotation.clone()?;
        Some(async move { rotation.run().await })
    }

    /// Connects to a data node. The connection stays logged in when the credentials change.
    pub(crate) async fn open(
        &self,
        address: &Address,
        greet: &impl Greeting,
    ) -> Result<Opened, StoreError> {
        let Some(rotation) = &self.rotation else {
            let login = self.lone_password.as_ref().unwrap_or(&self.login);
            return match self.open_as(address, login, greet).await {
                Err(error)
                    if error.cause() == Cause::WrongPassword && self.lone_password.is_some() =>
                {
                    Err(error.with(LONE_WORD))
                }
                opened => opened,
            };
        };
        // Requests may be waiting, so a slow provider gets half of their time.
        let fresh = rotation.fresh_login(self.timeout.min(Duration::from_secs(2)) / 2);
        let mut login = fresh
            .await
            .map_err(|why| StoreError::new(Cause::NoCredentials, address.to_string()).with(why))?;
        let mut opened = self.open_as(address, &login, greet).await;
        if matches!(&opened, Err(error) if error.cause() == Cause::WrongPassword)
            && let Some(previous) = rotation.instead_of(&login)
        {
            login = previous;
            opened = self.open_as(address, &login, greet).await;
        }
        let (mut connection, replies) = opened?;
        let sender = connection.sender.clone();
        connection.attach(rotation.clone().keep_logged_in(sender, login));
        Ok((connection, replies))
    }

    /// Connects with a fixed login. Of a name's addresses, the first that answers is used.
    pub(crate) async fn open_as(
        &self,
        address: &Address,
        login: &Login,
        greet: &impl Greeting,
    ) -> Result<Opened, StoreError> {
        let node = Arc::<str>::from(address.to_string());
        let resolved = self.within_limit(&node, address.endpoints(&self.test_addresses));
        let mut untried = resolved.await?.into_iter();
        let mut attempts = FuturesUnordered::new();
        let mut failure = StoreError::new(Cause::Unreachable, node.clone());
        loop {
            if let Some(endpoint) = untried.next() {
                attempts.push(self.open_endpoint(&node, endpoint, login, greet));
            }
            tokio::select! {
                biased;
                attempt = attempts.next() => match attempt {
                    None => return Err(failure),
                    Some(Err(error)) if error.is_about_the_route() => failure = error,
                    // The server has answered, and its other addresses would say the same.
                    Some(answer) => return answer,
                },
                () = sleep(HEAD_START), if untried.len() > 0 => {}
            }
        }
    }

    /// Gives up on `work` if it hangs, so that the next attempt can start. A connection takes up to
    /// seven round trips, and a usable one takes less than the timeout for each.
    pub(crate) async fn within_limit<T>(
        &self,
        node: &Arc<str>,
        work: impl Future<Output = Result<T, StoreError>>,
    ) -> Result<T, StoreError> {
        let limit = (8 * self.timeout).clamp(Duration::from_secs(2), Duration::from_secs(10));
        let outcome = timeout(limit, work).await;
        outcome.unwrap_or_else(|_| Err(StoreError::new(Cause::Timeout, node.clone())))
    }

    /// Connects directly, or through the relay if the other end hangs up on a direct connection.
    async fn open_endpoint(
        &self,
        node: &Arc<str>,
        endpoint: Endpoint,
        login: &Login,
        greet: &impl Greeting,
    ) -> Result<Opened, StoreError> {
        let attempt =
            |relayed| self.within_limit(node, self.greet(node, &endpoint, login, greet, relayed));
        if self.needs_relay.load(Relaxed) {
            return attempt(true).await;
        }
        let hang_up = match attempt(false).await {
            Err(error) if client::is_hang_up(&error) => error,
            // fred sends `PING` unless it has a login to send, and no ACL forbids logging in.
            Err(error) if client::is_ping_forbidden(&error) => {
                let login = Login {
                    user: Some("default".to_owned()),
                    ..login.clone()
                };
                let attempt = self.greet(node, &endpoint, &login, greet, false);
                return self.within_limit(node, attempt).await;
            }
            // A plain-text Redis waits silently for the end of the TLS greeting's first line.
            Err(error) if error.cause() == Cause::Timeout && self.tls.is_some() => {
                return Err(error.with("check that this is its TLS port"));
            }
            other => return other,
        };
        let relayed = match attempt(true).await {
            Err(error) if error.is_about_the_route() => {
                return Err(match self.tls {
                    None => hang_up.with(client::NOT_REDIS),
                    Some(_) => hang_up,
                });
            }
            other => other?,
        };
        // The server may only have been restarting.
        match attempt(false).await {
            Err(error) if client::is_hang_up(&error) => {
                self.needs_relay.store(true, Relaxed);
                Ok(relayed)
            }
            direct => direct,
        }
    }

    async fn greet(
        &self,
        node: &Arc<str>,
        endpoint: &Endpoint,
        login: &Login,
        greet: &impl Greeting,
        relayed: bool,
    ) -> Result<Opened, StoreError> {
        let tls = self.tls.as_ref();
        let mut connection = if relayed {
            relay::connect(node, endpoint, tls).await?
        } else {
            Connection::start(node, endpoint, login, tls)
        };
        let authenticate = (relayed && !login.is_anonymous())
            .then(|| connection.send("AUTH", login.auth_arguments()));
        let select = (login.database != 0)
            .then(|| connection.send("SELECT", vec![login.database.to_string().into()]));
        let greeting = greet(&connection);

        for pending in authenticate.into_iter().chain(select) {
            if let Value::Error(text) = connection.wait_for(pending).await? {
                return Err(error_reply::from_reply(node, &text));
            }
        }
        let replies = connection.wait_for_all(greeting).await?;
        Ok((connection, replies))
    }
}
