//! The wrappers that tower-http's size limit and time-outs put around a request's body.
//!
//! Each version of tower-http has its own types. A wrapper that is made again enforces nothing,
//! because the original does so as the body is read through it.

use std::any::Any;
use std::convert::Infallible;
use std::error::Error;
use std::future::{Pending, pending};
use std::task::{Context, Poll};
use std::time::Duration;

use http::{Request, Response};
use tower_http::timeout::DeadlineBody;
use tower_service::Service;

use super::replay::{Erased, Remake, Replay, take};

/// Takes a `B` inside one or two wrappers from the same version of tower-http.
pub(super) fn take_wrapped<B: Remake>(slot: &mut dyn Any) -> Option<Erased> {
    let taken = v07::take_wrapped::<B>(slot);
    #[cfg(feature = "tower-http-06")]
    let taken = taken.or_else(|| v06::take_wrapped::<B>(slot));
    #[cfg(feature = "tower-http-05")]
    let taken = taken.or_else(|| v05::take_wrapped::<B>(slot));
    taken
        .or_else(|| take::<DeadlineBody<B>>(slot))
        .or_else(|| take::<DeadlineBody<tower_http::body::Limited<B>>>(slot))
        .or_else(|| take::<tower_http::body::Limited<DeadlineBody<B>>>(slot))
}

/// Returns whether `error` is the one that tower-http's body time-outs give.
pub(crate) fn is_timeout(error: &(dyn Error + 'static)) -> bool {
    let is_from_each_version = [
        error.is::<tower_http::timeout::TimeoutError>(),
        #[cfg(feature = "tower-http-06")]
        error.is::<tower_http_06::timeout::TimeoutError>(),
        #[cfg(feature = "tower-http-05")]
        error.is::<tower_http_05::timeout::TimeoutError>(),
    ];
    is_from_each_version.contains(&true)
}

/// Defines a module for the two wrappers that every version has.
macro_rules! wrappers_of {
    ($module:ident, $tower_http:ident) => {
        mod $module {
            use $tower_http::body::Limited;
            use $tower_http::limit::RequestBodyLimit;
            use $tower_http::timeout::TimeoutBody;

            use super::*;

            pub(super) fn take_wrapped<B: Remake>(slot: &mut dyn Any) -> Option<Erased> {
                take::<Limited<B>>(slot)
                    .or_else(|| take::<TimeoutBody<B>>(slot))
                    .or_else(|| take::<Limited<TimeoutBody<B>>>(slot))
                    .or_else(|| take::<TimeoutBody<Limited<B>>>(slot))
                    .or_else(|| take::<Limited<Limited<B>>>(slot))
            }

            /// Only tower-http's service can make this type, so the body is passed through one.
            impl<B: Remake> Remake for Limited<B> {
                fn remake(content: Replay) -> Option<Self> {
                    let request = Request::new(B::remake(content)?);
                    let mut service = RequestBodyLimit::new(KeepBody(None), usize::MAX);
                    drop(service.call(request));
                    service.into_inner().0
                }
            }

            impl<B: Remake> Remake for TimeoutBody<B> {
                fn remake(content: Replay) -> Option<Self> {
                    Some(Self::new(Duration::MAX, B::remake(content)?))
                }
            }
        }
    };
}

#[cfg(feature = "tower-http-05")]
wrappers_of!(v05, tower_http_05);
#[cfg(feature = "tower-http-06")]
wrappers_of!(v06, tower_http_06);
wrappers_of!(v07, tower_http);

impl<B: Remake> Remake for DeadlineBody<B> {
    fn remake(content: Replay) -> Option<Self> {
        Some(Self::new(Duration::MAX, B::remake(content)?))
    }
}

/// A service that keeps the body of the request that it is called with, and never responds.
struct KeepBody<B>(Option<B>);

impl<B> Service<Request<B>> for KeepBody<B> {
    type Response = Response<String>;
    type Error = Infallible;
    type Future = Pending<Result<Response<String>, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        self.0 = Some(request.into_body());
        pending()
    }
}
