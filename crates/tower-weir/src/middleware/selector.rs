//! Chooses the policies that apply to a request, and takes it into each.

use http::request::Parts;

use crate::decide::Decider;
use crate::lint;
use crate::model::decision::Decision;
use crate::policy::{Policies, Policy};
use crate::request::context::{Input, RequestContext, RouteMatch};

#[derive(Clone, Debug)]
pub(super) enum Selector {
    One(Policy),
    ByRoute(Policies),
}

impl Selector {
    /// Enters each policy that applies to the request, in order. If the handler `needs_decision`, a
    /// request that none applies to gets one too.
    #[inline(always)]
    pub(super) fn enter_each(&self, decider: &mut Decider, request: &Parts, needs_decision: bool) {
        let input = Input::Request(request);
        match self {
            Self::One(policy) => decider.enter(&policy.current().pipeline, input, RouteMatch::ANY),
            Self::ByRoute(policies) => {
                decider.may_be_shed = policies.may_shed();
                policies.for_each_match(request, |pipeline, route| {
                    decider.enter(pipeline, input, route)
                });
                if needs_decision && decider.decision.is_none() {
                    let limiter = policies.limiter();
                    let client_ip = RequestContext::new(&limiter.core().request, input).ip();
                    decider.decision = Some(Decision {
                        client_ip,
                        ..Decision::default()
                    });
                }
            }
        }
    }

    /// Warns if the request has no peer, in a layer that may be around an HTTP client.
    #[cold]
    pub(super) fn check_for_peer(&self, request: &Parts) {
        let policy = match self {
            Self::One(policy) => Some(policy.clone()),
            Self::ByRoute(policies) => policies.iter().next(),
        };
        if let Some(policy) = policy {
            lint::check_for_peer(&policy.current().set, request);
        }
    }
}
