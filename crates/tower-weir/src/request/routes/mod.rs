//! Route patterns. A limit applies if a request might reach its route, and an exemption applies only
//! if the request surely does.

mod pattern;
mod request_path;
mod spellings;
mod start;

use std::fmt;

pub(crate) use self::pattern::PARAMETER_SYNTAX;
use self::pattern::Pattern;
#[cfg(feature = "config")]
pub(crate) use self::pattern::parse_method;
use self::request_path::without_prefix;
pub(crate) use self::request_path::{RequestPath, template, whole_path};
use crate::model::display::{listed, printable};
use crate::model::error::{BuildError, BuildErrorKind};

/// Routes in axum's syntax, each with an optional method. They name whole paths, as the client
/// sends them. If the layer is inside a nested router, a limit's routes may leave out its prefix.
#[derive(Clone, Debug, Default)]
pub(crate) struct Routes(Vec<Pattern>);

impl Routes {
    /// Parses routes such as `/api/{*rest}` and `POST /api/export`. They may overlap.
    pub(crate) fn parse(
        setting: &'static str,
        routes: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<Self, BuildError> {
        let patterns = routes.into_iter().map(|route| {
            let route = route.as_ref();
            Pattern::parse(route).map_err(|fix| {
                let problem = format!("{route:?} is not a route; {fix}");
                BuildError::new(BuildErrorKind::Malformed, setting, problem)
            })
        });
        patterns.collect::<Result<_, _>>().map(Self)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Returns whether any route has a parameter, and so matches more than one path.
    pub(crate) fn has_parameters(&self) -> bool {
        // `{{` is matchit's escape for a literal brace.
        self.paths().any(|it| it.replace("{{", "").contains('{'))
    }

    pub(crate) fn paths(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|it| &*it.path)
    }

    /// Returns the path of the first route that a router could send this request to, under any
    /// normalisation of the request's path. A route that names the whole path comes first.
    #[inline]
    pub(crate) fn might_reach(&self, request: &RequestPath<'_>) -> Option<&str> {
        let first = self.accepting(request).next()?;
        self.search(first, request)
    }

    fn search<'a>(&'a self, first: &'a Pattern, request: &RequestPath<'_>) -> Option<&'a str> {
        let Some(spellings) = request.spellings() else {
            // A path with too many spellings to list could lead anywhere.
            return Some(&first.path);
        };
        let reached = request.prefix_lengths().find_map(|prefix| {
            self.accepting(request).find(|pattern| {
                let matches = |path| pattern.matches_loosely(without_prefix(path, prefix));
                matches(request.as_sent)
                    || spellings.iter().any(|path| matches(path))
                    || covers_chosen_route(pattern, request, prefix)
            })
        });
        reached.map(|it| &*it.path)
    }

    /// Returns whether the request matches one of the routes under every normalisation of its path.
    pub(crate) fn surely_reaches(&self, request: &RequestPath<'_>) -> bool {
        self.accepting(request).any(|pattern| {
            pattern.matches(request.as_sent)
                && request
                    .spellings()
                    .is_some_and(|all| all.iter().all(|path| pattern.matches_loosely(path)))
        })
    }

    /// Returns whether the request surely reaches one of the routes, or axum has sent it to one of
    /// them. The router may spell that route with or without a trailing slash, and may have nested it.
    pub(crate) fn is_routed(&self, request: &RequestPath<'_>) -> bool {
        let is_chosen = |pattern| {
            let mut prefixes = request.prefix_lengths();
            prefixes.any(|prefix| covers_chosen_route(pattern, request, prefix))
        };
        self.surely_reaches(request) || self.accepting(request).any(is_chosen)
    }

    /// Returns the routes that accept the request's method, and that its path's start does not rule out.
    #[inline]
    fn accepting(&self, request: &RequestPath<'_>) -> impl Iterator<Item = &Pattern> {
        let accepts =
            |it: &&Pattern| request.may_start_with(&it.start) && it.accepts(request.method);
        self.0.iter().filter(accepts)
    }
}

/// Returns whether `pattern` covers the route that axum chose, less its first `prefix` segments.
fn covers_chosen_route(pattern: &Pattern, request: &RequestPath<'_>, prefix: usize) -> bool {
    let template = request.template;
    template.is_some_and(|template| pattern.covers(without_prefix(template, prefix)))
}

impl fmt::Display for Routes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&listed(self.0.iter().map(printable)))
    }
}

#[cfg(test)]
mod tests;
