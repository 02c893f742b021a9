//! A rule in the form that requests meet.

use std::sync::Arc;
use std::{fmt, mem};

use http::{Method, StatusCode};
use tower_weir_core::{Algorithm, Limit, Step, Ticket};

use super::builder::{IfMissing, Rule};
use super::kind::{Counts, Kind, OverloadRule, Requests, RuleEnvironment};
use crate::key::digest::{Salt, Subject};
use crate::key::{self, Frame, Key};
use crate::model::decision::Unit;
use crate::model::display::listed;
use crate::model::error::BuildErrorKind::{Contradictory, Missing, OutOfRange};
use crate::model::error::{BuildError, check_name, ensure};
use crate::model::reason::Reason;
use crate::model::tier::Tier;
use crate::request::context::RequestContext;
use crate::request::method::lists_method;

/// The settings that every rule has, and its kind.
#[derive(Debug)]
pub(crate) struct CompiledRule {
    pub(crate) name: Arc<str>,
    pub(crate) kind: Kind,
    pub(crate) unit: Unit,
    pub(crate) key: Key,
    /// Everything that the rule reads of a request: its key, and the one whose values it counts.
    pub(crate) inputs: Key,
    /// The index of the policy's first rule with an equal key, so that each key is digested once.
    pub(crate) key_number: u8,
    /// Whether the key includes an account, which any stranger can name.
    pub(crate) by_account: bool,
    pub(crate) if_missing: IfMissing,
    pub(crate) has_trusted_key: bool,
    /// Names the rule's counters.
    pub(crate) salt: Salt,
    /// Names the rule in overrides and grants.
    pub(crate) tag: u64,
    /// Digests the values that the rule counts, if it counts different ones.
    value_salt: Option<Salt>,
    pub(crate) audience: Audience,
    /// It is empty for every method.
    pub(crate) methods: Vec<Method>,
    pub(crate) status: StatusCode,
    pub(crate) shadow: bool,
    pub(crate) challenge_after: Option<u64>,
}

/// Whom a rule judges, where a policy knows devices.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Audience {
    Everyone,
    Strangers,
    KnownDevices,
}

impl CompiledRule {
    pub(crate) fn new(rule: Rule, environment: RuleEnvironment<'_>) -> Result<Self, BuildError> {
        let name = rule.name.clone();
        Self::compile(rule, environment).map_err(|error| error.in_rule(&name))
    }

    fn compile(mut rule: Rule, environment: RuleEnvironment<'_>) -> Result<Self, BuildError> {
        check_name("name", &rule.name)?;
        rule.key.validate()?;
        let (inputs, mut options) = (rule.inputs(), mem::take(&mut rule.options));
        let kind = Kind::compile(&rule, environment, &mut options)?;
        let challenge_after = kind.challenge_after(&mut options)?;
        options.check_none_left()?;

        let is_error = rule.status.is_client_error() || rule.status.is_server_error();
        let problem = format!("{} is not a refusal: use 400 to 599", rule.status.as_u16());
        ensure(is_error, OutOfRange, "status", problem)?;
        let problem = "a surge or a soft rule never refuses, so it has no effect: remove it";
        let never_refuses = matches!(
            kind,
            Kind::Surge(_) | Kind::Requests(Requests { is_soft: true, .. })
        );
        let is_used = !never_refuses || rule.status == StatusCode::TOO_MANY_REQUESTS;
        ensure(is_used, Contradictory, "status", problem)?;
        let problem = "name at least one, or leave it out for all";
        ensure(
            rule.methods != Some(Vec::new()),
            Missing,
            "methods",
            problem,
        )?;

        // A signed-in user is verified, so nobody else can spend what is counted under that key.
        let is_nameable = |key: &Key| *key != key::user() && !key.may_span_accounts();
        let has_account = |account: &Key| is_nameable(account) && rule.key.contains(account);
        let is_for_strangers = kind.counts() == Counts::Failures || rule.key.is_shared();
        let salt = environment.salt(&kind.class(), &rule.name);
        Ok(Self {
            tag: environment.tag(&salt),
            salt,
            value_salt: kind
                .counted_key()
                .map(|_| environment.salt("distinct-values", &rule.name)),
            by_account: rule.key.reads_account() || environment.account.is_some_and(has_account),
            audience: if is_for_strangers && kind.has_counters() {
                Audience::Strangers
            } else {
                Audience::Everyone
            },
            unit: match &kind {
                Kind::Requests(Requests {
                    meter: Some(name), ..
                }) => Unit::of_meter(name),
                _ => Unit::REQUESTS,
            },
            name: rule.name.into(),
            kind,
            key: rule.key,
            inputs,
            key_number: 0,
            if_missing: rule.if_missing,
            has_trusted_key: rule.has_trusted_key,
            methods: rule.methods.unwrap_or_default(),
            status: rule.status,
            shadow: rule.shadow,
            challenge_after,
        })
    }

    #[inline]
    pub(crate) fn counts(&self) -> Counts {
        self.kind.counts()
    }

    /// Returns the rule's own settings, if it is a rate of requests.
    #[inline]
    pub(crate) fn requests(&self) -> Option<&Requests> {
        match &self.kind {
            Kind::Requests(requests) => Some(requests),
            _ => None,
        }
    }

    /// Returns the rule's own settings, if it sheds load.
    pub(crate) fn overload(&self) -> Option<&OverloadRule> {
        match &self.kind {
            Kind::Overload(overload) => Some(overload),
            _ => None,
        }
    }

    pub(crate) fn meter(&self) -> Option<&Arc<str>> {
        self.requests()?.meter.as_ref()
    }

    /// Returns whether a request's charge may be corrected once its response is known.
    pub(crate) fn is_settled(&self) -> bool {
        self.requests().is_some_and(Requests::is_settled)
    }

    #[inline]
    pub(crate) fn is_soft(&self) -> bool {
        self.requests().is_some_and(|it| it.is_soft)
    }

    /// Returns whether the rule can refuse a request.
    #[inline]
    pub(crate) fn is_enforced(&self) -> bool {
        !self.shadow && !self.is_soft()
    }

    /// Returns whether admitted requests wait for their turn.
    #[inline]
    pub(crate) fn delays(&self) -> bool {
        let is_leaky = |it: &Requests| it.rates.usual.algorithm == Algorithm::LeakyBucket;
        self.requests().is_some_and(is_leaky) && !self.shadow
    }

    /// Returns whether the rule is a rate of requests that admits or refuses them, and does no more.
    pub(crate) fn is_plain_rate(&self) -> bool {
        let only_limits = self.is_enforced() && !self.delays() && self.challenge_after.is_none();
        self.requests().is_some() && only_limits && !self.is_settled()
    }

    /// Returns whether the caller's tier has a limit of the wrong kind for this rule.
    #[inline]
    pub(crate) fn misfits(&self, tier: Option<&Tier>) -> bool {
        let own = tier.and_then(|tier| tier.own_limit(&self.name));
        own.is_some_and(|own| !self.kind.can_take(own))
    }

    /// Returns whether the rule needs anything of the caller's [`Identity`](crate::Identity).
    pub(crate) fn needs_identity(&self) -> bool {
        self.inputs.reads_identity() || self.kind.reads_tier()
    }

    #[inline]
    pub(crate) fn applies(&self, context: &RequestContext<'_>) -> bool {
        let judged = match self.audience {
            Audience::Everyone => true,
            Audience::Strangers => context.device.is_none(),
            Audience::KnownDevices => context.device.is_some(),
        };
        judged && context.parts.is_none_or(|parts| self.covers(&parts.method))
    }

    #[inline]
    pub(crate) fn covers(&self, method: &Method) -> bool {
        self.methods.is_empty() || lists_method(&self.methods, method)
    }

    /// Returns what a caller who is named outside a request costs. Their fields are never ambiguous.
    pub(crate) fn cost_for(&self, context: &RequestContext<'_>) -> u64 {
        let cost = self.requests().and_then(|it| it.cost_for(context).ok());
        cost.unwrap_or(1)
    }

    /// Returns the rule's inputs, and the keys of the body fields that its cost depends on.
    pub(crate) fn keys(&self) -> impl Iterator<Item = &Key> {
        let of_cost = self.requests().map(|it| it.cost.fields());
        [&self.inputs]
            .into_iter()
            .chain(of_cost.unwrap_or_default())
    }

    pub(crate) fn reads_body(&self) -> bool {
        self.keys().any(Key::reads_body)
    }

    /// Returns the limit of a caller who has no tier.
    pub(crate) fn usual_limit(&self) -> Limit {
        self.kind.limit(&self.name, None)
    }

    /// Returns the limit for this caller: their own rate, their tier's, or the rule's.
    pub(crate) fn limit_for(&self, context: &RequestContext<'_>) -> Limit {
        self.kind.limit(&self.name, context.tier)
    }

    /// Returns the digest of the caller's value of the counted key, or `None` if there is none.
    #[inline]
    pub(crate) fn counted_value(
        &self,
        context: &RequestContext<'_>,
    ) -> Result<Option<Subject>, Reason> {
        let Some((salt, key)) = self.value_salt.as_ref().zip(self.kind.counted_key()) else {
            return Ok(None);
        };
        let mut frame = Frame::default();
        Ok(key
            .resolve(context, &mut frame)?
            .then(|| salt.subject(&frame)))
    }

    /// Returns the step that a request asks the store to run under this rule.
    #[inline(always)]
    pub(crate) fn step(
        &self,
        subject: Subject,
        context: &RequestContext<'_>,
        ticket: Ticket,
    ) -> Result<Step, Reason> {
        let (limit, op) = self.kind.step(&self.name, context, ticket)?;
        Ok(Step {
            is_advisory: !self.is_enforced(),
            ..Step::new(self.salt.id(subject), limit, op)
        })
    }
}

/// Describes the rule in plain words, with a line for each setting.
impl fmt::Display for CompiledRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut lines = self.kind.describe();
        let mut add = |line: &str| lines.push(line.to_owned());
        if !self.methods.is_empty() {
            add(&format!("only for {}", listed(self.methods.iter())));
        }
        if let Some(count) = self
            .challenge_after
            .filter(|_| self.counts() != Counts::Surge)
        {
            add(&format!("a challenge is due after {count}"));
        }
        if self.kind.is_cleared_by_success() {
            add("a success clears the failures from its own address");
        }
        match self.if_missing {
            IfMissing::Skip => add("a request without the key is not counted"),
            IfMissing::Reject => add("a request without the key gets a 400"),
            _ if self.audience == Audience::KnownDevices || !self.key.may_be_missing() => {}
            IfMissing::CountByAddress => add("a request without the key is counted by its address"),
        }
        if self.has_trusted_key {
            add("clients are trusted not to invent its key");
        }
        if self.status != StatusCode::TOO_MANY_REQUESTS {
            add(&format!("it refuses with status {}", self.status.as_u16()));
        }
        if self.shadow {
            add("it is a shadow: it counts and reports, and never refuses");
        }
        if self.key.is_global() {
            f.write_str("for everyone together, ")?;
        } else {
            write!(f, "for each {}, ", self.key)?;
        }
        f.write_str(&lines.join("\n      "))
    }
}
