//! A request's body, read at most once for all the policies that want fields of it.

use std::time::Duration;

use bytes::Bytes;
use http::request::Parts;

use crate::engine::{RuleMask, RuleSet};
use crate::key::Key;
use crate::model::error::BuildErrorKind::{Contradictory, OutOfRange};
use crate::model::error::{BuildError, check_period, ensure};
use crate::model::reason::Reason;
use crate::request::body::{self, Buffered, Field, Room, SMALL_BODY, Taken};
use crate::request::context::Findings;
use crate::rule::{CompiledRule, Counts};

const USUAL_SIZE: usize = 64 << 10;
/// A body that has a cost may hold a long prompt. This is as much as axum takes by default.
const USUAL_SIZE_FOR_COSTS: usize = 2 << 20;
const MAX_SIZE: usize = 1 << 30;
const USUAL_TIMEOUT: Duration = Duration::from_secs(5);

/// The body fields that a policy reads, and its bounds on reading them.
pub(crate) struct BodyKeys {
    pub(crate) fields: Vec<Field>,
    pub(crate) max_size: usize,
    pub(crate) timeout: Duration,
    /// The rules that read the body, for their key, their cost or the answer to their challenge.
    readers: RuleMask,
    room: Room,
    /// Bodies that only shadow rules read have their own room, so that they crowd no others out.
    shadow_room: Room,
}

impl BodyKeys {
    /// `token` is the key of the verifier's token, if the policy has a verifier. `secrets` are those
    /// that tell a repeated wrong password.
    pub(crate) fn new(
        set: &RuleSet,
        token: Option<&Key>,
        secrets: &[&Key],
        max_size: Option<usize>,
        timeout: Option<Duration>,
    ) -> Result<Self, BuildError> {
        let mut fields = Vec::new();
        let of_rules = set.rules.iter().flat_map(CompiledRule::keys);
        let keys = of_rules.chain(token).chain(secrets.iter().copied());
        for field in keys.flat_map(Key::fields) {
            if !fields.contains(field) {
                fields.push(field.clone());
            }
        }
        let has_costs = set.rules.iter().any(|rule| rule.keys().count() > 1);
        let usual_size = if has_costs {
            USUAL_SIZE_FOR_COSTS
        } else {
            USUAL_SIZE
        };
        let max_size = max_size.unwrap_or(usual_size);
        let timeout = timeout.unwrap_or(USUAL_TIMEOUT);
        let fits = (1..=MAX_SIZE).contains(&max_size);
        ensure(fits, OutOfRange, "max_body_size", "use 1 byte to 1 GiB")?;
        check_period("body_timeout", timeout)?;
        if fields.is_empty() {
            let problem = "it bounds only the reading of a body for its fields, and no key reads the \
                body. Remove it. To limit bodies, use a layer such as tower-http's \
                `RequestBodyLimitLayer`";
            let unused = |is_usual, setting| ensure(is_usual, Contradictory, setting, problem);
            unused(max_size == usual_size, "max_body_size")?;
            unused(timeout == USUAL_TIMEOUT, "body_timeout")?;
        }

        let reads_token = |rule: &CompiledRule| {
            rule.challenge_after.is_some() && token.is_some_and(Key::reads_body)
        };
        let reads_secret = |rule: &CompiledRule| {
            rule.counts() == Counts::Failures && secrets.iter().any(|it| it.reads_body())
        };
        Ok(Self {
            fields,
            max_size,
            timeout,
            room: Room::for_bodies_of(max_size),
            shadow_room: Room::for_bodies_of(max_size),
            readers: set
                .select(|rule| rule.reads_body() || reads_token(rule) || reads_secret(rule)),
        })
    }

    /// Returns whether the policy reads this request's body. For shadow rules alone, it does only if
    /// the body is sure to fit.
    pub(super) fn is_wanted(&self, set: &RuleSet, request: &Parts) -> bool {
        let fits = || body::declared_length(request).is_some_and(|it| it <= self.max_size as u64);
        self.readers(set, request)
            .any(|rule| !rule.shadow || fits())
    }

    /// Returns the rules that read this request's body.
    fn readers<'a>(
        &self,
        set: &'a RuleSet,
        request: &Parts,
    ) -> impl Iterator<Item = &'a CompiledRule> {
        let rules = set.selected(self.readers);
        rules.filter(|rule| rule.covers(&request.method))
    }
}

/// The body of a request that is being decided.
#[derive(Default)]
pub(crate) enum RequestBody {
    /// The body stays with the request: no policy wants it, or its type cannot be made again.
    #[default]
    Untouched,
    /// The body has been taken, and not read to its end.
    Unread(Taken),
    Read(Buffered),
    /// An enforced rule read the body, and it broke off or did not arrive in time.
    Lost,
}

impl RequestBody {
    /// Takes the body if it can be handed on afterwards, and gives it back if not.
    pub(crate) fn take<B: 'static>(body: B) -> (Self, Option<B>) {
        match body::take(body) {
            Ok(taken) => (Self::Unread(taken), None),
            Err(body) => (Self::Untouched, Some(body)),
        }
    }

    pub(super) fn is_unread(&self) -> bool {
        matches!(self, Self::Unread(_))
    }

    /// Returns whether the body is unread, and known to be so small that it takes no room to read.
    pub(super) fn is_small(&self, request: &Parts) -> bool {
        let Self::Unread(taken) = self else {
            return false;
        };
        let length = taken
            .most_bytes()
            .or_else(|| body::declared_length(request));
        length.is_some_and(|length| length <= SMALL_BODY as u64)
    }

    /// Finds the values of the fields in `keys`, or why the body cannot be read.
    pub(super) async fn find(
        &mut self,
        keys: &BodyKeys,
        set: &RuleSet,
        request: &Parts,
    ) -> Findings {
        let mut findings = Findings::default();
        // A shadow rule must not be why a request fails.
        let is_for_shadows = keys.readers(set, request).all(|it| it.shadow);
        match self.read(keys, is_for_shadows).await {
            Ok(bytes) => {
                let values = body::find(&keys.fields, request, &bytes).await;
                let values = values
                    .into_iter()
                    .map(|value| value.map_err(|_| Reason::UnreadableKey));
                findings.fields = keys.fields.iter().cloned().zip(values).collect();
                findings.has_body = !bytes.is_empty();
            }
            Err(_) if is_for_shadows => {}
            Err(reason) => findings.body_error = Some(reason),
        }
        findings
    }

    async fn read(&mut self, keys: &BodyKeys, is_for_shadows: bool) -> Result<Bytes, Reason> {
        let (max_size, timeout) = (keys.max_size, keys.timeout);
        match self {
            Self::Unread(taken) if is_for_shadows => {
                let read = taken.read_or_put_back(max_size, timeout, &keys.shadow_room);
                *self = Self::Read(read.await.ok_or(Reason::UnreadableKey)?);
            }
            Self::Unread(taken) => match taken.read(max_size, timeout, &keys.room).await {
                Ok(buffered) => *self = Self::Read(buffered),
                Err(Reason::BodyTooLarge) => return Err(Reason::BodyTooLarge),
                Err(reason) => {
                    *self = Self::Lost;
                    return Err(reason);
                }
            },
            Self::Untouched | Self::Read(_) | Self::Lost => {}
        }
        match self {
            Self::Read(buffered) if buffered.bytes().len() > max_size => Err(Reason::BodyTooLarge),
            Self::Read(buffered) => Ok(buffered.bytes().clone()),
            _ => Err(Reason::Misconfigured),
        }
    }

    /// Makes the body again, for a request that is admitted.
    pub(crate) fn restore<B: 'static>(self) -> Option<B> {
        match self {
            Self::Read(buffered) => buffered.restore(),
            Self::Unread(taken) => taken.restore(),
            Self::Untouched | Self::Lost => None,
        }
    }
}
