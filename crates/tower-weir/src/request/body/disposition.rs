//! Reads a multipart part's name from its `Content-Disposition` header, in each way that parsers do.
//!
//! Parsers disagree about quoted strings. Some honour backslash escapes and some do not, some
//! percent-decode, and careless ones look for `name=` even inside a quoted file name.

use percent_encoding::percent_decode_str;

use super::field::Ambiguous;

/// The most places where `name=` may appear in one header. Each is read to the header's end.
const MAX_NAME_MARKERS: usize = 8;

/// Returns the name by RFC 7578, with quoted strings and their escapes honoured, if the header has
/// exactly one plain `name` parameter.
pub(super) fn standard_name(header: &str) -> Option<String> {
    let mut name = None;
    let mut unread = header;
    while let Some((_, parameter)) = unread.split_once(';') {
        let (key, rest) = parameter.split_at(parameter.find(['=', ';']).unwrap_or(0));
        let (value, rest) = rest.strip_prefix('=').map_or((String::new(), rest), value);
        let key = key.trim().to_ascii_lowercase();
        // RFC 7578 forbids `name*`, which RFC 2231 lets a sender split up and encode in any charset.
        if key.starts_with("name*") || (key == "name" && name.replace(value).is_some()) {
            return None;
        }
        unread = rest;
    }
    name
}

/// Returns the token or the unescaped quoted string that `text` starts with, and the text after it.
fn value(text: &str) -> (String, &str) {
    let Some(quoted) = text.trim_start().strip_prefix('"') else {
        let (token, rest) = text.split_at(text.find(';').unwrap_or(text.len()));
        return (token.trim().to_owned(), rest);
    };
    let mut unescaped = String::new();
    let mut characters = quoted.chars();
    while let Some(character) = characters.next() {
        match character {
            '"' => break,
            '\\' => unescaped.extend(characters.next()),
            _ => unescaped.push(character),
        }
    }
    (unescaped, characters.as_str())
}

/// Returns every name that a more lenient or careless parser could read.
pub(super) fn lenient_names(header: &str) -> Result<Vec<String>, Ambiguous> {
    let lower = header.to_ascii_lowercase();
    let values = lower.match_indices("name").filter_map(|(at, marker)| {
        let starts_word = !header[..at].ends_with(|c: char| c.is_alphanumeric() || c == '-');
        let rest = &header[at + marker.len()..];
        let rest = rest.trim_start_matches(|c: char| c == '*' || c.is_ascii_digit());
        rest.trim_start().strip_prefix('=').filter(|_| starts_word)
    });
    let mut names = Vec::new();
    for (index, text) in values.map(str::trim_start).enumerate() {
        if index == MAX_NAME_MARKERS {
            return Err(Ambiguous);
        }
        let until = |text: &'_ str, ends: &[char]| text.split(ends).next().map(str::to_owned);
        let unquoted = text.trim_start_matches(['\\', '"', '\'']);
        let readings = [
            Some(value(text).0),
            until(unquoted, &['"']),
            until(unquoted, &[';']).map(|it| it.trim_end_matches(['\\', '"', '\'', ' ']).into()),
            until(text, &[';', ' ', '"']),
            // The form `UTF-8''value` of RFC 2231.
            until(text, &[';', '"']).and_then(|it| Some(it.rsplit_once('\'')?.1.to_owned())),
        ];
        for reading in readings.into_iter().flatten() {
            names.push(percent_decode_str(&reading).decode_utf8_lossy().into());
            names.push(reading);
        }
    }
    Ok(names)
}
