//! Finds fields in a multipart form, with the parser that axum uses.

use std::convert::Infallible;

use bytes::Bytes;
use futures_util::stream;
use http::HeaderMap;
use http::header::{CONTENT_DISPOSITION, CONTENT_ENCODING, CONTENT_TYPE};

use super::disposition::{lenient_names, standard_name};
use super::field::{Ambiguous, Field, Found, resembles};
use super::format::Charset;

/// Returns the value of each of `fields`, in order.
pub(super) async fn find(
    fields: &[Field],
    boundary: String,
    body: &Bytes,
) -> Result<Vec<Found>, Ambiguous> {
    let body = stream::iter([Ok::<_, Infallible>(body.clone())]);
    let mut form = multer::Multipart::new(body, boundary);
    let mut values = vec![Ok(None); fields.len()];
    while let Some(part) = form.next_field().await.map_err(|_| Ambiguous)? {
        let disposition = part.headers().get(CONTENT_DISPOSITION).ok_or(Ambiguous)?;
        let disposition = String::from_utf8_lossy(disposition.as_bytes());
        let standard = standard_name(&disposition).ok_or(Ambiguous)?;
        let agreed_name = (part.name() == Some(&standard)).then_some(&*standard);
        let mut names = lenient_names(&disposition)?;
        names.extend(part.name().map(str::to_owned));
        names.push(standard.clone());
        let could_be = |field: &Field| names.iter().any(|name| resembles(name, field.name()));
        if !fields.iter().any(could_be) {
            continue;
        }
        let text = text(part).await;
        for (field, value) in fields.iter().zip(&mut values) {
            if agreed_name == Some(field.name()) && *value == Ok(None) {
                *value = text.clone().map(Some);
            } else if could_be(field) {
                *value = Err(Ambiguous);
            }
        }
    }
    Ok(values)
}

/// Returns the part's content, if a handler would get the same value as bytes and as text.
async fn text(part: multer::Field<'_>) -> Result<String, Ambiguous> {
    if part.file_name().is_some() || is_encoded(part.headers()) {
        return Err(Ambiguous);
    }
    let charset = match part.headers().get(CONTENT_TYPE) {
        Some(content_type) => Charset::of(content_type.to_str().map_err(|_| Ambiguous)?)?,
        None => Charset::Utf8,
    };
    let bytes = part.bytes().await.map_err(|_| Ambiguous)?;
    let text = String::from_utf8(bytes.into()).map_err(|_| Ambiguous)?;
    // multer drops a byte-order mark from text, and keeps it in bytes.
    if text.starts_with('\u{feff}') || !charset.agrees_with_utf8(&text) {
        return Err(Ambiguous);
    }
    Ok(text)
}

fn is_encoded(headers: &HeaderMap) -> bool {
    let is_verbatim = |encoding: &[u8]| {
        matches!(
            &*encoding.to_ascii_lowercase(),
            b"7bit" | b"8bit" | b"binary"
        )
    };
    let transfer = headers.get("content-transfer-encoding");
    headers.contains_key(CONTENT_ENCODING)
        || transfer.is_some_and(|encoding| !is_verbatim(encoding.as_bytes()))
}
