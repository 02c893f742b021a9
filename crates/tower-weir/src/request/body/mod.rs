//! Finds the values of fields in a request's body.
//!
//! The layer must never count one value, or none, while the handler reads another. It cannot know
//! how the handler parses, so whatever two reasonable parsers could read differently is
//! [`Ambiguous`], and the request is refused.

mod disposition;
mod field;
mod form;
mod format;
mod json;
mod multipart;
mod read;
mod remake;
mod room;

use std::borrow::Cow;

use bytes::Bytes;
use http::Method;
use http::header::{CONTENT_LENGTH, EXPECT};
use http::request::Parts;

use self::field::Found;
pub(crate) use self::field::{Ambiguous, Field};
pub(crate) use self::form::query_value;
use self::format::Format;
pub(crate) use self::read::{Buffered, Taken, take};
pub(crate) use self::room::{Room, SMALL_BODY};

/// Returns the body's length, if the request's head states it.
pub(crate) fn declared_length(request: &Parts) -> Option<u64> {
    request
        .headers
        .get(CONTENT_LENGTH)?
        .to_str()
        .ok()?
        .parse()
        .ok()
}

/// Returns whether the client holds its body back until it is sent `100 Continue`.
pub(crate) fn expects_continue(request: &Parts) -> bool {
    let mut expectations = request.headers.get_all(EXPECT).iter();
    expectations.any(|value| value.as_bytes().eq_ignore_ascii_case(b"100-continue"))
}

/// Returns the value of each of `fields`, in order.
pub(crate) async fn find(fields: &[Field], request: &Parts, body: &Bytes) -> Vec<Found> {
    let mut values = find_in_body(fields, request, body)
        .await
        .unwrap_or_else(|Ambiguous| vec![Err(Ambiguous); fields.len()]);

    // For these methods a form is sent as the query. If an extractor could read the body instead, as
    // axum's `Form` does for a HEAD with a form's content type, the two must agree.
    if matches!(request.method, Method::GET | Method::HEAD) {
        let only_query = body.is_empty()
            && (request.method == Method::GET || !format::may_be_form(&request.headers));
        for (field, value) in fields.iter().zip(&mut values) {
            let queried = query_value(request, field.name()).map(|text| text.map(Cow::into_owned));
            *value = if only_query || *value == queried {
                queried
            } else {
                Err(Ambiguous)
            };
        }
    }
    values
}

async fn find_in_body(
    fields: &[Field],
    request: &Parts,
    body: &Bytes,
) -> Result<Vec<Found>, Ambiguous> {
    if body.is_empty() {
        return Ok(vec![Ok(None); fields.len()]);
    }
    let (format, charset) = Format::of(&request.headers)?;
    let values = match format {
        Format::Json => {
            let text = str::from_utf8(body).map_err(|_| Ambiguous)?;
            fields.iter().map(|field| json::find(field, text)).collect()
        }
        Format::Form => fields.iter().map(|field| form::find(field, body)).collect(),
        Format::Multipart { boundary } => multipart::find(fields, boundary, body).await?,
    };
    let checked = |value: Found| match value? {
        Some(text) if !charset.agrees_with_utf8(&text) => Err(Ambiguous),
        value => Ok(value.filter(|text| !text.is_empty())),
    };
    Ok(values.into_iter().map(checked).collect())
}

#[cfg(test)]
mod tests;
