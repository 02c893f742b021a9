//! A client of the `siteverify` call, which Turnstile, hCaptcha and reCAPTCHA have in common.

use std::error::Error;
use std::iter;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use http::header::CONTENT_TYPE;
use http::{Request, Uri};
use http_body_util::{BodyExt, Limited};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::client::legacy::{Client, ResponseFuture};
use hyper_util::rt::TokioExecutor;
use rustls::crypto::{CryptoProvider, ring};
use serde::Deserialize;

use super::captcha::{Captcha, Vendor};
use super::checker::{BoxError, ChallengeAnswer, Checked, Checker, Occasion};
use super::spent::id_of_token;
use super::verifier::Verifier;
use crate::key;
use crate::model::error::{BuildError, BuildErrorKind};

/// The vendors' tokens expire after two to five minutes.
const SPENT_FOR: Duration = Duration::from_secs(20 * 60);
const MAX_REPLY: usize = 16 * 1024;

/// The error codes that are the client's doing. Any other is the set-up's or the vendor's.
const BAD_TOKEN: [&str; 7] = [
    "missing-input-response",
    "invalid-input-response",
    "timeout-or-duplicate",
    "expired-input-response",
    "already-seen-response",
    "invalid-or-already-seen-response",
    "browser-error",
];

struct Siteverify {
    captcha: Captcha,
    uri: Uri,
    /// A tool has none.
    client: Option<Client<HttpsConnector<HttpConnector>, String>>,
    /// The start of every call's form, with the secret in it.
    credentials: String,
}

#[derive(Deserialize)]
struct Reply {
    success: bool,
    #[serde(rename = "error-codes")]
    error_codes: Option<Vec<String>>,
    hostname: Option<String>,
    /// reCAPTCHA gives this in place of the host, for an Android app.
    apk_package_name: Option<String>,
    action: Option<String>,
    score: Option<f64>,
}

impl From<Captcha> for Verifier {
    fn from(captcha: Captcha) -> Self {
        let field = match captcha.vendor {
            Vendor::Turnstile => "cf-turnstile-response",
            Vendor::Hcaptcha => "h-captcha-response",
            Vendor::Recaptcha => "g-recaptcha-response",
        };
        let description = captcha.in_words();
        let open = move |is_administrative| captcha.open(is_administrative);
        Self {
            description,
            ..Self::opened_by(key::field(field), SPENT_FOR, open)
        }
    }
}

impl Captcha {
    fn open(&self, is_administrative: bool) -> Result<Box<dyn Checker>, BuildError> {
        self.check()?;
        let mut siteverify = Siteverify {
            captcha: self.clone(),
            uri: self.uri()?,
            client: None,
            credentials: String::new(),
        };
        // A tool runs where neither the secret nor the system's certificates may be.
        if !is_administrative {
            siteverify.connect(&(self.secret)()?)?;
        }
        Ok(Box::new(siteverify))
    }
}

impl Siteverify {
    /// Makes the client, which opens no connection until it has a token to check.
    fn connect(&mut self, secret: &str) -> Result<(), BuildError> {
        let tls = HttpsConnectorBuilder::new().with_provider_and_native_roots(cryptography());
        let tls = tls.map_err(|error| {
            let problem =
                format!("cannot load the system's CA certificates ({error}): install them");
            BuildError::new(BuildErrorKind::Missing, "challenge", problem)
        })?;
        let connector = tls.https_or_http().enable_http1().build();
        self.client = Some(Client::builder(TokioExecutor::new()).build(connector));
        self.credentials = form_urlencoded::Serializer::new(String::new())
            .append_pair("secret", secret)
            .extend_pairs(self.captcha.site_key.iter().map(|it| ("sitekey", it)))
            .finish();
        Ok(())
    }

    fn call(&self, answer: &ChallengeAnswer) -> Result<ResponseFuture, BoxError> {
        let client = self.client.as_ref();
        let client = client.ok_or("an administrative limiter checks no answers")?;
        let form = form_urlencoded::Serializer::for_suffix(self.credentials.clone(), 0)
            .append_pair("response", answer.token())
            .extend_pairs(answer.client_ip().map(|ip| ("remoteip", ip.to_string())))
            .finish();
        let request = Request::post(&self.uri);
        let request = request.header(CONTENT_TYPE, "application/x-www-form-urlencoded");
        Ok(client.request(request.body(form)?))
    }
}

impl Checker for Siteverify {
    fn check<'a>(
        &'a self,
        answer: ChallengeAnswer,
        occasion: Occasion<'a>,
    ) -> BoxFuture<'a, Checked> {
        Box::pin(async move {
            let longest = match self.captcha.vendor {
                Vendor::Turnstile => 2_048,
                Vendor::Hcaptcha | Vendor::Recaptcha => 32_768,
            };
            if answer.token().len() > longest {
                return Ok(None);
            }
            let slot = occasion.slots.take().await?;
            let reply = tokio::time::timeout(occasion.timeout, read(self.call(&answer)?));
            // A call that is dropped closes its connection. So it runs as a task, or each client that
            // hung up would cost a look-up and a TLS handshake, outside the bound.
            let calling = tokio::spawn(async move {
                let _slot = slot;
                reply.await.unwrap_or_else(|_| Err("it timed out".into()))
            });
            let passes = self.captcha.accepts(&calling.await??)?;
            Ok(passes.then(|| id_of_token(answer.token())))
        })
    }
}

impl Captcha {
    fn accepts(&self, reply: &Reply) -> Result<bool, BoxError> {
        let codes = reply.error_codes.as_deref().unwrap_or_default();
        if let Some(code) = codes
            .iter()
            .find(|code| !BAD_TOKEN.contains(&code.as_str()))
        {
            return Err(format!("the CAPTCHA service answered {code}").into());
        }
        if !reply.success || !codes.is_empty() {
            return Ok(false);
        }
        // The token is genuine, so a mismatch may well be the set-up's, and is worth a line in the log.
        let host = reply.hostname.as_ref().or(reply.apk_package_name.as_ref());
        let host = host.map_or("", |host| host.trim_end_matches('.'));
        let is_host = |name: &String| name.trim_end_matches('.').eq_ignore_ascii_case(host);
        // That is what hCaptcha says under heavy traffic, which is when challenges are due.
        let is_withheld = self.vendor == Vendor::Hcaptcha && host == "not-provided";
        if !self.hostnames.is_empty() && !is_withheld && !self.hostnames.iter().any(is_host) {
            return Err(
                format!("the token is for the host {host:?}, which is not in `hostnames`").into(),
            );
        }
        if self.action.is_some() && self.action != reply.action {
            let action = reply.action.as_deref().unwrap_or_default();
            return Err(
                format!("the token is for the action {action:?}, which is not `action`").into(),
            );
        }
        match reply.score.zip(self.lowest_score()) {
            Some((score, lowest)) => Ok(score >= lowest),
            // reCAPTCHA v2 gives no score.
            None if self.min_score.is_some() => {
                Err("`min_score` is set, and the reply has no score".into())
            }
            None => Ok(true),
        }
    }
}

async fn read(call: ResponseFuture) -> Result<Reply, BoxError> {
    let response = call.await.map_err(|error| with_causes(&error))?;
    let status = response.status();
    let body = Limited::new(response.into_body(), MAX_REPLY)
        .collect()
        .await?;
    // A reply that rejects the call may have an error's status, and its codes say more.
    match serde_json::from_slice::<Reply>(&body.to_bytes()) {
        Ok(reply) if status.is_success() || (!reply.success && reply.error_codes.is_some()) => {
            Ok(reply)
        }
        _ => Err(format!("the CAPTCHA service answered {status}, with no verdict").into()),
    }
}

#[allow(
    deprecated,
    reason = "ring lacks post-quantum key exchange, but builds anywhere"
)]
fn cryptography() -> Arc<CryptoProvider> {
    let installed = CryptoProvider::get_default().cloned();
    installed.unwrap_or_else(|| Arc::new(ring::default_provider()))
}

/// The client's own message says only that it could not connect.
fn with_causes(error: &(dyn Error + 'static)) -> String {
    let causes = iter::successors(Some(error), |&error| error.source());
    let causes: Vec<String> = causes.map(ToString::to_string).collect();
    causes.join(": ")
}
