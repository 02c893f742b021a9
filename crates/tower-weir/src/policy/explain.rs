//! Tells which policies and rules apply to a request, without deciding it.

use std::fmt;

use http::request::Parts;

use super::set::Policies;
use crate::decide::Pipeline;
use crate::key::Key;
use crate::request::context::{Input, RequestContext};

/// A policy whose routes match a request, as [`Policies::explain`] finds it.
pub struct PolicyMatch<'a> {
    pipeline: &'a Pipeline,
    context: RequestContext<'a>,
}

impl Policies {
    /// Calls `visit` with each policy whose routes match the request, in order. It reads only the
    /// request's head, and asks no store, so it suits a test that every route is covered.
    ///
    /// ```
    /// use tower_weir::{Limiter, presets};
    ///
    /// let limiter = Limiter::builder().build()?;
    /// let policies = limiter.policies().routes(["/api/{*rest}"], presets::public_api()).build()?;
    ///
    /// let (request, ()) = http::Request::get("/api/items").body(())?.into_parts();
    /// let mut routes = Vec::new();
    /// policies.explain(&request, |found| routes.extend(found.route().map(str::to_owned)));
    /// assert_eq!(routes, ["/api/{*rest}"]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn explain(&self, request: &Parts, mut visit: impl FnMut(PolicyMatch<'_>)) {
        self.for_each_match(request, |pipeline, route| {
            let mut context = RequestContext::new(pipeline.settings(), Input::Request(request));
            context.route = route;
            visit(PolicyMatch { pipeline, context });
        });
    }
}

impl PolicyMatch<'_> {
    /// Returns the policy's name.
    pub fn policy(&self) -> &str {
        &self.pipeline.set.name
    }

    /// Returns the path of the route that matched, or `None` if the policy applies everywhere.
    pub fn route(&self) -> Option<&str> {
        self.context.route.pattern
    }

    /// Under a login guard, returns whether a status that is declared a success would count as one.
    /// It would not if the path is only another spelling of the route.
    pub fn trusts_declared_success(&self) -> bool {
        self.context.route.is_routed
    }

    /// Returns the index, among the policy's [rules](crate::Policy::rules), of each that judges the
    /// request. There are none if it is exempt or denied. Its device is taken to be unknown.
    pub fn rules(&self) -> impl Iterator<Item = usize> {
        let is_counted = self.pipeline.access_list.counts(&self.context);
        let rules = self.pipeline.set.rules.iter().enumerate();
        rules
            .filter(move |(_, rule)| is_counted && rule.applies(&self.context))
            .map(|(index, _)| index)
    }

    /// Returns a digest of the request's value for `key`, or `None` if its head has no usable one.
    /// Under one policy, requests that would share a counter have equal digests.
    pub fn digest(&self, key: &Key) -> Option<u64> {
        let subject = self.pipeline.set.subject(key, &self.context).ok()??;
        Some(subject.0[0])
    }
}

impl fmt::Debug for PolicyMatch<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PolicyMatch")
            .field("policy", &self.policy())
            .field("route", &self.route())
            .finish_non_exhaustive()
    }
}
