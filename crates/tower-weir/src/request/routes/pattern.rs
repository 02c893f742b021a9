//! One route: an optional method, and a path in axum's syntax.

use std::fmt;

use http::Method;
use matchit::Router;

use super::spellings;
use super::start::Start;
use crate::model::display::check_visible;
use crate::request::method::lists_method;

/// A misspelt method would leave its route unlimited, so only these are accepted.
const METHODS: [&str; 10] = [
    "GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "TRACE", "CONNECT", "QUERY",
];

/// matchit renames each parameter to a letter, and panics when it runs out of letters.
const MAX_PARAMETERS: usize = 25;

pub(crate) const PARAMETER_SYNTAX: &str = "write a parameter as in `/items/{id}`, and everything \
    under a path as in `/api/{*rest}`, with no glob or regular expression";

/// A parsed route.
///
/// Each spelling of the path has its own `Router`, because one router refuses routes that overlap.
#[derive(Clone)]
pub(super) struct Pattern {
    method: Option<Method>,
    pub(super) path: String,
    /// The text that every matching path starts with.
    pub(super) start: Start,
    exact: Router<()>,
    /// The path percent-decoded, and with its trailing slash added or removed.
    variants: Vec<Router<()>>,
}

impl Pattern {
    /// Parses a route. The error says what to write instead.
    pub(super) fn parse(route: &str) -> Result<Self, String> {
        check_visible(route)?;
        let route = route.trim();
        let (method, path) = match route.split_once(char::is_whitespace) {
            Some((method, path)) if !method.starts_with('/') => {
                (Some(parse_method(method)?), path.trim_start())
            }
            _ => (None, route),
        };
        let exact = compile(path)?;

        let decoded = spellings::decode_all(path);
        let mut variants = vec![toggle_slash(path)];
        if decoded != path {
            variants.extend([toggle_slash(&decoded), decoded]);
        }
        let literal = path.split(['{', '}', '%']).next().unwrap_or_default();
        Ok(Self {
            method,
            start: Start::new(literal.trim_end_matches('/')),
            path: path.to_owned(),
            exact,
            // Not every variant is a route: nothing can follow a catch-all.
            variants: variants
                .iter()
                .filter_map(|path| router(path).ok())
                .collect(),
        })
    }

    pub(super) fn accepts(&self, method: &Method) -> bool {
        self.method.is_none() || lists_method(self.method.as_slice(), method)
    }

    pub(super) fn matches(&self, path: &str) -> bool {
        self.exact.at(path).is_ok()
    }

    /// Returns whether `path` matches this route or one of its variants.
    pub(super) fn matches_loosely(&self, path: &str) -> bool {
        self.matches(path) || self.variants.iter().any(|variant| variant.at(path).is_ok())
    }

    /// Returns whether this route matches every path that a router's `template` matches, apart from
    /// a trailing slash.
    pub(super) fn covers(&self, template: &str) -> bool {
        // Read as a path, `{*rest}` is one segment, but it stands for any number.
        self.matches_loosely(template) && (!template.contains("{*") || self.path.contains("{*"))
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(method) = &self.method {
            write!(f, "{method} ")?;
        }
        f.write_str(&self.path)
    }
}

impl fmt::Debug for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}", self.to_string())
    }
}

/// Parses a method in any letter case. The error says what to write instead.
pub(crate) fn parse_method(text: &str) -> Result<Method, String> {
    METHODS
        .iter()
        .find(|known| known.eq_ignore_ascii_case(text))
        .and_then(|known| known.parse().ok())
        .ok_or_else(|| {
            format!(
                "leave the method out, or write one of {}",
                METHODS.join(", ")
            )
        })
}

/// Builds the router for `path`. The error says what to write instead.
fn compile(path: &str) -> Result<Router<()>, String> {
    if !path.starts_with('/') {
        return Err("start the path with `/`, as in \"/login\" or \"POST /login\"".into());
    }
    if path.contains(['?', '#']) || path.contains(char::is_whitespace) {
        return Err("write one path, with no query, fragment or space".into());
    }
    // matchit would take these literally.
    let is_wildcard = |segment: &str| segment.starts_with([':', '*']) || segment.ends_with('*');
    if path.split('/').any(is_wildcard) {
        return Err(PARAMETER_SYNTAX.into());
    }
    router(path)
}

fn router(path: &str) -> Result<Router<()>, String> {
    if path.matches('{').count() > MAX_PARAMETERS {
        return Err(format!("use at most {MAX_PARAMETERS} parameters"));
    }
    let mut router = Router::new();
    match router.insert(path, ()) {
        Ok(()) => Ok(router),
        Err(error) => Err(format!("{PARAMETER_SYNTAX} ({error})")),
    }
}

fn toggle_slash(path: &str) -> String {
    path.strip_suffix('/')
        .map_or_else(|| format!("{path}/"), str::to_owned)
}
