//! `[[policy]]`.

use super::error::Read;
use super::setting::Setting;
use super::spelling::suggestion;
use super::table::{Entries, names};
use super::{login, preset, rule};
use crate::policy::PolicyBuilder;
use crate::response::{HeaderStyle, Responder};
use crate::store::OnStoreError::{Allow, Deny, Local};

/// The settings that are read by name, because they come before the builder or stand beside it.
const START: [&str; 4] = ["name", "routes", "preset", "account"];

const SETTINGS: Entries<PolicyBuilder> = &[
    ("remove_rules", remove_rules),
    ("rule", rules),
    ("exempt", |policy, it| it.read(policy, EXEMPT)),
    ("deny", |policy, it| it.read(policy, DENY)),
    ("auto_block", |policy, it| {
        let [after, block] = it.fields([("after", "\"100/hour\""), ("for", "\"1h\"")])?;
        Ok(policy.auto_block(rule::rate(&after, None)?, block.duration()?))
    }),
    ("headers", |policy, it| {
        Ok(policy.headers(it.each(|style| style.choice(HEADER_STYLES))?))
    }),
    ("response", response),
    ("generic", |policy, it| Ok(policy.generic(it.flag()?))),
    ("on_store_error", |policy, it| {
        let modes = [("local", Local), ("allow", Allow), ("deny", Deny)];
        Ok(policy.on_store_error(it.choice(&modes)?))
    }),
    ("across_regions", |policy, it| {
        Ok(policy.across_regions(it.flag()?))
    }),
    ("max_body_size", |policy, it| {
        Ok(policy.max_body_size(it.bytes()?))
    }),
    ("body_timeout", |policy, it| {
        Ok(policy.body_timeout(it.duration()?))
    }),
    ("silence_warnings", |policy, it| {
        let silence = |policy: PolicyBuilder, name: &String| policy.silence_warning(name);
        Ok(it.texts()?.iter().fold(policy, silence))
    }),
];

const EXEMPT: Entries<PolicyBuilder> = &[
    (
        "routes",
        |policy, it| Ok(policy.exempt_routes(it.routes()?)),
    ),
    ("methods", |policy, it| {
        Ok(policy.exempt_methods(it.methods()?))
    }),
    ("networks", |policy, it| {
        Ok(policy.exempt_networks(it.networks()?))
    }),
    ("preflight", |policy, it| {
        it.switch(policy, PolicyBuilder::exempt_preflight)
    }),
];

const DENY: Entries<PolicyBuilder> = &[("networks", |policy, it| {
    Ok(policy.deny_networks(it.networks()?))
})];

const HEADER_STYLES: &[(&str, HeaderStyle)] = &[
    ("ratelimit", HeaderStyle::RateLimit),
    ("x-ratelimit", HeaderStyle::XRateLimit),
    ("draft-10", HeaderStyle::Draft10),
    // Both drafts have the same syntax.
    ("draft-11", HeaderStyle::Draft10),
];

#[derive(Clone)]
pub(super) struct FilePolicy {
    pub(super) builder: PolicyBuilder,
    /// `None` for every request.
    pub(super) routes: Option<Vec<String>>,
}

pub(super) fn setting_names() -> Vec<&'static str> {
    [START.to_vec(), names(SETTINGS), names(login::SETTINGS)].concat()
}

pub(super) fn read(item: &Setting<'_>) -> Read<FilePolicy> {
    from_table(&item.section()).map_err(|error| error.in_policy(item.node.name()))
}

fn from_table(table: &Setting<'_>) -> Read<FilePolicy> {
    table.check_names(&setting_names())?;
    let [name] = table.require([("name", "\"api\"")])?;
    let builder = table.apply(preset::start(table, name.text()?)?, SETTINGS)?;
    Ok(FilePolicy {
        builder: table.apply(builder, login::SETTINGS)?,
        routes: table.get("routes").map(|it| it.routes()).transpose()?,
    })
}

fn remove_rules(mut policy: PolicyBuilder, list: &Setting<'_>) -> Read<PolicyBuilder> {
    let mut left = rule_names(&policy);
    for item in list.items() {
        let name = item.text()?;
        if left.is_empty() {
            return Err(item.error("there is no preset's rule left to remove: remove this"));
        }
        let Some(removed) = take_name(&mut left, name) else {
            let left: Vec<&str> = left.iter().map(String::as_str).collect();
            let fix = suggestion(name, &left);
            return Err(item.error(format!("the preset has no rule {name:?}: {fix}")));
        };
        policy = policy.remove_rule(&removed);
    }
    Ok(policy)
}

fn rules(mut policy: PolicyBuilder, list: &Setting<'_>) -> Read<PolicyBuilder> {
    // Each of the preset's rules can be replaced once, so that a repeated name is still an error.
    let mut replaceable = rule_names(&policy);
    for mut rule in list.each(rule::read)? {
        policy = match take_name(&mut replaceable, &rule.name) {
            Some(name) => {
                rule.name = name;
                policy.replace_rule(rule)
            }
            None => policy.rule(rule),
        };
    }
    Ok(policy)
}

fn rule_names(policy: &PolicyBuilder) -> Vec<String> {
    let rules = policy.settings.rules.iter();
    rules.map(|rule| rule.name.clone()).collect()
}

/// Takes `name`, in any letter case, out of `names`.
fn take_name(names: &mut Vec<String>, name: &str) -> Option<String> {
    let place = names.iter().position(|it| it.eq_ignore_ascii_case(name))?;
    Some(names.remove(place))
}

/// A change of format alone must not make a login tell what its counters hold, so this never turns
/// `generic` off.
fn response(policy: PolicyBuilder, setting: &Setting<'_>) -> Read<PolicyBuilder> {
    let format = setting.choice(&[
        ("json", Some(Responder::json())),
        ("generic", None),
        ("problem-details", Some(Responder::problem_details())),
        (
            "ietf-problem-details",
            Some(Responder::ietf_problem_details()),
        ),
    ])?;
    if let Some(responder) = format {
        return Ok(policy.responder(responder));
    }
    if let Some(generic) = setting.table().get("generic")
        && !generic.flag()?
    {
        return Err(generic.error("`response` says otherwise: remove one"));
    }
    Ok(policy.responder(Responder::json()).generic(true))
}
