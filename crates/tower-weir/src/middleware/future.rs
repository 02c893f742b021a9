//! The response future, which runs the serve and finish stages.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::request::Parts;
use http::{Request, Response, StatusCode};
use pin_project_lite::pin_project;
use tower_service::Service;

use super::body::ResponseBody;
use super::drain::{self, Delivery};
use super::handover::Decided;
use crate::decide::{End, Finished, Permit, RequestBody, Tail};
use crate::model::outcome::Outcome;

type Deciding = BoxFuture<'static, (Decided, Parts, RequestBody)>;

pin_project! {
    /// The future of a [`RateLimit`](super::RateLimit) service.
    ///
    /// It is safe to drop. Before the inner service has been called, dropping it gives back what was
    /// reserved. After that, it counts as a failed attempt.
    pub struct ResponseFuture<S, B>
    where
        S: Service<Request<B>>,
    {
        #[pin]
        state: State<S, B, S::Future, Result<S::Response, S::Error>>,
        permit: Permit,
    }
}

pin_project! {
    #[project = StateProjection]
    enum State<S, B, F, R> {
        // The body is `None` if the pipeline has taken it.
        Deciding { deciding: Deciding, service: S, body: Option<B> },
        Serving { #[pin] future: F },
        Finishing { finishing: BoxFuture<'static, Finished>, result: Option<R> },
        Refused { #[pin] delivery: Delivery },
    }
}

impl<S: Service<Request<B>>, B: 'static> ResponseFuture<S, B> {
    pub(super) fn deciding(deciding: Deciding, service: S, body: Option<B>) -> Self {
        Self {
            state: State::Deciding {
                deciding,
                service,
                body,
            },
            permit: Permit::default(),
        }
    }

    #[inline]
    pub(super) fn serving(future: S::Future, permit: Permit) -> Self {
        Self {
            state: State::Serving { future },
            permit,
        }
    }

    #[inline]
    pub(super) fn refused(response: Response<Bytes>, request: &Parts, body: B) -> Self {
        let delivery = drain::deliver(response, request, body);
        Self {
            state: State::Refused { delivery },
            permit: Permit::default(),
        }
    }
}

impl<S, B, ResBody> Future for ResponseFuture<S, B>
where
    S: Service<Request<B>, Response = Response<ResBody>>,
    B: 'static,
{
    type Output = Result<Response<ResponseBody<ResBody>>, S::Error>;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.as_mut().project();
        match this.state.project() {
            StateProjection::Serving { future } if !this.permit.has_claims() => {
                let wrap = |body| ResponseBody::inner(body, Tail::default());
                let mut response = ready!(future.poll(cx))?.map(wrap);
                this.permit.write_headers(&mut response);
                Poll::Ready(Ok(response))
            }
            StateProjection::Refused { delivery } => {
                let response = ready!(delivery.poll(cx));
                Poll::Ready(Ok(response.map(ResponseBody::own)))
            }
            _ => self.poll_stages(cx),
        }
    }
}

impl<S, B, ResBody> ResponseFuture<S, B>
where
    S: Service<Request<B>, Response = Response<ResBody>>,
    B: 'static,
{
    /// Polls a request that has yet to be decided, or that has claims to finish.
    #[inline(never)]
    fn poll_stages(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<<Self as Future>::Output> {
        let mut this = self.as_mut().project();
        let next = match this.state.as_mut().project() {
            StateProjection::Deciding {
                deciding,
                service,
                body,
            } => match reassemble(ready!(deciding.as_mut().poll(cx)), body.take()) {
                Ok((request, permit)) => {
                    *this.permit = permit;
                    State::Serving {
                        future: service.call(request),
                    }
                }
                Err(delivery) => State::Refused { delivery },
            },
            StateProjection::Serving { future } => {
                let mut result = ready!(future.poll(cx));
                if let Ok(response) = &mut result {
                    this.permit.write_headers(response);
                }
                finish(this.permit, result)
            }
            StateProjection::Finishing { finishing, result } => {
                let finished = ready!(finishing.as_mut().poll(cx));
                let response = result.take().expect("polled after it was ready")?;
                return Poll::Ready(Ok(deliver(response, finished)));
            }
            StateProjection::Refused { .. } => return self.poll(cx),
        };
        this.state.set(next);
        self.poll(cx)
    }
}

impl<S: Service<Request<B>>, B> fmt::Debug for ResponseFuture<S, B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseFuture").finish_non_exhaustive()
    }
}

/// Puts an admitted request together again, with the body that it `kept` or the one that was taken.
#[allow(
    clippy::result_large_err,
    reason = "the error is a response, and smaller than the request"
)]
fn reassemble<B: 'static>(
    (decided, parts, taken): (Decided, Parts, RequestBody),
    kept: Option<B>,
) -> Result<(Request<B>, Permit), Delivery> {
    match (decided, kept) {
        (Err(response), Some(body)) => Err(drain::deliver(response, &parts, body)),
        (Err(response), None) => Err(drain::deliver_taken(response, &parts, taken)),
        (Ok(permit), kept) => match kept.or_else(|| taken.restore()) {
            Some(body) => Ok((Request::from_parts(parts, body), permit)),
            // Only a body in memory that was put back with an error cannot be made again.
            None => {
                let mut response = Response::new(Bytes::new());
                *response.status_mut() = StatusCode::INTERNAL_SERVER_ERROR;
                Err(drain::at_once(response))
            }
        },
    }
}

/// Starts the finish stage. An inner error counts as a 500, and is held back as a response would be.
fn finish<S, B, F, ResBody, E>(
    permit: &mut Permit,
    result: Result<Response<ResBody>, E>,
) -> State<S, B, F, Result<Response<ResBody>, E>> {
    let mut result = result.map(Response::into_parts);
    let finishing = Box::pin(permit.finish(match &mut result {
        Ok((head, _)) => End::Response(head),
        Err(_) => End::Error,
    }));
    let result = Some(result.map(|(head, body)| Response::from_parts(head, body)));
    State::Finishing { finishing, result }
}

/// Gives the response its claims' headers and its tail, or replaces it if a claim says so.
fn deliver<B>(
    mut response: Response<B>,
    Finished { earned, tail }: Finished,
) -> Response<ResponseBody<B>> {
    match earned {
        Ok(headers) => {
            for (name, value) in headers {
                let _ = response.headers_mut().try_append(name, value);
            }
            response.map(|body| ResponseBody::inner(body, tail))
        }
        Err(refusal) => {
            let mut response = refusal.to_response();
            // The handler has run, so an outer guard must count the attempt too.
            response.extensions_mut().insert(Outcome::Failure);
            response.map(ResponseBody::own)
        }
    }
}
