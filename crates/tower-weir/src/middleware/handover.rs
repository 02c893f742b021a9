//! Turns a decision into what HTTP needs: extensions for the handler, or a response.

use std::mem;

use bytes::Bytes;
use http::Response;
use http::request::Parts;

use crate::decide::{Decider, IdentifierFailed, Permit, Work};
use crate::model::decision::Decision;
use crate::model::identity::Identity;
use crate::quota::Meters;
use crate::request::context::Input;
use crate::response::KnownWait;

/// The permit of an admitted request, or the response to a refused one.
pub(super) type Decided = Result<Permit, Response<Bytes>>;

/// A layer's own settings.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Options {
    pub(super) exposes_decision: bool,
    pub(super) speaks_grpc: bool,
}

/// Returns the response to a refused request. An admitted one must go to the inner service next.
#[inline(always)]
#[allow(
    clippy::result_large_err,
    reason = "boxing a refusal would cost a flood an allocation"
)]
pub(super) fn hand_over(decider: &mut Decider, request: &mut Parts, options: Options) -> Decided {
    if decider.refusal.is_some()
        && let Some(refusal) = decider.take_refusal(Input::Request(request))
    {
        let mut response = refusal.respond(Some(request), options.speaks_grpc);
        // The policies that admitted the request keep its charge, so their headers are sent too.
        decider.permit.write_headers(&mut response);
        // No work was done, so outer layers refund what their meters reserved.
        if let Some(meters) = request.extensions.get::<Meters>() {
            meters.set_unserved();
        }
        return Err(response);
    }
    if (options.exposes_decision || decider.tells_handler)
        && let Some(decision) = &decider.decision
    {
        let of_outer_layers = request.extensions.get_or_insert_default::<Decision>();
        of_outer_layers.include(decision);
    }
    if let Some(identity) = decider.identity.take() {
        if decider.has_identifier_failed {
            request.extensions.insert(IdentifierFailed);
        } else {
            pass_on_identity(*identity, request);
        }
    }
    // This request has used a quota up. If an inner layer refuses it, its `Retry-After` must not be
    // shorter than this layer's next one.
    if let Some(wait) = decider.next_wait {
        let outer = request.extensions.get::<KnownWait>().copied();
        request
            .extensions
            .insert(outer.map_or(wait, |outer| outer.max(wait)));
    }
    decider.permit.begin(Work::Request(request));
    Ok(mem::take(&mut decider.permit))
}

fn pass_on_identity(identity: Identity, request: &mut Parts) {
    if let Some(user) = identity.user.clone() {
        request.extensions.insert(user);
    }
    if let Some(tier) = identity.tier.clone() {
        request.extensions.insert(tier);
    }
    // An inner layer sees this, and does not run the identifier again.
    request.extensions.insert(identity);
}
