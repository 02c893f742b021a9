//! What the policies that admitted a request owe its response.

use std::{fmt, mem};

use futures_util::future::join_all;
use http::{HeaderName, HeaderValue, Method, Response};

use super::feature::{Claim, End, Work};
use super::tail::Tail;
use super::upgrade::Upgrade;
use crate::response::{RateLimitHeaders, Refusal};

/// An admitted request's rate-limit headers, and its claims: login attempts, slots and unsettled costs.
///
/// Dropping it before [`begin`](Self::begin) gives everything back. After that, it is settled as for
/// a client that has hung up.
#[derive(Default)]
pub(crate) struct Permit {
    /// The first policy's headers.
    headers: Option<RateLimitHeaders>,
    /// The rest is boxed, since most requests have none of it and every future holds a permit.
    rest: Option<Box<Rest>>,
}

#[derive(Default)]
struct Rest {
    headers: Vec<RateLimitHeaders>,
    claims: Vec<Box<dyn Claim>>,
    upgrade: Upgrade,
}

/// What remains once a permit's work has its answer.
pub(crate) struct Finished {
    /// The headers that the response has earned, or the 500 that must replace it.
    pub(crate) earned: Result<Vec<(HeaderName, HeaderValue)>, Refusal>,
    pub(crate) tail: Tail,
}

impl Permit {
    #[inline(always)]
    pub(super) fn add_headers(&mut self, headers: Option<RateLimitHeaders>) {
        match (&self.headers, headers) {
            (_, None) => {}
            (None, first) => self.headers = first,
            (Some(_), Some(later)) => self.rest.get_or_insert_default().headers.push(later),
        }
    }

    pub(super) fn add_claims(&mut self, claims: impl IntoIterator<Item = Box<dyn Claim>>) {
        for claim in claims {
            self.rest.get_or_insert_default().claims.push(claim);
        }
    }

    /// Returns whether there is anything to [`finish`](Self::finish).
    #[inline]
    pub(crate) fn has_claims(&self) -> bool {
        self.rest
            .as_ref()
            .is_some_and(|rest| !rest.claims.is_empty())
    }

    /// Returns the rate-limit headers in the order in which stacked layers would write them.
    #[inline]
    pub(crate) fn headers(&self) -> impl Iterator<Item = &RateLimitHeaders> {
        let later = self.rest.iter().flat_map(|rest| rest.headers.iter().rev());
        later.chain(&self.headers)
    }

    #[inline]
    pub(crate) fn write_headers<B>(&self, response: &mut Response<B>) {
        if self.headers.is_some() {
            self.headers().for_each(|headers| headers.write(response));
        }
    }

    /// Marks the start of the guarded work.
    #[inline]
    pub(crate) fn begin(&mut self, mut work: Work<'_>) {
        let Some(rest) = &mut self.rest else {
            return;
        };
        for claim in &mut rest.claims {
            claim.begin(&mut work);
        }
        match work {
            Work::Request(request) if rest.has_tail() => {
                rest.upgrade.is_connect = request.method == Method::CONNECT;
                rest.upgrade.intercept(&mut request.extensions);
            }
            Work::Call(method) => rest.upgrade.is_connect = method == Method::CONNECT,
            _ => {}
        }
    }

    /// Tells each claim how the work has ended. That counts from this call, even if the future is
    /// dropped. A response must not leave before the future is ready.
    pub(crate) fn finish(&mut self, mut end: End<'_>) -> impl Future<Output = Finished> + use<> {
        let (mut claims, mut upgrade) = Default::default();
        if let Some(rest) = &mut self.rest {
            if let (End::UpstreamResponse(head), true) = (&mut end, rest.has_tail()) {
                rest.upgrade.intercept(&mut head.extensions);
            }
            (claims, upgrade) = (mem::take(&mut rest.claims), mem::take(&mut rest.upgrade));
        }
        let settling = join_all(claims.iter_mut().filter_map(|claim| claim.answer(&mut end)));
        let mut tail: Tail = claims
            .into_iter()
            .filter(|claim| claim.outlasts_head())
            .collect();
        if let End::Response(head) | End::UpstreamResponse(head) = end {
            tail = upgrade.pass_on(head.status, tail);
        }
        async move {
            let earned = settling
                .await
                .into_iter()
                .filter_map(Result::transpose)
                .collect();
            Finished { earned, tail }
        }
    }
}

impl Rest {
    fn has_tail(&self) -> bool {
        self.claims.iter().any(|claim| claim.outlasts_head())
    }
}

impl Finished {
    /// Ends the claims of work that has no response body, and returns the headers that it has earned.
    pub(crate) async fn close(self) -> Vec<(HeaderName, HeaderValue)> {
        self.tail.close().await;
        self.earned.unwrap_or_default()
    }
}

impl fmt::Debug for Permit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Permit").finish_non_exhaustive()
    }
}
