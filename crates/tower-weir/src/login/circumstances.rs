//! Reads how an attempt ended. Nothing here guesses that a login succeeded.

use http::response::Parts;

use super::credentials;
use super::ending::{Doubt, Ending};
use super::guard::LoginGuard;
use crate::decide::End;
use crate::engine::RuleMask;
use crate::model::outcome::Outcome;
use crate::request::context::RequestContext;

/// What an attempt's request means for reading its response.
#[derive(Clone, Copy)]
pub(super) struct Circumstances {
    is_routed: bool,
    is_safe_method: bool,
    /// Whether the request is for the login page or the like, and carries no credentials.
    pub(super) lacks_credentials: bool,
    pub(super) has_passed_challenge: bool,
}

impl Circumstances {
    pub(super) fn of(guard: &LoginGuard, context: &RequestContext<'_>) -> Self {
        Self {
            is_routed: context.route.is_routed,
            is_safe_method: context.parts.is_some_and(|parts| parts.method.is_safe()),
            lacks_credentials: credentials::are_absent(guard, context),
            has_passed_challenge: false,
        }
    }

    pub(super) fn ending(self, guard: &LoginGuard, end: &End<'_>) -> Ending {
        match end {
            End::Refused(_) | End::Shed | End::Done => Ending::Abandoned,
            End::Stated(outcome) => self.stated(*outcome),
            End::Error => self.unless_no_attempt(Ending::Broken),
            End::Response(response) => self.read(guard, response),
            End::UpstreamError => Ending::Rejected,
            // An upstream has no way to state an outcome, and its own failure is not the caller's.
            End::UpstreamResponse(response) => match self.read(guard, response) {
                Ending::Doubtful(_) | Ending::Broken => Ending::Abandoned,
                ending => ending,
            },
        }
    }

    /// Returns how an attempt ends if it is dropped while the handler has it.
    pub(super) fn dropped(self) -> Ending {
        self.unless_no_attempt(Ending::Doubtful(Doubt::Dropped))
    }

    fn read(self, guard: &LoginGuard, response: &Parts) -> Ending {
        if let Some(&outcome) = response.extensions.get() {
            return self.stated(outcome);
        }
        // A gRPC error has the HTTP status 200, which the policy may have declared a success.
        match response
            .headers
            .get("grpc-status")
            .map(|code| code.as_bytes())
        {
            None | Some(b"0") => {}
            // These are resource exhausted, unimplemented and unavailable.
            Some(b"8" | b"12" | b"14") => return Ending::Abandoned,
            // These are unknown, deadline exceeded, internal and data loss.
            Some(b"2" | b"4" | b"13" | b"15") => return Ending::Broken,
            Some(_) => return Ending::Rejected,
        }
        let settings = &guard.settings;
        let declared = settings
            .outcomes
            .iter()
            .find(|(status, _)| *status == response.status);
        match (
            declared.map(|&(_, outcome)| outcome),
            response.status.as_u16(),
        ) {
            (None, 405 | 503) => Ending::Abandoned,
            (Some(Outcome::Ignored), _) | (None, 429) => self.stated(Outcome::Ignored),
            (Some(Outcome::Success), _) => self.unless_no_attempt(self.declared_success(guard)),
            (_, 400..500 | 600..) => Ending::Rejected,
            (None, 500..600) => self.unless_no_attempt(Ending::Broken),
            (None, _) if !settings.declares_success() => {
                self.unless_no_attempt(Ending::Doubtful(Doubt::NoOutcome))
            }
            _ => self.unless_no_attempt(Ending::Rejected),
        }
    }

    fn stated(self, outcome: Outcome) -> Ending {
        match outcome {
            Outcome::Success => Ending::Proven {
                on_route_only: !self.is_routed,
            },
            Outcome::Failure => Ending::Rejected,
            Outcome::Ignored if self.is_safe_method || self.has_passed_challenge => {
                Ending::Abandoned
            }
            // With no verifier, the handler may have set a challenge of its own.
            Outcome::Ignored => Ending::Unchecked,
        }
    }

    fn declared_success(self, guard: &LoginGuard) -> Ending {
        if self.is_safe_method && guard.basic_rules == RuleMask::NONE {
            // A login page answers a `GET` alike whatever its query holds.
            Ending::Abandoned
        } else if self.is_routed {
            Ending::Proven {
                on_route_only: true,
            }
        } else {
            Ending::Doubtful(Doubt::UnguardedRoute)
        }
    }

    fn unless_no_attempt(self, ending: Ending) -> Ending {
        if self.lacks_credentials {
            Ending::Abandoned
        } else {
            ending
        }
    }
}
