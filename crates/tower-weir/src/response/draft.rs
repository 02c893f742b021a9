//! The `RateLimit` and `RateLimit-Policy` headers of draft-ietf-httpapi-ratelimit-headers.

use http::header::Entry;
use http::{HeaderMap, HeaderName, HeaderValue};
use tower_weir_core::{CheckedRate, Counting, Limit, Micros, SECOND};

use crate::model::decision::Quota;

pub(super) const NAMES: [HeaderName; 2] = [
    HeaderName::from_static("ratelimit"),
    HeaderName::from_static("ratelimit-policy"),
];

/// What the headers say of one rule.
#[derive(Clone, Copy)]
pub(crate) struct DraftItem<'a> {
    pub(crate) rule: &'a str,
    pub(crate) meter: Option<&'a str>,
    pub(crate) limit: &'a Limit,
    pub(crate) quota: Quota,
    pub(crate) used: u64,
    /// Whether the rule refuses, so that the quota's reset is when to retry.
    pub(crate) refuses: bool,
}

/// The items of both headers, one for each rule.
#[derive(Clone, Debug, Default)]
pub(crate) struct DraftItems {
    states: List,
    policies: List,
}

impl DraftItems {
    /// Adds a rule's items at the store's time `now`. The names of rules and meters need no escaping.
    pub(crate) fn push(&mut self, item: DraftItem<'_>, now: Micros) {
        let (limit, quota) = (item.limit, item.quota);
        let wait = match limit {
            Limit::Rate(rate) if !item.refuses => time_until_more(rate, item, now),
            _ => quota.reset,
        };
        let state = self
            .states
            .item(item.rule)
            .parameter(";r=", quota.remaining);
        state.parameter(";t=", wait.div_ceil(SECOND));

        let (allowed, window) = match limit {
            Limit::Rate(rate) => {
                let (allowed, window) = quota_and_window(rate, now);
                (allowed, Some(window))
            }
            Limit::Distinct(distinct) => {
                (distinct.limit(), Some(distinct.period().div_ceil(SECOND)))
            }
            _ => (quota.limit, None),
        };
        // A quota with no unit reads as requests, so a meter that the draft lacks gives its own name.
        let unit = match (limit, item.meter) {
            (Limit::InFlight { .. }, _) => Some("concurrent-requests"),
            (_, Some("response-bytes")) => Some("content-bytes"),
            (_, meter) => meter,
        };
        let policy = self.policies.item(item.rule).parameter(";q=", allowed);
        if let Some(unit) = unit {
            policy.text(";qu=\"").text(unit).text("\"");
        }
        if let Some(window) = window {
            policy.parameter(";w=", window);
        }
    }

    /// Returns the values of the headers in [`NAMES`], or `None` if there is no item to send.
    pub(super) fn values(self) -> Option<[HeaderValue; 2]> {
        if self.states.0.is_empty() {
            return None;
        }
        let value = |list: List| HeaderValue::try_from(list.0).ok();
        Some([value(self.states)?, value(self.policies)?])
    }
}

/// Appends these `values` to any that an inner layer has written, leaving one line of each header.
pub(super) fn append(values: [HeaderValue; 2], headers: &mut HeaderMap) {
    for (name, ours) in NAMES.into_iter().zip(values) {
        match headers.try_entry(name) {
            Ok(Entry::Vacant(entry)) => drop(entry.try_insert(ours)),
            Ok(Entry::Occupied(mut entry)) => {
                let lines = entry.iter().chain([&ours]).map(HeaderValue::as_bytes);
                let lines: Vec<&[u8]> = lines.collect();
                if let Ok(value) = HeaderValue::try_from(lines.join(&b", "[..])) {
                    entry.insert(value);
                }
            }
            Err(_) => {}
        }
    }
}

/// The text of a structured field's list.
#[derive(Clone, Debug)]
struct List(Vec<u8>);

impl Default for List {
    /// Returns an empty list with room for the items of a few rules.
    fn default() -> Self {
        Self(Vec::with_capacity(128))
    }
}

impl List {
    /// Starts an item that names a rule.
    fn item(&mut self, rule: &str) -> &mut Self {
        if !self.0.is_empty() {
            self.text(", ");
        }
        self.text("\"").text(rule).text("\"")
    }

    #[inline]
    fn parameter(&mut self, prefix: &str, number: u64) -> &mut Self {
        // A structured field's integer has at most 15 digits.
        let number = number.min(999_999_999_999_999);
        self.text(prefix).text(itoa::Buffer::new().format(number))
    }

    #[inline]
    fn text(&mut self, text: &str) -> &mut Self {
        self.0.extend_from_slice(text.as_bytes());
        self
    }
}

/// Returns the draft's `t`: the time for which the client can use no more than what remains.
///
/// It is never too short. The store tells only when all usage is gone, so for a sliding log or window it
/// may be too long.
fn time_until_more(rate: &CheckedRate, item: DraftItem<'_>, now: Micros) -> Micros {
    let (quota, used) = (item.quota, item.used.max(1));
    // The usage at which there is one unit more. A debt must be paid off first.
    let kept = used.min(quota.limit).saturating_sub(1);
    match rate.counting() {
        Counting::Bucket => quota.reset.saturating_sub(rate.refill_time(kept)),
        Counting::SlidingWindow => {
            // At worst all the usage is in this window, and must slide out during the next.
            let window_left = rate.window(now).end - now;
            let slid_at = u128::from(rate.period) * u128::from(kept) / u128::from(used);
            quota.reset.min(window_left + rate.period - slid_at as u64)
        }
        Counting::SlidingLog | Counting::FixedWindow | Counting::Calendar => quota.reset,
    }
}

/// Returns a quota `q` and a window `w` whose ratio is the rule's real rate.
///
/// The draft's windows are whole seconds. A calendar's is the present one. Any other is the shortest
/// that holds a whole burst, and in which the rule grants a whole number of requests.
fn quota_and_window(rate: &CheckedRate, now: Micros) -> (u64, u64) {
    if rate.counting() == Counting::Calendar {
        let window = rate.window(now);
        return (rate.limit, (window.end - window.start).div_ceil(SECOND));
    }
    let (requests, micros) = (u128::from(rate.limit) * u128::from(SECOND), rate.period);
    // The window of a rate of zero is its period.
    let refill = rate.refill_time(rate.capacity.max(1)).div_ceil(SECOND);
    let unit = micros / greatest_common_divisor(micros, (requests % u128::from(micros)) as u64);
    // For an odd period the exact window could be days long, so the quota is rounded down instead.
    let window = if unit <= micros.div_ceil(SECOND).max(60) {
        refill.next_multiple_of(unit)
    } else {
        refill
    };
    let quota = u128::from(window) * requests / u128::from(micros);
    (quota.try_into().unwrap_or(u64::MAX), window)
}

fn greatest_common_divisor(a: u64, b: u64) -> u64 {
    if b == 0 {
        a
    } else {
        greatest_common_divisor(b, a % b)
    }
}
