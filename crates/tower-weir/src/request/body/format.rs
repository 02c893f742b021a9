//! Works out a body's format and charset from the request's headers.

use http::HeaderMap;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};

use super::field::Ambiguous;

const FORM: &str = "application/x-www-form-urlencoded";

pub(super) enum Format {
    Json,
    Form,
    Multipart { boundary: String },
}

impl Format {
    /// Returns the declared format and charset. A body of any other type is ambiguous, because a
    /// handler may parse it regardless.
    pub(super) fn of(headers: &HeaderMap) -> Result<(Self, Charset), Ambiguous> {
        // A layer further in may decompress the body into something else.
        let mut encodings = headers.get_all(CONTENT_ENCODING).iter();
        if encodings.any(|encoding| !encoding.as_bytes().eq_ignore_ascii_case(b"identity")) {
            return Err(Ambiguous);
        }
        let mut lines = headers.get_all(CONTENT_TYPE).iter();
        let (Some(line), None) = (lines.next(), lines.next()) else {
            return Err(Ambiguous);
        };
        let content_type = line.to_str().map_err(|_| Ambiguous)?;
        let media_type = content_type.split(';').next().unwrap_or_default();
        let format = match media_type.trim().to_ascii_lowercase().as_str() {
            FORM => Self::Form,
            // Axum takes `application/x-www-form-urlencoded+json` both for a form and for JSON.
            other if other.starts_with(FORM) => return Err(Ambiguous),
            "application/json" => Self::Json,
            other if other.starts_with("application/") && other.ends_with("+json") => Self::Json,
            "multipart/form-data" if parameters(content_type, "boundary").count() == 1 => {
                let boundary = multer::parse_boundary(content_type).map_err(|_| Ambiguous)?;
                Self::Multipart { boundary }
            }
            _ => return Err(Ambiguous),
        };
        Ok((format, Charset::of(content_type)?))
    }
}

/// Returns whether some parser may take the body for a URL-encoded form.
pub(super) fn may_be_form(headers: &HeaderMap) -> bool {
    let mut lines = headers.get_all(CONTENT_TYPE).iter();
    lines.any(|line| {
        line.as_bytes()
            .to_ascii_lowercase()
            .starts_with(FORM.as_bytes())
    })
}

/// Some parsers honour a declared charset, and others read UTF-8 whatever is declared.
#[derive(Clone, Copy)]
pub(super) enum Charset {
    Utf8,
    /// A charset that shares only ASCII with UTF-8. Some HTTP clients declare one by default.
    Latin,
}

impl Charset {
    pub(super) fn of(content_type: &str) -> Result<Self, Ambiguous> {
        parameters(content_type, "charset").try_fold(Self::Utf8, |so_far, label| {
            match label.to_ascii_lowercase().as_str() {
                "utf-8" | "utf8" => Ok(so_far),
                "us-ascii" | "iso-8859-1" | "windows-1252" => Ok(Self::Latin),
                _ => Err(Ambiguous),
            }
        })
    }

    pub(super) fn agrees_with_utf8(self, text: &str) -> bool {
        matches!(self, Self::Utf8) || text.is_ascii()
    }
}

/// Returns every value that could be read as the parameter `name`. It looks inside quoted strings
/// too, as careless parsers do.
fn parameters<'a>(header: &'a str, name: &str) -> impl Iterator<Item = &'a str> {
    header
        .split(';')
        .filter_map(|parameter| parameter.split_once('='))
        .filter(move |(key, _)| key.trim().eq_ignore_ascii_case(name))
        .map(|(_, value)| value.trim().trim_matches('"'))
}
