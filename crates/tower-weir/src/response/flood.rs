//! The refusal that a flood gets, put together from parts that are prepared once.

use std::sync::{LazyLock, OnceLock};

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, RETRY_AFTER};
use http::{HeaderMap, HeaderValue};

use super::headers::{HeaderStyles, RateLimitHeaders};
use super::number;

/// The longest wait, in seconds, whose body is kept.
const LONGEST_WAIT: usize = 3_600;

/// The default headers of a 429. The numbers come first, and have yet to be filled in.
static HEADERS: LazyLock<HeaderMap> = LazyLock::new(|| {
    let mut map = HeaderStyles::default().names();
    map.insert(RETRY_AFTER, HeaderValue::from_static(""));
    map.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    map.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    map
});

/// Returns all the headers of a default 429, if `rate_limit` has the default ones.
#[inline]
pub(super) fn headers(rate_limit: &RateLimitHeaders, seconds: u64) -> Option<HeaderMap> {
    rate_limit.is_default().then(|| {
        let mut headers = HEADERS.clone();
        let mut values = headers.values_mut();
        rate_limit.fill_in(&mut values);
        if let Some(retry_after) = values.next() {
            number::fill_in(retry_after, seconds);
        }
        headers
    })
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
