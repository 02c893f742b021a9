//! The parts of a line, found but not yet checked. Every format fills in the same ones.

use std::borrow::Cow;

/// The words with which proxies say that they answered a request, and did not pass it on.
const OWN_ANSWERS: [&str; 21] = [
    // CloudFront. For a `RefreshHit` it does ask the origin.
    "Hit",
    "OriginShieldHit",
    "Redirect",
    "LimitExceeded",
    "CapacityExceeded",
    "FunctionGeneratedResponse",
    "LambdaGeneratedResponse",
    "MissGeneratedResponse",
    "ClientGeoBlocked",
    "InvalidRequestMethod",
    // nginx
    "HIT",
    "UPDATING",
    // HAProxy
    "<CACHE>",
    "<STATS>",
    // AWS ALB, as a request's last action.
    "waf",
    "waf-failed",
    "authenticate",
    "redirect",
    "fixed-response",
    // Envoy
    "direct_response",
    "cache.response_from_cache_filter",
];

/// What a part of a line means.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Field {
    /// When the request began.
    StartTime,
    /// When the response ended.
    EndTime,
    Address,
    /// The request line, such as `GET / HTTP/1.1`.
    Request,
    Method,
    /// The path, with or without its query.
    Target,
    Query,
    Status,
    Size,
    /// A duration, in a unit of this many seconds.
    Duration(f64),
    User,
    /// What a proxy or a cache did with the request.
    Handling,
    /// A request header, by its name in lower case.
    Header(Cow<'static, str>),
}

pub(super) type Text<'a> = Option<Cow<'a, str>>;

#[derive(Default)]
pub(super) struct Fields<'a> {
    pub(super) time: Text<'a>,
    pub(super) is_end_time: bool,
    pub(super) address: Text<'a>,
    pub(super) request: Text<'a>,
    pub(super) method: Text<'a>,
    pub(super) target: Text<'a>,
    pub(super) query: Text<'a>,
    pub(super) status: Text<'a>,
    pub(super) size: Text<'a>,
    pub(super) seconds: Option<f64>,
    pub(super) user: Text<'a>,
    pub(super) is_answered_in_front: bool,
    pub(super) headers: Vec<(Cow<'a, str>, Cow<'a, str>)>,
}

impl Field {
    pub(super) const HOST: Self = Self::Header(Cow::Borrowed("host"));
    pub(super) const USER_AGENT: Self = Self::Header(Cow::Borrowed("user-agent"));
    pub(super) const REFERER: Self = Self::Header(Cow::Borrowed("referer"));
    pub(super) const FORWARDED_FOR: Self = Self::Header(Cow::Borrowed("x-forwarded-for"));

    /// Names a header as logs spell it, such as `x_real_ip` or `User-Agent`.
    pub(super) fn header(name: &str) -> Self {
        Self::Header(name.to_ascii_lowercase().replace('_', "-").into())
    }
}

impl<'a> Fields<'a> {
    /// Keeps the first value that a field is given. A dash means that there is none.
    pub(super) fn set(&mut self, field: &Field, value: impl Into<Cow<'a, str>>) {
        let value = value.into();
        // A dash for a size is how Apache writes nought.
        if value.is_empty() || (value == "-" && *field != Field::Size) {
            return;
        }
        let slot = match field {
            Field::StartTime | Field::EndTime => {
                self.is_end_time |= self.time.is_none() && *field == Field::EndTime;
                &mut self.time
            }
            Field::Address => &mut self.address,
            Field::Request => &mut self.request,
            Field::Method => &mut self.method,
            Field::Target => &mut self.target,
            Field::Query => &mut self.query,
            Field::Status => &mut self.status,
            Field::Size => &mut self.size,
            Field::User => &mut self.user,
            Field::Duration(unit) => {
                let seconds = value.parse().ok().map(|count: f64| count * unit);
                self.seconds = self.seconds.or(seconds);
                return;
            }
            Field::Handling => {
                self.is_answered_in_front |= OWN_ANSWERS.contains(&&*value);
                return;
            }
            Field::Header(name) => {
                if self.header(name).is_none() {
                    self.headers.push((name.clone(), value));
                }
                return;
            }
        };
        slot.get_or_insert(value);
    }

    pub(super) fn header(&self, wanted: &str) -> Option<&str> {
        let found = self.headers.iter().find(|(name, _)| name == wanted);
        found.map(|(_, value)| &**value)
    }
}
