//! Checks a policy's settings, and turns them into the form that requests meet.

use std::sync::Arc;

use super::builder::PolicySettings;
use super::compiled::CompiledPolicy;
use super::limiter::Limiter;
use crate::blocks::{AutoBlock, Blocks};
use crate::decide::{BodyKeys, Feature, Pipeline};
use crate::engine::{Fault, RuleSet};
use crate::lint::{TrafficChecks, check_reservations, regions, settings};
use crate::login::LoginGuard;
use crate::model::error::BuildErrorKind::{Missing, OutOfRange, Repeated};
use crate::model::error::{BuildError, check_name, ensure};
use crate::model::warning::Warning;
use crate::overload::Overload;
use crate::quota::{InFlightCaps, Metering};
use crate::request::routes::Routes;
use crate::response::ResponseStyle;
use crate::rule::{Audience, CompiledRule, Counts, Rule, RuleEnvironment};
use crate::telemetry::WarningLog;

const MAX_RULES: usize = 32;

/// Where a policy applies.
#[derive(Clone, Copy)]
pub(super) enum Placement<'a> {
    /// It applies wherever the app puts its layer.
    Layer,
    Everywhere,
    Routes(&'a Routes),
}

/// A policy that has been compiled, and has had no effect yet. A whole set of them can be checked
/// before any is installed.
pub(super) struct Candidate {
    pub(super) policy: CompiledPolicy,
    pub(super) limiter: Limiter,
    warnings: Vec<Warning>,
}

impl PolicySettings {
    pub(super) fn compile(
        self,
        limiter: Limiter,
        placement: Placement<'_>,
    ) -> Result<Candidate, BuildError> {
        let name = self.name.clone();
        self.try_compile(limiter, placement)
            .map_err(|error| error.in_policy(&name))
    }

    fn try_compile(
        mut self,
        limiter: Limiter,
        placement: Placement<'_>,
    ) -> Result<Candidate, BuildError> {
        self.error.take().map_or(Ok(()), Err)?;
        check_name("name", &self.name)?;
        self.set_meter_costs()?;
        let core = limiter.core();
        let log =
            WarningLog::of_policy(&self.name, &self.warning_settings, &core.telemetry.warnings)?;
        if let Placement::Routes(routes) = placement {
            settings::check_routes("routes", routes, &log)?;
        }
        let access_list = self.access.compile()?;
        settings::check_routes("exempt.routes", &access_list.exempt_routes, &log)?;
        let has_work = !self.rules.is_empty() || !access_list.denied_networks.is_empty();
        let problem = "the policy limits nothing: add a rule";
        ensure(has_work, Missing, "rule", problem)?;

        let account = self.login.given_account();
        let environment = RuleEnvironment {
            policy: &self.name,
            account,
            digests: &core.digests,
            is_store_shared: core.backend.is_shared(),
        };
        let mut rules = compile_rules(self.rules, environment)?;
        settings::check_rules(&rules, account, &log)?;
        if placement.meets_requests() {
            check_reservations(&rules)?;
        }
        let unfit_for_requests = match settings::check_client_chosen_keys(&rules, account) {
            Ok(()) => None,
            Err(error) if placement.meets_requests() => return Err(error),
            Err(error) => Some(Fault::new("client-chosen-keys", error.to_string())),
        };
        if let Some(devices) = &self.login.devices {
            devices.add_rules(environment, &mut rules)?;
        }
        let style = ResponseStyle {
            headers: self.headers,
            responder: self.responder.unwrap_or_else(|| core.responder.clone()),
            generic: self.is_generic,
        };
        let set = RuleSet::new(
            self.name,
            core,
            rules,
            style,
            self.on_store_error,
            self.is_across_regions.unwrap_or(core.has_other_regions),
            log,
        );
        let mut warnings = regions::of_policy(&set);
        if placement.covers_several_routes() && self.login.declares_success() {
            warnings.push(settings::several_routes());
        }

        let keys = limiter.0.device_keys.as_ref();
        let login = LoginGuard::new(&set, self.login, keys, limiter.0.is_administrative)?;
        let token = login.as_ref().and_then(|login| login.token_key());
        let secrets: Vec<_> = login.iter().flat_map(|it| it.secret_keys()).collect();
        let body = BodyKeys::new(&set, token, &secrets, self.max_body_size, self.body_timeout)?;
        let auto_block = self
            .auto_block
            .map(|it| AutoBlock::compile(it, &set, &access_list.exempt_networks));
        let blocks = Blocks::new(&set, auto_block.transpose()?);
        let caps_slots = set.rules.iter().any(|it| it.counts() == Counts::InFlight);
        // The login comes first, since it may take a step out of the plan.
        let features: [Option<Arc<dyn Feature>>; 3] = [
            login.clone().map(|it| it as _),
            Metering::of(&set).map(|it| it as _),
            caps_slots.then(|| Arc::new(InFlightCaps) as _),
        ];
        let overload = Overload::of(&set)?;
        let needs_identity = set.rules.iter().any(CompiledRule::needs_identity);
        let pipeline = Arc::new(Pipeline {
            set: Arc::clone(&set),
            access_list,
            identifier: limiter.0.identifier.clone().filter(|_| needs_identity),
            body,
            gate: overload.clone().map(|it| it as _),
            check: Arc::clone(&blocks) as _,
            features: features.into_iter().flatten().collect(),
            lint: TrafficChecks::new(&limiter.0.proxy_check),
            unfit_for_requests,
            tells_handler: set.rules.iter().any(|rule| {
                rule.challenge_after.is_some()
                    || rule.is_soft()
                    || rule.audience == Audience::KnownDevices
            }),
        });
        let policy = CompiledPolicy {
            pipeline,
            set,
            blocks,
            login,
            overload,
        };
        limiter.check_eviction_of(&policy)?;
        Ok(Candidate {
            policy,
            limiter,
            warnings,
        })
    }

    fn set_meter_costs(&mut self) -> Result<(), BuildError> {
        for (meter, cost) in &self.meter_costs {
            let mut is_used = false;
            for rule in &mut self.rules {
                is_used |= rule.set_meter_cost(meter, cost);
            }
            let problem = format!("no rule has the meter {meter:?}, so nothing would be reserved");
            ensure(is_used, Missing, "reserve_from_fields", problem)?;
        }
        Ok(())
    }
}

impl Candidate {
    /// Puts the policy into service in place of the one it is `replacing`, and raises its warnings.
    pub(super) fn install(
        self,
        replacing: Option<&CompiledPolicy>,
    ) -> (Arc<CompiledPolicy>, Limiter) {
        let Self {
            policy,
            limiter,
            warnings,
        } = self;
        let set = &policy.set;
        let mut logged_before = Vec::new();
        if let Some(old) = replacing {
            set.telemetry
                .take_over(&old.set.telemetry, old.set.backend().now());
            policy.blocks.take_over(&old.blocks);
            if let Some((new, old)) = policy.overload.as_ref().zip(old.overload.as_ref()) {
                new.take_over(old);
            }
            logged_before = old.set.telemetry.warnings.withdraw(|_| true);
        }
        set.telemetry.warnings.raise_all(warnings, &logged_before);
        let policy = Arc::new(policy);
        limiter.register(&policy);
        (policy, limiter)
    }
}

impl Placement<'_> {
    /// Returns whether the policy is sure to be asked about incoming requests.
    fn meets_requests(self) -> bool {
        match self {
            Self::Layer => false,
            Self::Everywhere => true,
            Self::Routes(routes) => !routes.is_empty(),
        }
    }

    /// Returns whether the placement surely covers paths beyond those that were listed one by one.
    fn covers_several_routes(self) -> bool {
        match self {
            Self::Layer => false,
            Self::Everywhere => true,
            Self::Routes(routes) => routes.has_parameters(),
        }
    }
}

fn compile_rules(
    rules: Vec<Rule>,
    environment: RuleEnvironment<'_>,
) -> Result<Vec<CompiledRule>, BuildError> {
    let problem = format!("{} are too many: use at most {MAX_RULES}", rules.len());
    ensure(rules.len() <= MAX_RULES, OutOfRange, "rule", problem)?;
    let mut compiled: Vec<CompiledRule> = Vec::with_capacity(rules.len());
    for rule in rules {
        let is_new = compiled.iter().all(|earlier| *earlier.name != rule.name);
        let problem = "two rules have this name: rename one";
        ensure(is_new, Repeated, "name", problem).map_err(|error| error.in_rule(&rule.name))?;
        compiled.push(CompiledRule::new(rule, environment)?);
    }
    Ok(compiled)
}
