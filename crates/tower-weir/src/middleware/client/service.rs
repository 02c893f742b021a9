//! The client's service, and what it does around each request.

use std::mem;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, UNIX_EPOCH};

use futures_util::future::BoxFuture;
use http::request::Parts;
use http::{Request, Response};
use tower_layer::Layer;
use tower_service::Service;
use tower_weir_core::{MAX_PERIOD, micros};

use super::ClientRateLimitLayer;
use crate::client::{Destination, Pauses, requested_pause};
use crate::decide::{End, Work};
use crate::middleware::body::ResponseBody;
use crate::request::caller::Caller;
use crate::request::context::RequestContext;
use crate::response::Refusal;

pub(super) type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// A client behind a [`ClientRateLimitLayer`].
#[derive(Clone, Debug)]
pub struct ClientRateLimit<S> {
    pub(super) inner: S,
    pub(super) layer: ClientRateLimitLayer,
}

impl<S> Layer<S> for ClientRateLimitLayer {
    type Service = ClientRateLimit<S>;

    fn layer(&self, inner: S) -> ClientRateLimit<S> {
        ClientRateLimit {
            inner,
            layer: self.clone(),
        }
    }
}

impl<S> ClientRateLimit<S> {
    /// Returns a reference to the inner client.
    pub fn get_ref(&self) -> &S {
        &self.inner
    }

    /// Returns a mutable reference to the inner client.
    pub fn get_mut(&mut self) -> &mut S {
        &mut self.inner
    }

    /// Consumes this service, and returns the inner client.
    pub fn into_inner(self) -> S {
        self.inner
    }
}

impl<S, ReqBody, ResBody> Service<Request<ReqBody>> for ClientRateLimit<S>
where
    S: Service<Request<ReqBody>, Response = Response<ResBody>> + Clone + Send + 'static,
    S::Future: Send,
    S::Error: Into<BoxError>,
    ReqBody: Send + 'static,
    ResBody: Send + 'static,
{
    type Response = Response<ResponseBody<ResBody>>;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<Self::Response, BoxError>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        self.inner.poll_ready(cx).map_err(Into::into)
    }

    fn call(&mut self, request: Request<ReqBody>) -> Self::Future {
        let (head, body) = request.into_parts();
        let request = Request::from_parts(head.clone(), body);
        let (layer, mut inner) = self.take_ready();
        let send = async move { inner.call(request).await.map_err(Into::into) };
        Box::pin(layer.run(head, send))
    }
}

impl<S: Clone> ClientRateLimit<S> {
    /// Returns the client that was made ready with its layer, and leaves a clone in its place.
    pub(super) fn take_ready(&mut self) -> (ClientRateLimitLayer, S) {
        let clone = self.inner.clone();
        (self.layer.clone(), mem::replace(&mut self.inner, clone))
    }
}

impl ClientRateLimitLayer {
    /// Waits for quota for the `request`, awaits `send`, and settles the call by its response.
    pub(super) async fn run<B>(
        self,
        request: Parts,
        send: impl Future<Output = Result<Response<B>, BoxError>>,
    ) -> Result<Response<ResponseBody<B>>, BoxError> {
        let host = request.uri.authority().map_or("", |it| it.as_str());
        let host = host.rsplit('@').next().unwrap_or(host).to_ascii_lowercase();
        let method = request.method.clone();
        let mut caller: Caller = request.extensions.get().cloned().unwrap_or_default();
        (caller.parts, caller.is_outgoing) = (Some(Arc::new(request)), true);
        let destination = Destination {
            host: Some(host.clone()),
            last_responses: Arc::clone(&self.last_responses),
        };
        let admitted = self
            .policy
            .wait_for_permit(&caller, destination, self.max_wait);
        let (_, mut permit) = admitted.await.map_err(into_error)?;
        permit.begin(Work::Call(&method));
        let (mut head, body) = match send.await {
            Ok(response) => response.into_parts(),
            Err(error) => {
                permit.finish(End::UpstreamError).await;
                return Err(error);
            }
        };
        // The pause comes before the slots are freed, since that lets the next call go.
        self.pause_if_asked(&caller, &host, &head);
        let finished = permit.finish(End::UpstreamResponse(&mut head)).await;
        let body = ResponseBody::inner(body, finished.tail);
        Ok(Response::from_parts(head, body))
    }

    fn pause_if_asked(&self, caller: &Caller, host: &str, response: &http::response::Parts) {
        let policy = self.policy.snapshot();
        let set = &policy.set;
        let now = UNIX_EPOCH + Duration::from_micros(set.backend().now());
        let pause = requested_pause(response, now, self.max_pause);
        if pause.is_zero() {
            return;
        }
        tracing::debug!(policy = set.name, ?pause, "the upstream asked for a pause");
        let context = RequestContext::of_caller(&set.limiter.request, caller);
        let pauses = Pauses::new(set, &context, Some(host));
        let step = pauses.start(micros(pause).min(MAX_PERIOD));
        set.backend().send([step].into_iter().collect());
    }
}

fn into_error(refusal: Refusal) -> BoxError {
    #[cfg(feature = "tonic")]
    if let Some(status) = refusal.to_grpc_status() {
        return status.into();
    }
    refusal.into()
}
