//! A logged request, checked and in the form that a replay needs.

use std::borrow::Cow;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;
use std::time::Duration;

use http::header::HOST;
use http::uri::PathAndQuery;
use http::{HeaderName, HeaderValue, Method, StatusCode};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::fields::Fields;
use super::skip::Skip;
use super::time::TimeParser;

/// What a client can send in a target, and `http` does not accept.
const UNSAFE_IN_TARGET: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');

/// A longer duration is taken for a mistake.
const LONGEST_RESPONSE: Duration = Duration::from_secs(7 * 86_400);

#[derive(Debug)]
pub(crate) struct Entry {
    /// When the request began, in microseconds since 1970.
    pub(crate) time: u64,
    /// Whether the log gave the time only to the second.
    pub(crate) is_whole_second: bool,
    /// The address that the server saw, or `None` on a Unix socket.
    pub(crate) peer: Option<IpAddr>,
    pub(crate) method: Method,
    pub(crate) target: PathAndQuery,
    pub(crate) headers: Box<[(HeaderName, HeaderValue)]>,
    pub(crate) user: Option<Box<str>>,
    pub(crate) status: Option<StatusCode>,
    pub(crate) size: Option<u64>,
    pub(crate) duration: Option<Duration>,
}

impl Entry {
    /// Checks the fields, and keeps the `wanted` headers.
    pub(super) fn new(
        fields: Fields<'_>,
        times: &mut TimeParser,
        wanted: &[HeaderName],
    ) -> Result<Self, Skip> {
        // The request line is what the client sent. A path or a query beside it may have been rewritten.
        let of_line = fields.request.as_deref().and_then(split_request_line);
        let of_parts = fields.method.as_deref().zip(fields.target.as_deref());
        let (method, target) = of_line.or(of_parts).ok_or(Skip::NoRequest)?;
        let method = self::method(method).ok_or(Skip::NoRequest)?;
        let (authority, target) = split_target(&method, target).ok_or(Skip::NoRequest)?;
        let query = fields.query.as_deref().filter(|_| of_line.is_none());
        let target = path_and_query(target, query).ok_or(Skip::NoRequest)?;

        if fields.is_answered_in_front {
            return Err(Skip::AnsweredInFront);
        }

        let time = fields.time.as_deref().and_then(|text| times.parse(text));
        let (mut time, is_whole_second) = time.ok_or(Skip::BadTime)?;
        let duration = (fields.seconds)
            .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok())
            .filter(|duration| *duration <= LONGEST_RESPONSE);
        if let (Some(duration), true) = (duration, fields.is_end_time) {
            time -= match is_whole_second {
                true => duration.as_secs() * 1_000_000,
                false => duration.as_micros() as u64,
            };
        }

        // Servers are often set to log `X-Forwarded-For` in the address's place.
        let list = fields.address.as_deref().filter(|it| it.contains(','));
        let header = |name: &HeaderName| {
            let value = list.filter(|_| name == "x-forwarded-for");
            let value = value.or_else(|| fields.header(name.as_str()));
            let value = value.or(authority.filter(|_| name == HOST))?;
            Some((
                name.clone(),
                HeaderValue::from_bytes(value.as_bytes()).ok()?,
            ))
        };
        Ok(Self {
            time,
            is_whole_second,
            peer: peer(&fields)?,
            method,
            target,
            headers: wanted.iter().filter_map(header).collect(),
            user: fields.user.as_deref().map(Into::into),
            status: fields.status.as_deref().and_then(whole_number),
            size: fields.size.as_deref().and_then(|size| match size {
                "-" => Some(0),
                size => whole_number(size),
            }),
            // Whole seconds cannot tell which requests overlapped.
            duration: duration.filter(|_| !is_whole_second),
        })
    }

    pub(crate) fn header(&self, wanted: &HeaderName) -> Option<&HeaderValue> {
        let found = self.headers.iter().find(|(name, _)| name == wanted);
        found.map(|(_, value)| value)
    }
}

/// Reads an address with or without a port, brackets or a zone.
pub(crate) fn address(text: &str) -> Option<IpAddr> {
    let text = text.trim_ascii();
    let bare = || {
        text.trim_matches(['[', ']'])
            .split('%')
            .next()?
            .parse()
            .ok()
    };
    let address: Option<IpAddr> = (text.parse().ok())
        .or_else(|| text.parse().ok().map(|socket: SocketAddr| socket.ip()))
        .or_else(bare);
    address.map(|address| address.to_canonical())
}

/// In a log with no address of its own, as Envoy's is, the last entry of the list stands for the peer.
fn peer(fields: &Fields<'_>) -> Result<Option<IpAddr>, Skip> {
    let text = (fields.address.as_deref()).or_else(|| fields.header("x-forwarded-for"));
    match text.and_then(|list| list.rsplit(',').next()) {
        Some(text) if text.starts_with("unix:") => Ok(None),
        text => text.and_then(address).map(Some).ok_or(Skip::NoAddress),
    }
}

/// An export that went through a table or a data frame writes 200 as `200.0`.
fn whole_number<T: FromStr>(text: &str) -> Option<T> {
    text.strip_suffix(".0").unwrap_or(text).parse().ok()
}

fn split_request_line(line: &str) -> Option<(&str, &str)> {
    let (method, rest) = line.split_once(' ')?;
    let target = match rest.rsplit_once(' ') {
        Some((target, version)) if version.starts_with("HTTP/") => target,
        // HTTP/0.9 has no version.
        None if method == "GET" => rest,
        _ => return None,
    };
    Some((method, target.trim_ascii()))
}

fn method(text: &str) -> Option<Method> {
    let is_plain = |byte: u8| byte.is_ascii_uppercase() || byte == b'-' || byte == b'_';
    let is_method = (3..=20).contains(&text.len()) && text.bytes().all(is_plain);
    is_method.then(|| text.parse().ok())?
}

/// Returns the target's authority, if it has one, and the rest.
fn split_target<'a>(method: &Method, target: &'a str) -> Option<(Option<&'a str>, &'a str)> {
    if target.starts_with('/') || target == "*" {
        return Some((None, target));
    }
    if method == Method::CONNECT {
        return Some((Some(target), "*"));
    }
    let (_, rest) = target.split_once("://")?;
    let (authority, rest) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
    Some((Some(authority), rest))
}

fn path_and_query(target: &str, query: Option<&str>) -> Option<PathAndQuery> {
    let mut target = Cow::Borrowed(target);
    if !target.starts_with(['/', '*']) {
        target = format!("/{target}").into();
    }
    if let Some(query) = query.filter(|_| !target.contains('?')) {
        target = format!("{target}?{}", query.trim_start_matches('?')).into();
    }
    if target.contains('\\') {
        target = unescape(&target).into();
    }
    let target: Cow<'_, str> = utf8_percent_encode(&target, UNSAFE_IN_TARGET).into();
    target.parse().ok()
}

/// Turns the escapes of nginx and Apache, such as `\x22` and `\"`, into percent-encoding.
fn unescape(target: &str) -> String {
    let mut plain = String::with_capacity(target.len());
    let mut characters = target.chars();
    while let Some(character) = characters.next() {
        let (text, skipped) = match (character, characters.as_str().as_bytes()) {
            ('\\', [b'x', high, low, ..])
                if high.is_ascii_hexdigit() && low.is_ascii_hexdigit() =>
            {
                ("%", 1)
            }
            ('\\', [b'"', ..]) => ("%22", 1),
            ('\\', [b'\\', ..]) => ("%5C", 1),
            ('\\', _) => ("%5C", 0),
            _ => {
                plain.push(character);
                continue;
            }
        };
        plain.push_str(text);
        characters.by_ref().take(skipped).for_each(drop);
    }
    plain
}
