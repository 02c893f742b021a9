//! A request's path, prepared once for all the routes that it is matched against.

use std::ops::Range;
use std::sync::OnceLock;

use http::Method;
use http::request::Parts;

use super::spellings;
use super::start::{Start, first_bytes};

/// The method and path of one request. Make one for each request, and share it among policies.
///
/// It never allocates for a plain path.
#[derive(Debug)]
pub(crate) struct RequestPath<'a> {
    pub(super) method: &'a Method,
    pub(super) as_sent: &'a str,
    /// The template of the route that axum chose.
    pub(super) template: Option<&'a str>,
    /// How many segments the routers around the layer have removed from the path.
    nesting: usize,
    is_plain: bool,
    /// The first bytes of the path and of the template. With no template, both are the path's.
    starts: [u128; 2],
    spellings: OnceLock<Option<Vec<String>>>,
}

impl<'a> RequestPath<'a> {
    #[inline]
    pub(crate) fn new(request: &'a Parts) -> Self {
        let as_sent = whole_path(request);
        let (template, nesting) = (template(request), nesting(request));
        Self {
            method: &request.method,
            as_sent,
            template,
            nesting,
            is_plain: spellings::is_plain(as_sent),
            starts: [as_sent, template.unwrap_or(as_sent)].map(first_bytes),
            spellings: OnceLock::new(),
        }
    }

    /// Returns the other paths that a normaliser could turn this one into, or `None` if there are
    /// too many to list.
    #[inline]
    pub(super) fn spellings(&self) -> Option<&[String]> {
        if self.is_plain {
            return Some(&[]);
        }
        let spellings = self.spellings.get_or_init(|| spellings::of(self.as_sent));
        spellings.as_deref()
    }

    /// Returns false if no form of the path starts with `start`, which is quick to find out.
    #[inline]
    pub(super) fn may_start_with(&self, start: &Start) -> bool {
        let has_other_forms = !self.is_plain || self.nesting > 0;
        has_other_forms || self.starts.iter().any(|&bytes| start.fits(bytes))
    }

    /// Returns each number of leading segments that a route may leave out: from none, up to the whole
    /// prefix under which the layer's router is nested.
    pub(super) fn prefix_lengths(&self) -> Range<usize> {
        0..self.nesting + 1
    }
}

/// Returns `path` without its first `segments`.
pub(super) fn without_prefix(path: &str, segments: usize) -> &str {
    if segments == 0 {
        return path;
    }
    let start = path.match_indices('/').nth(segments);
    start.map_or("/", |(at, _)| &path[at..])
}

#[cfg(feature = "axum")]
fn nesting(request: &Parts) -> usize {
    let prefix = request.extensions.get::<axum::extract::NestedPath>();
    prefix.map_or(0, |prefix| {
        prefix.as_str().trim_end_matches('/').matches('/').count()
    })
}

#[cfg(not(feature = "axum"))]
fn nesting(_: &Parts) -> usize {
    0
}

/// Returns the path as the client sent it, before a nested router removed its prefix.
pub(crate) fn whole_path(request: &Parts) -> &str {
    #[cfg(feature = "axum")]
    if let Some(axum::extract::OriginalUri(uri)) = request.extensions.get() {
        return uri.path();
    }
    request.uri.path()
}

/// Returns the template of the route that axum chose, such as `/items/{id}`.
#[cfg(feature = "axum")]
pub(crate) fn template(request: &Parts) -> Option<&str> {
    let matched = request.extensions.get();
    matched.map(axum::extract::MatchedPath::as_str)
}

/// Returns `None`, because only axum reports the route that it chose.
#[cfg(not(feature = "axum"))]
pub(crate) fn template(_: &Parts) -> Option<&str> {
    None
}
