//! How a feature takes part in a decision.
//!
//! A [`Check`] keeps nothing for a request, so a policy that has only a check can decide on the spot.
//! A [`Feature`] starts a [`Part`] for each request. Once the request is admitted, that part lives on
//! in its permit as a [`Claim`]. A [`Gate`] decides by itself, before the store is asked.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{Extensions, HeaderName, HeaderValue, Method, StatusCode, request, response};
use http_body::Frame;
use tower_weir_core::Micros;

use crate::engine::{Evaluation, Place, Plan, RuleMask, RuleSet};
use crate::model::decision::Decision;
use crate::model::outcome::Outcome;
use crate::request::context::RequestContext;
use crate::response::Refusal;

pub(crate) trait Check: Send + Sync {
    /// Returns whether it surely has nothing to add to this request's plan.
    fn is_idle(&self, context: &RequestContext<'_>) -> bool;

    /// Adds its own steps to a plan that has the rules' steps.
    fn add_steps(&self, plan: &mut Plan, context: &RequestContext<'_>);

    /// Is told of each request that a step refuses.
    fn on_refusal(&self, evaluation: Evaluation<'_>, context: &RequestContext<'_>);
}

pub(crate) trait Gate: Send + Sync {
    /// Returns whether it may refuse requests at present.
    fn may_shed(&self) -> bool;

    /// Lets a request pass, if it need not [wait](Self::pass).
    fn pass_now(&self, context: &RequestContext<'_>) -> Option<Box<dyn Claim>>;

    /// Waits until a request may pass, or refuses it.
    fn pass<'a>(
        &'a self,
        context: &'a RequestContext<'_>,
    ) -> BoxFuture<'a, Result<Option<Box<dyn Claim>>, Refusal>>;
}

pub(crate) trait Feature: Send + Sync {
    /// Starts the feature's part in the decision on one request.
    fn start(self: Arc<Self>, set: &Arc<RuleSet>, context: &RequestContext<'_>) -> Box<dyn Part>;

    /// Returns what the feature needs in the permit of an exempt request.
    fn exempt(self: Arc<Self>) -> Option<Box<dyn Claim>> {
        None
    }

    /// Returns the rules that must not refuse this request by its head alone.
    fn undecided_rules(&self, _context: &RequestContext<'_>) -> RuleMask {
        RuleMask::NONE
    }
}

/// A feature's part in one decision. The methods are called in this order, and the first three are
/// called again whenever the store is asked again.
pub(crate) trait Part: Claim {
    /// Says how the caller is to be judged, and leaves out the rules that do not judge them.
    fn narrow(&self, _context: &mut RequestContext<'_>, _rules: &mut RuleMask) {}

    /// Adds its own steps to a plan that has the rules' steps.
    fn add_steps(&mut self, _plan: &mut Plan, _context: &RequestContext<'_>) {}

    /// Reads the store's reply, and says whether it stands.
    fn review(&mut self, _evaluation: Evaluation<'_>, _context: &RequestContext<'_>) -> Review<'_> {
        Review::Accept
    }

    /// Takes charge of what the store has granted to an admitted request.
    fn take(
        &mut self,
        evaluation: Evaluation<'_>,
        context: &RequestContext<'_>,
        decision: &mut Decision,
    );

    /// Refuses a request that is due a challenge, in place of setting one. Returns the step of the rule
    /// that refuses, and how long the caller must wait.
    fn overrule(&mut self, _evaluation: Evaluation<'_>) -> Option<(Place, Micros)> {
        None
    }

    /// Checks the request's answer to a challenge that is due, if the feature can.
    fn verify<'a>(&'a mut self, _context: &'a RequestContext<'_>) -> Option<Verifying<'a>> {
        None
    }

    /// Gives back what cannot be held through a long wait, and returns the rules to take it from again.
    fn let_go(&mut self) -> Option<BoxFuture<'static, RuleMask>> {
        None
    }
}

/// A check of the answer to a challenge, which ends in the 403 unless the answer passes.
pub(crate) type Verifying<'a> = BoxFuture<'a, Result<(), Refusal>>;

/// What a part makes of the store's reply.
pub(crate) enum Review<'a> {
    Accept,
    AskAgain,
    AskAgainAfter(BoxFuture<'a, ()>),
}

/// What an admitted request holds. Dropping a claim must settle it too, since a client can hang up at
/// any moment.
pub(crate) trait Claim: Send + Sync {
    /// Marks the start of the guarded work.
    fn begin(&mut self, _work: &mut Work<'_>) {}

    /// Is told how the work has ended. The response waits for the future that this returns.
    fn answer(&mut self, _end: &mut End<'_>) -> Option<BoxFuture<'static, Settled>> {
        None
    }

    /// Returns whether the claim lasts until the response's body, or its upgraded connection, ends.
    fn outlasts_head(&self) -> bool {
        false
    }

    /// Returns whether the body's last frame must wait until the claim is closed.
    fn delays_last_frame(&self) -> bool {
        false
    }

    /// Is told that the response's body is being read, and of the frame that it gave, if any.
    fn on_poll(&mut self, _frame: Option<&mut Frame<Bytes>>) {}

    /// Is told that a connection was upgraded, and that the claim could not follow it.
    fn on_lost_upgrade(&self) {}

    /// Ends the claim. The future is ready when the store knows, and is safe to drop.
    fn close(self: Box<Self>) -> Option<BoxFuture<'static, ()>> {
        None
    }
}

/// The header that a claim gives the response, or the 500 that must replace it.
pub(crate) type Settled = Result<Option<(HeaderName, HeaderValue)>, Refusal>;

/// The work that a permit guards.
pub(crate) enum Work<'a> {
    /// A request that is about to reach the inner service.
    Request(&'a mut request::Parts),
    /// A request that this program is about to send.
    Call(&'a Method),
    /// The app's own check of a password.
    Attempt,
    /// Any other work. It finds its handles in these extensions.
    Job(&'a mut Extensions),
}

/// How that work has ended.
pub(crate) enum End<'a> {
    /// A later policy refused the request with this status, so it never began.
    Refused(StatusCode),
    /// The server had no room for the request, so it never began and costs the caller nothing.
    Shed,
    /// The inner service answered.
    Response(&'a mut response::Parts),
    /// The inner service failed.
    Error,
    /// The upstream answered an outgoing request.
    UpstreamResponse(&'a mut response::Parts),
    UpstreamError,
    /// The app stated the outcome itself.
    Stated(Outcome),
    /// A job was completed.
    Done,
}
