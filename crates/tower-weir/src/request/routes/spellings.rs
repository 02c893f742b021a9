//! Lists the paths that proxies and middleware could normalise a request's path into.
//!
//! Normalisers differ in which steps they take and in what order, and the order matters:
//! `/a//../b` is `/b` if slashes are merged first, and `/a/b` if not. So every order is tried.

use percent_encoding::percent_decode_str;

/// The most spellings that are listed, and the most bytes in all of them together.
const MAX_SPELLINGS: usize = 48;
const MAX_BYTES: usize = 64 * 1024;

/// The normalisations that may be applied to a path.
const STEPS: [fn(&str) -> String; 6] = [
    trim_slashes,
    merge_slashes,
    remove_dot_segments,
    decode_but_slashes,
    decode_all,
    |path| path.replace('\\', "/"),
];

/// Returns the other spellings of `path`, or `None` if there are too many. A single
/// trailing slash does not count, since patterns ignore it.
pub(super) fn of(path: &str) -> Option<Vec<String>> {
    let mut found: Vec<String> = Vec::new();
    let mut budget = MAX_BYTES;
    let mut current = path.to_owned();
    for next in 0..=MAX_SPELLINGS {
        for step in STEPS {
            let spelling = step(&current);
            if spelling != path && !found.contains(&spelling) {
                budget = budget.checked_sub(spelling.len())?;
                found.push(spelling);
            }
        }
        match found.get(next) {
            Some(spelling) => current.clone_from(spelling),
            None => return Some(found),
        }
    }
    None
}

pub(super) fn decode_all(path: &str) -> String {
    percent_decode_str(path).decode_utf8_lossy().into_owned()
}

/// Returns whether no normalisation changes `path`, apart from its trailing slash.
pub(super) fn is_plain(path: &str) -> bool {
    let Some(rest) = path.strip_prefix('/') else {
        return false;
    };
    // The loop has no branch, so that it looks at many bytes at once.
    let (mut is_odd, mut is_dotted) = (false, false);
    for (previous, byte) in path.bytes().zip(rest.bytes()) {
        is_odd |= (byte == b'%') | (byte == b'\\') | (previous == b'/') & (byte == b'/');
        is_dotted |= (previous == b'/') & (byte == b'.');
    }
    let has_dot_segment = is_dotted && rest.split('/').any(|part| matches!(part, "." | ".."));
    !is_odd && !has_dot_segment
}

/// Trims slashes from both ends, as tower-http's `NormalizePath` does.
fn trim_slashes(path: &str) -> String {
    format!("/{}", path.trim_matches('/'))
}

fn merge_slashes(path: &str) -> String {
    let mut merged = String::with_capacity(path.len());
    for character in path.chars() {
        if character != '/' || !merged.ends_with('/') {
            merged.push(character);
        }
    }
    merged
}

/// Resolves `.` and `..`, as in RFC 3986, section 5.2.4.
fn remove_dot_segments(path: &str) -> String {
    let mut kept = Vec::new();
    for segment in path.strip_prefix('/').unwrap_or(path).split('/') {
        match segment {
            "." => {}
            ".." => drop(kept.pop()),
            _ => kept.push(segment),
        }
    }
    if path.ends_with("/.") || path.ends_with("/..") {
        kept.push("");
    }
    format!("/{}", kept.join("/"))
}

/// Percent-decodes everything except slashes, so that the segments stay the same.
fn decode_but_slashes(path: &str) -> String {
    decode_all(&path.replace("%2F", "%252F").replace("%2f", "%252f"))
}
