//! The client's service for reqwest, which has its own types for requests and responses.

use std::task::{Context, Poll};

use futures_util::future::BoxFuture;
use http::request::Parts;
use reqwest::{Body, Request, Response, ResponseBuilderExt};
use tower_service::Service;

use super::service::{BoxError, ClientRateLimit};

impl<S> Service<Request> for ClientRateLimit<S>
where
    S: Service<Request, Response = Response> + Clone + Send + 'static,
    S::Future: Send,
    S::Error: Into<BoxError>,
{
    type Response = Response;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<Response, BoxError>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        self.inner.poll_ready(cx).map_err(Into::into)
    }

    fn call(&mut self, mut request: Request) -> Self::Future {
        let head = match head_of(&mut request) {
            Ok(head) => head,
            Err(error) => return Box::pin(async { Err(error) }),
        };
        let (layer, mut inner) = self.take_ready();
        let send = async move { into_http(inner.call(request).await.map_err(Into::into)?) };
        Box::pin(async move { Ok(layer.run(head, send).await?.map(Body::wrap).into()) })
    }
}

/// Returns a copy of the request's head. Only reqwest's own conversion can reach its extensions.
fn head_of(request: &mut Request) -> Result<Parts, BoxError> {
    let body = request.body_mut().take();
    let copy = request.try_clone();
    *request.body_mut() = body;
    let copy = copy.ok_or("reqwest could not copy the request's head")?;
    Ok(http::Request::<Body>::try_from(copy)?.into_parts().0)
}

/// Converts a response so that converting it back keeps its URL.
fn into_http(response: Response) -> Result<http::Response<Body>, BoxError> {
    let with_url = http::Response::builder().url(response.url().clone());
    let mut response = http::Response::from(response);
    let url = with_url.body(())?.into_parts().0.extensions;
    response.extensions_mut().extend(url);
    Ok(response)
}
