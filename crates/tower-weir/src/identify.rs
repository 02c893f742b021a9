//! The app's hook that finds a request's user and tier.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use http::request::Parts;

use crate::engine::RuleSet;
use crate::model::callback::Callback;
use crate::model::identity::Identity;
use crate::telemetry::EventKind;

type BoxError = Box<dyn std::error::Error + Send + Sync>;
type Identify =
    dyn Fn(Parts) -> BoxFuture<'static, Result<Option<Identity>, BoxError>> + Send + Sync;

/// Finds the [`Identity`] of a request, from a session, a token or a row in a database.
///
/// Give it to [`LimiterBuilder::identify`](crate::LimiterBuilder::identify). It runs at most once
/// for a request, and only under a policy that has a rule by [user](crate::key::user), by a
/// [named key](crate::key::named), by the month or with [tiers](crate::Rule::tier). Other policies do not
/// wait for it, so a caller's [own rate](crate::Tier::with_rate) from it reaches only such a policy. The
/// handler finds the identity, its [`User`](crate::User) and its [`Tier`](crate::Tier) in the request's
/// extensions.
///
/// The policy's rates by address are charged first, and the hook runs only if they admit the
/// request. They stay charged even if another rule then refuses it, so a flood never reaches your
/// database. If the hook fails or times out, the request gets a 503, unless only shadow rules need it:
/// then it goes on with no identity. The error is [reported](crate::Event::error) without the passwords
/// and keys of any URL in it.
///
/// ```
/// use tower_weir::{Identifier, Identity, Limiter, Tier};
///
/// # struct Customer { id: u64, plan: String }
/// # async fn find_customer(_: &[u8]) -> std::io::Result<Option<Customer>> { Ok(None) }
/// let identifier = Identifier::new(|request: http::request::Parts| async move {
///     let Some(api_key) = request.headers.get("x-api-key") else {
///         return Ok(None);
///     };
///     let customer = find_customer(api_key.as_bytes()).await?;
///     std::io::Result::Ok(customer.map(|it| Identity::user(it.id).tier(Tier::new(it.plan))))
/// });
/// let limiter = Limiter::builder().identify(identifier).build()?;
/// # Ok::<(), tower_weir::BuildError>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Identifier {
    identify: Callback<Identify>,
    pub(crate) timeout: Duration,
}

impl Identifier {
    /// Returns an identifier that calls `identify` with a copy of the request's head.
    ///
    /// Return `Ok(None)` for a caller who is anonymous or whose credentials are wrong, and an error
    /// only if the look-up itself failed.
    pub fn new<F, Fut, E>(identify: F) -> Self
    where
        F: Fn(Parts) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<Option<Identity>, E>> + Send + 'static,
        E: Into<Box<dyn std::error::Error + Send + Sync>>,
    {
        let identify = move |request: Parts| -> BoxFuture<'static, _> {
            let found = identify(request);
            Box::pin(async move { found.await.map_err(Into::into) })
        };
        Self {
            identify: Callback(Arc::new(identify)),
            timeout: Duration::from_secs(2),
        }
    }

    /// Returns an identifier that runs an axum extractor with `state`, and passes its value to
    /// `identify`, which returns an [`Identity`] or an `Option` of one.
    ///
    /// If the extractor rejects the request, the caller is anonymous. A rejection with a 5xx status
    /// is an error, since it means that a database is down or a layer is missing.
    ///
    /// ```
    /// use axum::Extension;
    /// use tower_weir::{Identifier, Identity};
    ///
    /// #[derive(Clone)]
    /// struct Session { user: Option<u64> }
    ///
    /// let identifier = Identifier::from_extractor((), |Extension(session): Extension<Session>| {
    ///     session.user.map(Identity::user)
    /// });
    /// ```
    #[cfg(feature = "axum")]
    pub fn from_extractor<T, S, I>(
        state: S,
        identify: impl Fn(T) -> I + Send + Sync + 'static,
    ) -> Self
    where
        T: axum::extract::FromRequestParts<S> + 'static,
        S: Send + Sync + 'static,
        I: Into<Option<Identity>> + 'static,
    {
        use axum::response::IntoResponse;

        let shared = Arc::new((state, identify));
        Self::new(move |mut request: Parts| {
            let shared = Arc::clone(&shared);
            async move {
                let (state, identify) = &*shared;
                let status = match T::from_request_parts(&mut request, state).await {
                    Ok(extracted) => return Ok(identify(extracted).into()),
                    Err(rejection) => rejection.into_response().status(),
                };
                if !status.is_server_error() {
                    return Ok(None);
                }
                Err(format!(
                    "the extractor `{}` answered {status}. If it needs a layer, such as one for \
                     sessions, that layer must run before Weir's",
                    std::any::type_name::<T>()
                ))
            }
        })
    }

    /// Sets how long the hook may take, from 1 ms to 30 s. The default is 2 s.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Runs the hook. Returns `None`, after reporting the cause, if it fails or times out.
    pub(crate) async fn run(&self, set: &RuleSet, request: &Parts) -> Option<Identity> {
        let found = tokio::time::timeout(self.timeout, (self.identify)(request.clone())).await;
        match found.unwrap_or_else(|_| Err("it timed out".into())) {
            Ok(identity) => Some(identity.unwrap_or_else(Identity::anonymous)),
            Err(error) => {
                set.limiter
                    .telemetry
                    .hook_failed(EventKind::IdentifierFailure, &set.name, &error);
                None
            }
        }
    }
}
