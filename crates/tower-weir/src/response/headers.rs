//! The rate-limit headers.

use std::cmp::Reverse;
use std::sync::LazyLock;
use std::{array, mem};

use http::header::RETRY_AFTER;
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};
use tower_weir_core::{Micros, SECOND};

use super::{DraftItems, draft, number};
use crate::model::decision::{Quota, Unit};

/// A family of rate-limit headers.
///
/// The single-valued families describe the binding rule: the one with the fewest remaining, or on a
/// refusal the longest wait. Reset is when its quota is whole again, or on a refusal when to retry.
/// They keep to one unit, which is requests if any rule that applies counts those.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum HeaderStyle {
    /// `RateLimit-Limit`, `RateLimit-Remaining`, and `RateLimit-Reset` in seconds from now, as in
    /// the IETF's draft 6. On by default.
    RateLimit,
    /// `X-RateLimit-Limit`, `X-RateLimit-Remaining`, and `X-RateLimit-Reset` in Unix seconds. On by
    /// default.
    XRateLimit,
    /// `RateLimit` and `RateLimit-Policy` as in the IETF's drafts 10 and 11, with an item for each rule.
    Draft10,
}

/// A set of [`HeaderStyle`]s.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct HeaderStyles(u8);

impl HeaderStyles {
    pub(super) const NONE: Self = Self(0);

    #[inline]
    pub(crate) fn has(self, style: HeaderStyle) -> bool {
        self.0 & (1 << style as u8) != 0
    }

    /// Returns this set's place in [`names_of_each`](Self::names_of_each).
    #[inline]
    pub(super) fn index(self) -> usize {
        self.0.into()
    }

    /// Returns a map for each set, with the names of its families in order, and empty values.
    pub(super) fn names_of_each() -> [HeaderMap; 8] {
        array::from_fn(|index| Self(index as u8).names())
    }

    fn names(self) -> HeaderMap {
        let mut map = HeaderMap::with_capacity(12);
        let families = [
            (HeaderStyle::RateLimit, RATELIMIT),
            (HeaderStyle::XRateLimit, X_RATELIMIT),
        ];
        for (_, names) in families.into_iter().filter(|&(style, _)| self.has(style)) {
            map.extend(names.map(|name| (name, HeaderValue::from_static(""))));
        }
        if self.has(HeaderStyle::Draft10) {
            map.extend(draft::NAMES.map(|name| (name, HeaderValue::from_static(""))));
        }
        map
    }
}

impl Default for HeaderStyles {
    fn default() -> Self {
        [HeaderStyle::RateLimit, HeaderStyle::XRateLimit]
            .into_iter()
            .collect()
    }
}

impl FromIterator<HeaderStyle> for HeaderStyles {
    fn from_iter<I: IntoIterator<Item = HeaderStyle>>(styles: I) -> Self {
        Self(
            styles
                .into_iter()
                .fold(0, |set, style| set | 1 << style as u8),
        )
    }
}

/// The names of a family's limit, remaining and reset. They are constants and not statics, since
/// a constant name is cheaper to make than a clone.
type Family = [HeaderName; 3];

const RATELIMIT: Family = [
    HeaderName::from_static("ratelimit-limit"),
    HeaderName::from_static("ratelimit-remaining"),
    HeaderName::from_static("ratelimit-reset"),
];

const X_RATELIMIT: Family = [
    HeaderName::from_static("x-ratelimit-limit"),
    HeaderName::from_static("x-ratelimit-remaining"),
    HeaderName::from_static("x-ratelimit-reset"),
];

/// A map with the names of each set of families. Cloning one is much quicker than hashing the names.
static NAMES: LazyLock<[HeaderMap; 8]> = LazyLock::new(HeaderStyles::names_of_each);

/// A response with at most this many headers has them moved into a clone of one of [`NAMES`].
const FEW_HEADERS: usize = 3;

/// Marks a rule's refusal that has another status than 429.
#[derive(Clone, Copy)]
pub(super) struct RefusedByRule;

/// Describes the rate-limit headers that an inner layer or the handler has written.
#[derive(Clone, Copy)]
pub(crate) struct Theirs {
    unit: Unit,
    is_refusal: bool,
}

impl Theirs {
    pub(crate) const ADMISSION: Self = Self {
        unit: Unit::REQUESTS,
        is_refusal: false,
    };

    #[inline]
    fn of<B>(response: &Response<B>) -> Self {
        let extensions = response.extensions();
        Self {
            unit: extensions.get().copied().unwrap_or(Unit::REQUESTS),
            is_refusal: response.status() == StatusCode::TOO_MANY_REQUESTS
                || extensions.get::<RefusedByRule>().is_some(),
        }
    }
}

/// One policy's rate-limit headers for one response.
#[derive(Clone, Debug)]
pub(crate) struct RateLimitHeaders {
    pub(super) styles: HeaderStyles,
    pub(super) unit: Unit,
    limit: u64,
    remaining: u64,
    reset_in: u32,
    reset_at: u64,
    /// The values of the draft's headers, if the styles include it.
    draft: Option<Box<[HeaderValue; 2]>>,
}

impl RateLimitHeaders {
    /// Returns the headers that describe `quota` at the store's time `now`, if there are any `styles`.
    #[inline(always)]
    pub(crate) fn new(
        mut styles: HeaderStyles,
        quota: Quota,
        now: Micros,
        draft_items: impl FnOnce() -> DraftItems,
    ) -> Option<Self> {
        let mut draft = None;
        if styles.has(HeaderStyle::Draft10) {
            match draft_items().values() {
                Some(values) => draft = Some(Box::new(values)),
                None => styles.0 &= !(1 << HeaderStyle::Draft10 as u8),
            }
        }
        if styles == HeaderStyles::NONE {
            return None;
        }
        Some(Self {
            styles,
            unit: quota.unit,
            limit: quota.limit,
            remaining: quota.remaining,
            reset_in: seconds(quota.reset),
            reset_at: (now + quota.reset).div_ceil(SECOND),
            draft,
        })
    }

    /// Makes a refusal's headers describe another policy's quota, which is used up for longer.
    pub(super) fn extend_wait(&mut self, wait: Micros, limit: Option<(Unit, u64)>) {
        self.reset_at += u64::from(seconds(wait).saturating_sub(self.reset_in));
        (self.remaining, self.reset_in) = (0, seconds(wait));
        if let Some((unit, limit)) =
            limit.filter(|&(unit, _)| unit == self.unit || unit == Unit::REQUESTS)
        {
            (self.unit, self.limit) = (unit, limit);
        }
    }

    /// Leaves out the single-valued families, unless they count requests.
    pub(super) fn keep_to_requests(&mut self) {
        if self.unit != Unit::REQUESTS {
            self.styles.0 &= 1 << HeaderStyle::Draft10 as u8;
        }
    }

    /// Writes the headers, unless an inner layer or the handler has written tighter ones.
    #[inline]
    pub(crate) fn write<B>(&self, response: &mut Response<B>) {
        let theirs = Theirs::of(response);
        if self.write_over(response.headers_mut(), theirs) && self.unit != theirs.unit {
            response.extensions_mut().insert(self.unit);
        }
    }

    /// Writes over any looser headers. Returns whether the headers are now in this unit.
    pub(crate) fn write_over(&self, headers: &mut HeaderMap, theirs: Theirs) -> bool {
        if can_be_moved(headers) {
            self.write_first(headers);
            return true;
        }
        let is_written = self.write_among(headers, theirs);
        if let Some(values) = &self.draft {
            draft::append((**values).clone(), headers);
        }
        is_written
    }

    /// Sets the first values of a map that was made from [`HeaderStyles::names_of_each`].
    #[inline(always)]
    pub(super) fn fill_in<'a>(&self, values: &mut impl Iterator<Item = &'a mut HeaderValue>) {
        if self.styles.has(HeaderStyle::RateLimit) {
            let numbers = [self.limit, self.remaining, self.reset_in.into()];
            for (number, blank) in numbers.into_iter().zip(&mut *values) {
                number::fill_in(blank, number);
            }
        }
        if self.styles.has(HeaderStyle::XRateLimit) {
            for (number, blank) in [self.limit, self.remaining].into_iter().zip(&mut *values) {
                number::fill_in(blank, number);
            }
            if let Some(blank) = values.next() {
                number::fill_in_time(blank, self.reset_at);
            }
        }
        for (ours, value) in self.draft.iter().flat_map(|it| it.iter()).zip(values) {
            *value = ours.clone();
        }
    }

    /// Writes the families to a response that has few headers, and none of these.
    fn write_first(&self, headers: &mut HeaderMap) {
        let mut ours = NAMES[self.styles.index()].clone();
        self.fill_in(&mut ours.values_mut());
        let theirs = mem::replace(headers, ours);
        if !theirs.is_empty() {
            headers.extend(theirs);
        }
    }

    /// Writes each family that outranks what the response has. Returns whether it wrote any.
    fn write_among(&self, headers: &mut HeaderMap, theirs: Theirs) -> bool {
        // A map that cannot grow is the handler's doing, and its response matters more than these.
        let count = 3 * self.styles.0.count_ones() as usize;
        if headers.try_reserve(count).is_err() {
            return false;
        }
        let mut is_written = false;
        if self.styles.has(HeaderStyle::RateLimit) {
            is_written |= self.write_family(RATELIMIT, self.reset_in.into(), headers, theirs);
        }
        if self.styles.has(HeaderStyle::XRateLimit) {
            is_written |= self.write_family(X_RATELIMIT, self.reset_at, headers, theirs);
        }
        is_written
    }

    /// Writes one family if less remains here, or as much and for longer, or if theirs is in another
    /// unit than requests. A refusal's headers explain its `Retry-After`, so only their unit changes.
    #[inline(always)]
    fn write_family(
        &self,
        [limit_name, remaining_name, reset_name]: Family,
        reset: u64,
        headers: &mut HeaderMap,
        theirs: Theirs,
    ) -> bool {
        let (mut remaining, mut reset) = (self.remaining, reset);
        let number_in = |name| headers.get(name)?.to_str().ok()?.parse::<u64>().ok();
        if let Some(left) = number_in(&remaining_name) {
            let is_refusal = theirs.is_refusal && headers.contains_key(RETRY_AFTER);
            let their_reset = number_in(&reset_name);
            let is_tighter = (remaining, Reverse(Some(reset))) < (left, Reverse(their_reset));
            let outranks = if self.unit == theirs.unit {
                is_tighter && !is_refusal
            } else {
                theirs.unit != Unit::REQUESTS
            };
            if !outranks {
                return false;
            }
            if is_refusal {
                (remaining, reset) = (0, their_reset.unwrap_or(reset));
            }
        }
        let _ = headers.try_insert(limit_name, number::value(self.limit));
        let _ = headers.try_insert(remaining_name, number::value(remaining));
        let _ = headers.try_insert(reset_name, number::value(reset));
        true
    }
}

#[inline]
fn can_be_moved(headers: &HeaderMap) -> bool {
    let is_ours = |name: &HeaderName| name.as_str().contains("ratelimit");
    headers.is_empty() || (headers.len() <= FEW_HEADERS && !headers.keys().any(is_ours))
}

/// Every wait fits in 32 bits of seconds, which keeps a refusal small enough to return by value.
#[inline]
fn seconds(wait: Micros) -> u32 {
    u32::try_from(wait.div_ceil(SECOND)).unwrap_or(u32::MAX)
}
