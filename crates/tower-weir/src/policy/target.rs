//! Finds the counters and blocks that an operator's keys name.

use std::cmp::Reverse;
use std::fmt::Display;
use std::net::IpAddr;

use smallvec::smallvec;
use tower_weir_core::{CheckedRate, Counting, Id, Limit, Op, Reply, Step, Steps};

use super::compiled::CompiledPolicy;
use crate::engine::Exception;
use crate::key::digest::Subject;
use crate::key::{self, Frame, Key};
use crate::login::Unlocks;
use crate::model::display::listed;
use crate::model::error::Error;
use crate::model::networks::parse_network;
use crate::model::tier::Tier;
use crate::request::caller::Caller;
use crate::request::client_ip::subnet;
use crate::request::context::RequestContext;
use crate::rule::{Audience, CompiledRule, IfMissing};

/// A caller whose keys are all known to the policy.
pub(super) struct Target<'a> {
    pub(super) policy: &'a CompiledPolicy,
    pub(super) context: RequestContext<'a>,
    caller: &'a Caller,
}

impl<'a> Target<'a> {
    pub(super) fn new(policy: &'a CompiledPolicy, caller: &'a Caller) -> Result<Self, Error> {
        let target = Self {
            policy,
            context: RequestContext::of_caller(policy.pipeline.settings(), caller),
            caller,
        };
        if caller.has_bad_address() {
            return Err(target.error("the `ip` given is not an address"));
        }
        target.check_networks()?;
        let mut names = caller.given.iter().map(|(name, _)| name);
        match names.find(|name| !policy.is_known_key(name)) {
            Some(name) => Err(target.error(format!("no rule counts by {name:?}"))),
            None => Ok(target),
        }
    }

    /// Fails if a network was given that holds more than the one counter that it would act on.
    fn check_networks(&self) -> Result<(), Error> {
        let caller = self.caller;
        let client_ip = &self.policy.pipeline.settings().client_ip;
        if caller
            .ip
            .is_some_and(|it| client_ip.group(it.network()) != client_ip.group(it.broadcast()))
        {
            let problem = "the `ip` given is a network of many clients: give one address, or keep \
                the network out with `deny_networks` (`deny` in the file)";
            return Err(self.error(problem));
        }
        let subnets = caller
            .given
            .iter()
            .filter(|(name, _)| key::subnet().reads(name));
        let mut subnets = subnets.filter_map(|(_, value)| parse_network(value));
        if subnets.any(|it| subnet(it.network()) != subnet(it.broadcast())) {
            let problem = "the `subnet` given is wider than an IPv4 /24 or an IPv6 /48";
            return Err(self.error(problem));
        }
        Ok(())
    }

    pub(super) fn rule(&self, name: &str) -> Result<&'a CompiledRule, Error> {
        let rules = &self.policy.set.rules;
        let found = rules.iter().find(|rule| *rule.name == *name.trim());
        found.ok_or_else(|| {
            let names = listed(rules.iter().map(|rule| &rule.name));
            let problem = format!("there is no rule {name:?}: the rules are {names}");
            self.policy.misuse(problem)
        })
    }

    /// Returns each subject under which the `wanted` rules would count the caller.
    pub(super) fn counters(
        &self,
        wanted: impl Fn(&CompiledRule) -> bool,
    ) -> impl Iterator<Item = (&'a CompiledRule, Subject)> {
        let set = &self.policy.set;
        set.rules
            .iter()
            .filter(move |rule| rule.kind.has_counters() && wanted(rule))
            .flat_map(|rule| {
                let is_by_address = rule.if_missing == IfMissing::CountByAddress
                    && rule.audience != Audience::KnownDevices
                    && rule.key.may_be_missing()
                    && set.subject(&rule.key, &self.context) == Ok(None);
                let address = set.address_subject(&self.context).filter(|_| is_by_address);
                let subjects = set.all_subjects(&rule.key, &self.context).chain(address);
                subjects.map(move |subject| (rule, subject))
            })
    }

    /// Returns whether a change to this counter can be what the caller's keys mean. One that strangers
    /// share must be named, unless no keys were given at all.
    pub(super) fn is_meant(&self, rule: &CompiledRule, subject: Subject) -> bool {
        let caller = self.caller;
        let is_nobody = caller.ip.is_none() && caller.parts.is_none() && caller.given.is_empty();
        let is_named = caller.given.iter().any(|(name, _)| rule.key.reads(name));
        // A key of the caller's own may have fallen back to the global one.
        let is_shared = rule.key.is_shared() || subject == self.policy.set.everyone;
        !is_shared || is_nobody || is_named
    }

    /// Returns the rule of this name, and the caller's subject under it.
    pub(super) fn counter_of(&self, rule: &str) -> Result<(&'a CompiledRule, Subject), Error> {
        let rule = self.rule(rule)?;
        let mut counters = self.counters(|it| it.name == rule.name);
        let found = counters.find(|&(rule, subject)| self.is_meant(rule, subject));
        found.ok_or_else(|| {
            let (name, key) = (&rule.name, &rule.key);
            self.policy.misuse(match rule.overload() {
                Some(_) => format!("the rule {name:?} sheds load, and has no limit for one caller"),
                None => format!("the rule {name:?} counts by {key}: give that key"),
            })
        })
    }

    /// Returns the subject that holds the overrides of the counter at `subject`. A name that is also
    /// counted under a former subject has them under its current one.
    pub(super) fn owner(&self, rule: &CompiledRule, subject: Subject) -> Subject {
        let current = self.policy.set.subject(&rule.key, &self.context);
        current.unwrap_or(None).unwrap_or(subject)
    }

    /// Returns the caller's limit, with their override and their grants.
    pub(super) fn limit(&self, rule: &CompiledRule, subject: Subject) -> Limit {
        let owner = self.owner(rule, subject);
        match self.policy.set.exception(rule, owner, &self.context) {
            Some(Exception::Limit(limit)) => limit,
            Some(Exception::LeftOut) => rule.without_limit(),
            None => rule.limit_for(&self.context),
        }
    }

    /// Returns the limit under which to record a cost. If the caller's tier is not known, it is the
    /// longest that they may have, and gives way to the window that their key has stored.
    ///
    /// Fails if what is recorded would depend on the tier all the same.
    pub(super) async fn limit_to_record(
        &self,
        rule: &CompiledRule,
        subject: Subject,
    ) -> Result<Limit, Error> {
        let limit = self.limit(rule, subject);
        let (&Limit::Rate(usual), Some(requests), None) =
            (&limit, rule.requests(), self.context.tier)
        else {
            return Ok(limit);
        };
        let of_tier = |name: &str| {
            let tier = Tier::new(name.to_owned());
            let context = RequestContext {
                tier: Some(&tier),
                ..self.context
            };
            match (Target { context, ..*self }).limit(rule, subject) {
                Limit::Rate(rate) if rate.has_real_limit() && rate != usual => Some(rate),
                _ => None,
            }
        };
        let mut rates: Vec<CheckedRate> = requests.rates.tier_names().filter_map(of_tier).collect();
        // What a bucket or a log holds can only be read with the limit that it was counted under.
        let mut is_known = rates.is_empty()
            || !matches!(usual.counting(), Counting::Bucket | Counting::SlidingLog);
        rates.insert(0, usual);
        rates.sort_by_key(|rate| Reverse(rate.period));
        rates.dedup_by_key(|rate| rate.period);
        let assumed = |rate: &CheckedRate| Limit::Rate(rate.assumed());
        if is_known && rates.len() > 1 {
            let peek = |rate| Step::new(rule.salt.id(subject), assumed(rate), Op::Peek { cost: 1 });
            // If the store fails, the cost must still be kept for it.
            if let Ok(Reply { verdicts, .. }) = self.run(rates.iter().map(peek).collect()).await {
                is_known = verdicts.iter().all(|it| it.used == verdicts[0].used);
            }
        }
        is_known.then(|| assumed(&rates[0])).ok_or_else(|| {
            self.policy.misuse(format!(
                "nothing was recorded, since the usage under the rule {:?} depends on the caller's \
                 tier: give it with `Caller::tier`, or give `Tier::default()` if they have none",
                rule.name
            ))
        })
    }

    /// Returns the policy's unlocks, if its counters of failures may stand for several accounts.
    pub(super) fn unlocks(&self) -> &'a [Unlocks] {
        self.policy.login.as_ref().map_or(&[], |it| &it.unlocks)
    }

    /// Returns the subjects that are made of all the keys given and no other, so that a block is
    /// never wider than what was asked for. Also returns the address, if it is part of them. It fails if
    /// there are none.
    pub(super) fn exact_subjects(&self) -> Result<(Vec<Subject>, Option<IpAddr>), Error> {
        let (set, caller) = (&self.policy.set, self.caller);
        let has_address = caller.ip.is_some() || caller.given.is_empty();
        let client = self.context.client.filter(|_| has_address);
        let context = RequestContext {
            parts: None,
            client,
            ..self.context
        };
        let names = |key: Key| caller.given.iter().any(|(name, _)| key.reads(name));
        let parts =
            caller.given.len() - usize::from(names(key::global())) + usize::from(has_address);
        // A subnet would be read from the address.
        let may_widen = has_address && !names(key::subnet());

        let address = key::ip();
        let keys = set.rules.iter().map(|rule| &rule.key);
        let mut subjects = Vec::new();
        for key in keys
            .chain([&address])
            .filter(|key| !(key.is_shared() || (may_widen && key.reads("subnet"))))
        {
            let mut frame = Frame::default();
            let found = key.resolve(&context, &mut frame) == Ok(true);
            let subject = set.subjects.subject(&frame);
            if found && frame.parts() == parts && !subjects.contains(&subject) {
                subjects.push(subject);
                subjects.extend(set.former_subject(key, &context, subject));
            }
        }
        self.ensure_any(&subjects)?;
        Ok((subjects, context.ip()))
    }

    pub(super) fn step(&self, rule: &CompiledRule, subject: Subject, op: Op) -> Step {
        let mut limit = self.limit(rule, subject);
        if let Limit::Distinct(distinct) = &mut limit
            && let Ok(Some(Subject([value, _]))) = rule.counted_value(&self.context)
        {
            *distinct = distinct.for_value(value);
        }
        Step::new(rule.salt.id(subject), limit, op)
    }

    /// Fails if the caller's keys have led to no steps or subjects.
    pub(super) fn ensure_any<T>(&self, found: &[T]) -> Result<(), Error> {
        if found.is_empty() {
            return Err(self.error("the keys given name no counter to act on"));
        }
        Ok(())
    }

    pub(super) async fn run(&self, steps: Steps) -> Result<Reply, Error> {
        let (reply, error) = self.policy.set.backend().amend(steps).await;
        error.map_or(Ok(reply), Err)
    }

    /// Runs steps that lift locks, and waits until every instance has stopped repeating its refusals.
    pub(super) async fn lift(&self, steps: Steps) -> Result<(), Error> {
        self.ensure_any(&steps)?;
        self.run(steps).await?;
        if self.policy.login.is_some() {
            self.policy.set.backend().outwait_refusals().await;
        }
        Ok(())
    }

    /// Asks the store where the caller's spelling is unlocked. Returns a function that takes a rule's
    /// shared counter, and gives the spelling's own if it has one.
    pub(super) async fn unlocked_counters(
        &self,
    ) -> Result<impl Fn(&CompiledRule, Id) -> Option<Id> + use<'a>, Error> {
        let set = &*self.policy.set;
        let mut unlocked = Vec::new();
        for unlocks in self.unlocks() {
            let Some(spelling) = unlocks.spelling(set, &self.context) else {
                continue;
            };
            let reply = self.run(smallvec![unlocks.read(spelling)]).await?;
            if let mark @ 1.. = reply.verdicts[0].value_mark() {
                unlocked.push((unlocks, spelling, mark));
            }
        }
        Ok(move |rule: &CompiledRule, shared| {
            let &(unlocks, spelling, mark) = unlocked.iter().find(|it| it.0.covers(set, rule))?;
            Some(unlocks.counter(shared, spelling, mark))
        })
    }

    /// Returns the error of a caller who has the wrong keys. It lists the right ones.
    pub(super) fn error(&self, problem: impl Display) -> Error {
        let mut keys: Vec<String> = Vec::new();
        for rule in &self.policy.set.rules {
            if rule.key != key::device() && !keys.contains(&rule.key.to_string()) {
                keys.push(rule.key.to_string());
            }
        }
        let problem = format!("{problem}. Its rules count by: {}", keys.join("; "));
        self.policy.misuse(problem)
    }
}
