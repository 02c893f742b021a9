//! The refusal that a flood gets, put together from parts that are prepared once.

use std::sync::{LazyLock, OnceLock};

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, RETRY_AFTER};
use http::{HeaderMap, HeaderValue};

use super::headers::{HeaderStyles, RateLimitHeaders};
use super::number;

/// The longest wait, in seconds, whose body is kept.
const LONGEST_WAIT: usize = 3_600;

/// The headers of a 429, with each set of families. The numbers come first, and have yet to be filled in.
static HEADERS: LazyLock<[HeaderMap; 8]> = LazyLock::new(|| {
    HeaderStyles::names_of_each().map(|mut map| {
        map.insert(RETRY_AFTER, HeaderValue::from_static(""));
        map.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        map.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        map
    })
});

/// Returns all the headers of a 429 with the default body.
#[inline]
pub(super) fn headers(rate_limit: Option<&RateLimitHeaders>, seconds: u64) -> HeaderMap {
    let styles = rate_limit.map_or(HeaderStyles::NONE, |it| it.styles);
    let mut headers = HEADERS[styles.index()].clone();
    let mut values = headers.values_mut();
    if let Some(rate_limit) = rate_limit {
        rate_limit.fill_in(&mut values);
    }
    if let Some(retry_after) = values.next() {
        number::fill_in(retry_after, seconds);
    }
    headers
}

/// Returns the default body of a 429 with this wait. For a usual wait, `write` is called only once.
#[inline]
pub(super) fn body(seconds: u64, write: impl FnOnce() -> String) -> Bytes {
    static BODIES: [OnceLock<String>; LONGEST_WAIT + 1] = [const { OnceLock::new() }; _];
    match usize::try_from(seconds).ok().and_then(|at| BODIES.get(at)) {
        Some(kept) => Bytes::from_static(kept.get_or_init(write).as_bytes()),
        None => write().into(),
    }
}
