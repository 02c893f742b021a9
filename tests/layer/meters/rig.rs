//! Two instances on one store and a stopped clock, and calls whose bodies a test feeds by hand.

use std::convert::Infallible;
use std::time::Duration;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use axum::{Extension, Router};
use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::stream::poll_fn;
use http::{HeaderMap, Request, StatusCode};
use http_body_util::BodyExt;
use tokio::sync::mpsc;
use tower::ServiceExt;
use tower_weir::{
    Algorithm, Caller, Limiter, ManualClock, Meters, Policy, PolicyBuilder, Rate, RateLimitLayer,
    Rule, User, key,
};
use weir_tests::redis::Redis;
pub(crate) use weir_tests::rig::limiter;
use weir_tests::rig::{Fixture, On, Stores, policy_of, warning_names};

pub(crate) const DAY: u64 = 86_400;

pub(crate) struct Rig {
    pub(crate) clock: ManualClock,
    /// In memory, both are the same limiter.
    limiters: [Limiter; 2],
    stores: Stores,
}

impl Fixture for Rig {
    async fn new(stores: Stores) -> Self {
        let first = limiter(stores.open().await);
        let second = match stores.url() {
            Some(_) => limiter(stores.open().await),
            None => first.clone(),
        };
        Self {
            clock: stores.clock.clone(),
            limiters: [first, second],
            stores,
        }
    }

    fn stores(&self) -> &Stores {
        &self.stores
    }
}

impl Rig {
    pub(crate) fn memory() -> Self {
        Self::new(Stores::start(On::Memory)).now_or_never().unwrap()
    }

    pub(crate) async fn redis() -> Self {
        Self::new(Stores::start(On::Redis)).await
    }

    pub(crate) fn server(&self) -> &Redis {
        self.stores.redis()
    }

    pub(crate) fn api(&self, name: &str, rules: impl IntoIterator<Item = Rule>) -> Api {
        self.instances(name, rules).into_iter().next().unwrap()
    }

    pub(crate) fn instances(&self, name: &str, rules: impl IntoIterator<Item = Rule>) -> [Api; 2] {
        let policy = policy_of(name, rules);
        self.limiters
            .each_ref()
            .map(|limiter| Api::new(policy.clone().limiter(limiter)))
    }

    pub(crate) fn wait(&self, seconds: u64) {
        self.clock.advance(Duration::from_secs(seconds));
    }
}

/// Returns a rule of 1,000 tokens a day for each user.
pub(crate) fn tokens(algorithm: Algorithm, reserved: u64) -> Rule {
    let rate = Rate::per_day(1_000).algorithm(algorithm);
    Rule::new("tokens", key::user(), rate)
        .meter("tokens")
        .cost(reserved)
}

pub(crate) const METERED: [Algorithm; 4] = [
    Algorithm::TokenBucket,
    Algorithm::FixedWindow,
    Algorithm::SlidingWindow,
    Algorithm::Calendar,
];

pub(crate) fn user() -> Caller {
    Caller::new().user(7)
}

pub(crate) struct Api {
    pub(crate) policy: Policy,
    pub(crate) router: Router,
}

impl Api {
    pub(crate) fn new(policy: PolicyBuilder<Limiter>) -> Self {
        let policy = policy.build().unwrap();
        let router = Router::new()
            .fallback(stream)
            .layer(RateLimitLayer::new(policy.clone()));
        Self { policy, router }
    }

    /// Starts a call of the user's. Its body stays open.
    pub(crate) async fn open(&self) -> Call {
        self.open_with(&[]).await
    }

    /// The handler answers with the request's own headers, and with the status in `x-status`.
    pub(crate) async fn open_with(&self, headers: &[(&str, &str)]) -> Call {
        let request = Request::get("/").extension(User::new(7));
        let request = headers.iter().fold(request, |request, &(name, value)| {
            request.header(name, value)
        });
        let mut response = self
            .router
            .clone()
            .oneshot(request.body(Body::empty()).unwrap())
            .await
            .unwrap();
        Call {
            sender: response.extensions_mut().remove(),
            response,
        }
    }

    /// Makes a whole call that costs `amount` tokens if it is admitted. Returns its status.
    pub(crate) async fn spend(&self, amount: u64) -> u16 {
        let call = self.open().await;
        if call.status() == 200 {
            call.meters().add("tokens", amount);
        }
        call.finish().await
    }

    /// Returns what each rule counts against the user.
    pub(crate) async fn used(&self) -> Vec<u64> {
        let inspection = self.policy.inspect(&user()).await.unwrap();
        inspection
            .rules()
            .iter()
            .map(|usage| usage.used())
            .collect()
    }

    pub(crate) fn warnings(&self) -> Vec<String> {
        warning_names(&self.policy.warnings())
    }
}

/// Dropping it hangs up.
pub(crate) struct Call {
    pub(crate) response: Response,
    sender: Option<mpsc::Sender<Bytes>>,
}

impl Call {
    pub(crate) fn status(&self) -> u16 {
        self.response.status().as_u16()
    }

    pub(crate) fn meters(&self) -> Meters {
        self.response.extensions().get().cloned().unwrap()
    }

    pub(crate) fn number(&self, header: &str) -> u64 {
        self.response.headers()[header]
            .to_str()
            .unwrap()
            .parse()
            .unwrap()
    }

    /// Streams a chunk of this size to the client.
    pub(crate) async fn stream(&mut self, size: usize) {
        self.sender
            .as_ref()
            .unwrap()
            .try_send(vec![b'x'; size].into())
            .unwrap();
        self.response.body_mut().frame().await.unwrap().unwrap();
    }

    /// Ends the body, and reads it to its end. Returns the status.
    pub(crate) async fn finish(self) -> u16 {
        let status = self.status();
        drop(self.sender);
        self.response.into_body().collect().await.unwrap();
        status
    }
}

pub(crate) async fn stream(meters: Meters, headers: HeaderMap) -> Response {
    let (sender, mut chunks) = mpsc::channel::<Bytes>(1);
    let body = Body::from_stream(poll_fn(move |cx| {
        chunks
            .poll_recv(cx)
            .map(|chunk| chunk.map(Ok::<_, Infallible>))
    }));
    let status = headers
        .get("x-status")
        .map(|status| StatusCode::from_bytes(status.as_bytes()).unwrap());
    (
        status.unwrap_or(StatusCode::OK),
        Extension(meters),
        Extension(sender),
        headers,
        body,
    )
        .into_response()
}
