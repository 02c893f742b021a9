//! The setting that gives a policy its challenges, and the app's own hook.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;

use super::checker::{BoxError, ChallengeAnswer, Checked, Checker, Occasion};
use super::spent::id_of_token;
use crate::key::{self, Key};
use crate::model::callback::Callback;
use crate::model::error::BuildError;

/// The header that can carry an answer in place of a body field.
const HEADER: &str = "weir-challenge";
/// Weir cannot know when the app's own tokens expire.
const OWN_SPENT_FOR: Duration = Duration::from_secs(24 * 60 * 60);

/// Checks a challenge's settings, and puts them to work for one policy. It is told whether that policy is
/// administrative, and so checks no answers.
type Open = dyn Fn(bool) -> Result<Box<dyn Checker>, BuildError> + Send + Sync;

/// Checks the answers to a policy's challenges.
///
/// Make one from an `Altcha` (feature `altcha`), from a `Captcha` (feature `captcha`), or from
/// [a function of your own](Self::new).
///
/// It is asked only about a request that the rules admit, that is due a challenge, and that has a
/// token. The request gets a 403 if it has no token, if its token is wrong or has passed before, or if
/// the check fails or times out. That does not count as a failed login. It counts as a request from the
/// address and not against the account, so a stranger who passes no challenge cannot use up an
/// account's requests.
#[derive(Clone, Debug)]
#[must_use]
pub struct Verifier {
    pub(crate) token: Key,
    pub(super) timeout: Duration,
    pub(super) open: Callback<Open>,
    /// What the challenge is, in a sentence, if Weir knows.
    pub(super) description: Option<String>,
    /// Whether challenges are signed with the limiter's secret.
    pub(in crate::login) needs_secret: bool,
    /// How long an answer stays spent. It must expire before then.
    pub(super) spent_for: Duration,
    /// What an error calls this setting.
    pub(in crate::login) setting: &'static str,
}

impl Verifier {
    /// Returns a verifier that calls your function, at most 128 times at once. `token` says where a
    /// request carries its answer, and `verify` returns whether that answer is right. If `token` is a
    /// body field, the header `Weir-Challenge` can take its place.
    ///
    /// Weir refuses a token that has passed in the last day, so yours must expire sooner. Tokens are
    /// the same if they differ only in percent-encoding, letter case, padding, line breaks or base64's
    /// alphabet. If `verify` unpacks a token, have it accept no other variation, for example by
    /// checking a signature over the text.
    ///
    /// ```
    /// use tower_weir::{ChallengeAnswer, Verifier, key, presets};
    ///
    /// # async fn ask_the_service(_: &str) -> std::io::Result<bool> { Ok(true) }
    /// let verifier = Verifier::new(key::field("captcha"), |answer: ChallengeAnswer| async move {
    ///     ask_the_service(answer.token()).await
    /// });
    /// let login = presets::adaptive_login(key::account("email")).verifier(verifier);
    /// ```
    pub fn new<F, Fut, E>(token: Key, verify: F) -> Self
    where
        F: Fn(ChallengeAnswer) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<bool, E>> + Send + 'static,
        E: Into<Box<dyn std::error::Error + Send + Sync>>,
    {
        let verify = Arc::new(verify);
        let open = move |_| Ok(Box::new(Hook(Arc::clone(&verify))) as _);
        Self {
            setting: "verifier",
            ..Self::opened_by(token, OWN_SPENT_FOR, open)
        }
    }

    /// Sets how long a check may take, up to 30 s. The default is 5 s.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    pub(super) fn opened_by(
        token: Key,
        spent_for: Duration,
        open: impl Fn(bool) -> Result<Box<dyn Checker>, BuildError> + Send + Sync + 'static,
    ) -> Self {
        Self {
            // The header comes first, since a body such as gRPC's has no readable field. It stands in
            // for no other kind of key, which may be one that only the app can give.
            token: if token.reads_body() {
                key::header(HEADER).or(token)
            } else {
                token
            },
            timeout: Duration::from_secs(5),
            open: Callback(Arc::new(open)),
            description: None,
            needs_secret: false,
            spent_for,
            setting: "challenge",
        }
    }

    pub(in crate::login) fn describe(&self) -> impl Iterator<Item = String> {
        let answer = format!("A challenge is answered in {}", self.token);
        self.description.clone().into_iter().chain([answer])
    }
}

/// The app's own function.
struct Hook<F>(Arc<F>);

impl<F, Fut, E> Checker for Hook<F>
where
    F: Fn(ChallengeAnswer) -> Fut + Send + Sync,
    Fut: Future<Output = Result<bool, E>> + Send,
    E: Into<BoxError>,
{
    fn check<'a>(
        &'a self,
        answer: ChallengeAnswer,
        occasion: Occasion<'a>,
    ) -> BoxFuture<'a, Checked> {
        Box::pin(async move {
            let _slot = occasion.slots.take().await?;
            let id = id_of_token(answer.token());
            Ok((self.0)(answer).await.map_err(Into::into)?.then_some(id))
        })
    }
}
