//! JSON records, whose fields are found by the names that nginx, Caddy, Traefik and Envoy use.

use std::borrow::Cow;
use std::str::FromStr;

use http::HeaderName;
use serde_json::{Map, Value};

use super::entry::address;
use super::envoy::is_outgoing;
use super::fields::{Field, Fields};
use super::skip::Skip;

type Object = Map<String, Value>;

/// The names of each field, the most telling first.
const NAMES: &[(Field, &str)] = &[
    (Field::StartTime, "StartUTC start_time"),
    (
        Field::EndTime,
        "msec ts time_iso8601 time_local time timestamp @timestamp",
    ),
    (
        Field::Address,
        "request.client_ip request.remote_ip request.remote_addr ClientAddr ClientHost \
         downstream_remote_address remote_addr remote_address remote_ip client_ip clientip ip",
    ),
    (Field::Request, "request request_line"),
    (
        Field::Method,
        "request.method RequestMethod request_method method",
    ),
    (
        Field::Target,
        "request.uri RequestPath request_uri x-envoy-origin-path path uri url",
    ),
    (Field::Query, "args query_string request_query"),
    (
        Field::Status,
        "DownstreamStatus response_code status status_code",
    ),
    (
        Field::Size,
        "DownstreamContentSize body_bytes_sent size bytes_sent bytes",
    ),
    (Field::Duration(1.0), "request_time"),
    (Field::Duration(1e-9), "Duration"),
    (Field::User, "ClientUsername remote_user user_id"),
    (
        Field::Handling,
        "upstream_cache_status response_code_details",
    ),
    (
        Field::HOST,
        "request.host RequestHost :authority authority http_host host vhost",
    ),
];

/// The value of `--json-field`: what a field means, and its name.
#[derive(Clone, Debug)]
pub(crate) struct JsonField(Field, String);

pub(crate) struct JsonLayout {
    /// The names to look for, in order.
    names: Vec<JsonField>,
    /// Whether the user has named the path's field, which is then preferred to a request line.
    has_own_path: bool,
}

impl JsonLayout {
    /// The user's own names come before the usual ones.
    pub(crate) fn new(own: &[JsonField], headers: &[HeaderName]) -> Self {
        let mut all = own.to_vec();
        for (field, names) in NAMES {
            let named = |name: &str| JsonField(field.clone(), name.to_owned());
            all.extend(names.split(' ').map(named));
        }
        for header in headers.iter().map(HeaderName::as_str) {
            let (snake, title) = (header.replace('-', "_"), title_case(header));
            let names = [
                format!("request.headers.{title}"),
                format!("request_{title}"),
                format!("http_{snake}"),
                header.to_owned(),
                snake,
            ];
            all.extend(names.map(|name| JsonField(Field::header(header), name)));
        }
        Self {
            names: all,
            has_own_path: own.iter().any(|it| it.0 == Field::Target),
        }
    }

    pub(super) fn read<'a>(&self, object: &'a Object) -> Result<Fields<'a>, Skip> {
        check_relevance(object)?;
        let mut fields = Fields::default();
        for JsonField(field, name) in &self.names {
            if let Some(value) = find(object, name).and_then(|value| text(field, value)) {
                fields.set(field, value);
            }
        }
        if self.has_own_path && fields.method.is_some() && fields.target.is_some() {
            fields.request = None;
        }
        // Traefik's `ClientHost` is the request's `X-Forwarded-For`, if it had one.
        if let Some(list) = string(object, "ClientHost")
            && address(list) != fields.address.as_deref().and_then(address)
        {
            fields.set(&Field::FORWARDED_FOR, list);
        }
        // Envoy's `duration` is in milliseconds, and Caddy's in seconds.
        let unit = match object.contains_key("start_time") {
            true => Field::Duration(1e-3),
            false => Field::Duration(1.0),
        };
        if (object.contains_key("start_time") || object.contains_key("ts"))
            && let Some(value) = object.get("duration").and_then(|value| text(&unit, value))
        {
            fields.set(&unit, value);
        }
        let names_request = [&fields.request, &fields.method, &fields.status];
        match names_request.iter().any(|field| field.is_some()) {
            true => Ok(fields),
            false => Err(Skip::UnknownFormat),
        }
    }
}

impl FromStr for JsonField {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (meaning, name) = text.split_once('=').unwrap_or_default();
        let field = match meaning.trim() {
            "time" => Field::StartTime,
            "end-time" => Field::EndTime,
            "address" => Field::Address,
            "request" => Field::Request,
            "method" => Field::Method,
            "path" => Field::Target,
            "query" => Field::Query,
            "status" => Field::Status,
            "size" => Field::Size,
            "seconds" => Field::Duration(1.0),
            "milliseconds" => Field::Duration(1e-3),
            "user" => Field::User,
            "host" => Field::HOST,
            other => Field::header(other.strip_prefix("header:").ok_or(
                "write MEANING=NAME, such as address=client.ip. The meanings are time, end-time, \
                 address, request, method, path, query, status, size, seconds, milliseconds, user, \
                 host and header:NAME",
            )?),
        };
        Ok(Self(field, name.trim().to_owned()))
    }
}

/// Fails for a record that has a request's fields, and stands for no request to the service.
fn check_relevance(object: &Object) -> Result<(), Skip> {
    let field = |name| string(object, name).unwrap_or_default();
    // Caddy's other loggers repeat the request that they tell of.
    let logger = field("logger");
    let is_repeated = logger.starts_with("http.")
        && !logger.starts_with("http.log.access")
        && object.get("request").is_some_and(Value::is_object);
    if is_repeated || logger.starts_with("http.handlers.") || logger == "admin.api" {
        return Err(Skip::NotAccessLog);
    }
    let (local, peer) = (
        field("upstream_local_address"),
        field("downstream_remote_address"),
    );
    if is_outgoing(field("upstream_cluster"), local, peer) {
        return Err(Skip::Outgoing);
    }
    Ok(())
}

/// Reads the object that `text` starts with, unless another follows it and would be lost.
pub(super) fn object(text: &str) -> Option<Object> {
    let first = |text: &str| {
        let mut objects = serde_json::Deserializer::from_str(text).into_iter::<Object>();
        let object = objects.next()?.ok()?;
        let is_separator = |it: char| it != '{' && !it.is_alphanumeric();
        let rest = text[objects.byte_offset()..].trim_start_matches(is_separator);
        (!rest.starts_with('{')).then_some(object)
    };
    // Without `escape=json`, nginx writes `\x22`, which JSON does not have.
    first(text).or_else(|| {
        text.contains("\\x")
            .then(|| first(&text.replace("\\x", "\\u00")))?
    })
}

/// Reads an object that follows a container's or syslog's prefix.
pub(super) fn after_prefix(line: &str) -> Option<Object> {
    let (prefix, rest) = line.split_at(line.find('{').filter(|&at| at > 0)?);
    let mut object = object(rest)?;
    if let Some((time, logger)) = console_columns(prefix) {
        object.entry("ts").or_insert(time.into());
        object.entry("logger").or_insert(logger.into());
    }
    Some(object)
}

/// Returns the time and the logger that Caddy's console format puts before the other fields.
fn console_columns(prefix: &str) -> Option<(String, &str)> {
    let mut columns = prefix.strip_suffix('\t')?.rsplit('\t');
    let logger = columns.nth(1).filter(|it| it.starts_with("http."))?;
    let mut words = columns.nth(1)?.rsplit(' ');
    let time = match (words.next()?, words.next()) {
        (clock, Some(date)) if clock.find(':') == Some(2) => format!("{date} {clock}"),
        (time, _) => time.to_owned(),
    };
    Some((time, logger))
}

/// Returns the line inside a record of Docker's, the journal's, a log shipper's or an export's.
pub(super) fn wrapped_line(object: &Object) -> Option<&str> {
    let names = [
        "log",
        "message",
        "MESSAGE",
        "@message",
        "line",
        "textPayload",
    ];
    let line = names.into_iter().find_map(|name| string(object, name));
    line.map(str::trim_ascii)
}

fn string<'a>(object: &'a Object, name: &str) -> Option<&'a str> {
    object.get(name)?.as_str()
}

/// A dot reaches into an object, unless a field has that very name.
fn find<'a>(object: &'a Object, name: &str) -> Option<&'a Value> {
    object.get(name).or_else(|| {
        let (outer, inner) = name.split_once('.')?;
        find(object.get(outer)?.as_object()?, inner)
    })
}

fn text<'a>(field: &Field, value: &'a Value) -> Option<Cow<'a, str>> {
    let text: Cow<'a, str> = match value {
        Value::String(text) => text.into(),
        Value::Number(number) => number.to_string().into(),
        Value::Array(lines) => {
            let lines: Vec<&str> = lines.iter().filter_map(Value::as_str).collect();
            let is_cookie = matches!(field, Field::Header(name) if name == "cookie");
            lines.join(if is_cookie { "; " } else { ", " }).into()
        }
        Value::Null | Value::Bool(_) | Value::Object(_) => return None,
    };
    // Caddy and Traefik hide credentials behind this word, which must not become everybody's key.
    (text != "REDACTED").then_some(text)
}

/// Spells a header's name as Go does, such as `X-Real-Ip`.
fn title_case(name: &str) -> String {
    let mut title = String::new();
    for letter in name.chars() {
        title.push(match title.is_empty() || title.ends_with('-') {
            true => letter.to_ascii_uppercase(),
            false => letter,
        });
    }
    title
}
