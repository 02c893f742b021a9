//! Helpers that format counts, lists, durations and users' own text for people.

use std::fmt;
use std::time::Duration;

use tower_weir_core::{Micros, Spelled, micros};

/// Displays a duration in its largest whole unit, such as `15 minutes`.
pub(crate) struct Span(pub(crate) Micros);

impl Span {
    pub(crate) fn of(duration: Duration) -> Self {
        Self(micros(duration))
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let units = [
            (86_400, "day"),
            (3_600, "hour"),
            (60, "minute"),
            (1, "second"),
        ];
        let units = units.map(|(seconds, name)| (seconds * tower_weir_core::SECOND, name));
        match units.iter().find(|(unit, _)| self.0.is_multiple_of(*unit)) {
            Some((unit, name)) => f.write_str(&counted(self.0 / unit, name)),
            None => Spelled(Duration::from_micros(self.0)).fmt(f),
        }
    }
}

/// Returns the count and its noun, such as `1 request` or `5 requests`.
pub(crate) fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Joins the items with commas.
pub(crate) fn listed(items: impl Iterator<Item = impl ToString>) -> String {
    let items: Vec<String> = items.map(|item| item.to_string()).collect();
    items.join(", ")
}

/// Returns a user's value in a form that is safe to print, and at most 200 characters long.
pub(crate) fn printable(value: impl fmt::Display) -> String {
    shortened(&escaped(&value.to_string()), 200)
}

/// Returns a message that may quote a user's values in a form that is safe to print. It keeps the
/// start, which names the cause, and the end, which gives the fix.
pub(crate) fn printable_message(message: &str) -> String {
    let words: Vec<String> = message.split(' ').map(printable).collect();
    shortened(&words.join(" "), 1_000)
}

/// Returns whether a character steers a terminal, starts a line, reorders text or cannot be seen.
fn is_unprintable(character: char) -> bool {
    let is_format = matches!(
        character,
        '\u{ad}' | '\u{61c}' | '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2060}'..='\u{206f}' | '\u{feff}'
    );
    character.is_control() || is_format
}

/// Fails if a name has a character that cannot be seen, as pasted text may. It would match nothing.
pub(crate) fn check_visible(name: &str) -> Result<(), String> {
    let is_hidden = |it: &char| is_unprintable(*it) && !it.is_whitespace();
    match name.chars().find(is_hidden).map(u32::from) {
        Some(code) => Err(format!(
            "it holds U+{code:04X}, a character that cannot be seen: type the text again"
        )),
        None => Ok(()),
    }
}

pub(super) fn escaped(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for character in text.chars() {
        if is_unprintable(character) {
            escaped.extend(character.escape_default());
        } else {
            escaped.push(character);
        }
    }
    escaped
}

/// Takes out the middle of a text that has more than `most` characters.
fn shortened(text: &str, most: usize) -> String {
    let length = text.chars().count();
    if length <= most {
        return text.to_owned();
    }
    let kept = (most - "...".len()) / 2;
    let start: String = text.chars().take(kept).collect();
    let end: String = text.chars().skip(length - kept).collect();
    format!("{start}...{end}")
}
