//! `[[policy.rule]]`.

use std::collections::BTreeSet;
use std::time::Duration;

use tower_weir_core::{Algorithm, Rate};

use super::error::Read;
use super::setting::Setting;
use super::table::{Entries, Required, names};
use crate::key::Key;
use crate::rule::Rule;

const REQUIRED: Required<2> = [("name", "\"per-ip\""), ("key", "\"ip\"")];
const LIMIT: Required<1> = [("limit", "\"100/min\"")];

/// The settings that go with a `limit`, in a rule or in a tier.
const RATE: Entries<Rate> = &[
    ("algorithm", |rate, it| {
        Ok(rate.algorithm(it.parsed("an algorithm, such as \"sliding-log\"")?))
    }),
    ("burst", |rate, it| Ok(rate.burst(it.amount()?))),
    ("queue", |rate, it| Ok(rate.queue(it.number()?))),
];

/// Makes a rule from its name, its key and the setting that gives its kind. A kind that is set to
/// `false` makes none.
type MakeRule = fn(&str, Key, &Setting<'_>) -> Read<Option<Rule>>;

/// The kinds of rule that take the place of a `limit`.
const KINDS: &[(&str, MakeRule)] = &[
    ("lockout", |name, key, it| {
        Ok(Some(Rule::lockout(name, key, it.each(lockout_step)?)))
    }),
    ("in_flight", |name, key, it| {
        Ok(Some(Rule::in_flight(name, key, it.number()?)))
    }),
    ("overload", |name, key, it| {
        Ok(it.flag()?.then(|| Rule::overload(name, key)))
    }),
    ("surge", |name, key, it| {
        if !it.flag()? {
            return Ok(None);
        }
        let limits = [rate_names(), vec!["distinct"]].concat();
        it.table()
            .forbid(&limits, "a surge learns its own limit: remove it")?;
        Ok(Some(Rule::surge(name, key)))
    }),
];

const OPTIONS: Entries<Rule> = &[
    ("tiers", tiers),
    ("forget_after", |rule, it| {
        Ok(rule.forget_after(it.duration()?))
    }),
    ("if_missing", |rule, it| {
        type Edit = fn(Rule) -> Rule;
        let choices: [(&str, Edit); 3] = [
            ("ip", |rule| rule),
            ("skip", Rule::skip_if_missing),
            ("reject", Rule::reject_if_missing),
        ];
        Ok(it.choice(&choices)?(rule))
    }),
    ("trusted_key", |rule, it| it.switch(rule, Rule::trusted_key)),
    ("methods", |rule, it| Ok(rule.methods(it.methods()?))),
    ("cost", |rule, it| Ok(rule.cost(it.amount()?))),
    ("status", |rule, it| Ok(rule.status(it.status()?))),
    ("shadow", |rule, it| it.switch(rule, Rule::shadow)),
    ("count", count),
    ("clear_on_success", |rule, it| {
        it.switch(rule, Rule::clear_on_success)
    }),
    ("challenge_after", |rule, it| {
        Ok(rule.challenge_after(it.number()?))
    }),
    ("lease", |rule, it| it.switch(rule, Rule::lease)),
    ("meter", |rule, it| Ok(rule.meter(it.text()?))),
    ("refund_on", |rule, it| Ok(rule.refund_on(statuses(it)?))),
    ("soft", |rule, it| it.switch(rule, Rule::soft)),
    ("time_zone", |rule, it| Ok(rule.time_zone(it.text()?))),
    ("week_starts", |rule, it| {
        Ok(rule.week_starts(it.parsed("a day of the week, such as \"sunday\"")?))
    }),
    ("distinct", |rule, it| Ok(rule.distinct(it.key()?))),
    ("forgive", |rule, it| Ok(rule.forgive(it.number()?))),
    ("priority", |rule, it| Ok(rule.priority(it.texts()?))),
    ("calm_after", |rule, it| Ok(rule.calm_after(it.duration()?))),
];

pub(super) fn setting_names() -> Vec<&'static str> {
    [names(&REQUIRED), rate_names(), names(KINDS), names(OPTIONS)].concat()
}

pub(super) fn read(item: &Setting<'_>) -> Read<Rule> {
    from_table(&item.section()).map_err(|error| error.in_rule(item.node.name()))
}

fn from_table(table: &Setting<'_>) -> Read<Rule> {
    table.check_names(&setting_names())?;
    let [name, key] = table.require(REQUIRED)?;
    let (name, key) = (name.text()?, key.key()?);

    let mut other_kind = None;
    for (kind, make) in KINDS {
        if let Some(setting) = table.get(kind)
            && let Some(rule) = make(name, key.clone(), &setting)?
        {
            if other_kind.is_some() || table.get("limit").is_some() {
                return Err(setting.error(of_two_kinds()));
            }
            let problem = "it is only for a rule with a `limit`: remove it";
            table.forbid(&names(RATE), problem)?;
            other_kind = Some(rule);
        }
    }
    let rule = match other_kind {
        Some(rule) => rule,
        None => Rule::new(name, key, rate_from_table(table, None)?),
    };
    table.apply(rule, OPTIONS)
}

fn of_two_kinds() -> String {
    let others = names(KINDS).join("`, `");
    format!("a rule has one of `limit`, `{others}`: put this in a rule of its own")
}

fn count(rule: Rule, setting: &Setting<'_>) -> Read<Rule> {
    if setting.choice(&[("requests", false), ("failures", true)])? {
        return Ok(rule.count_failures());
    }
    if setting.table().get("lockout").is_some() {
        return Err(setting.error("a lockout always counts failures: remove it"));
    }
    Ok(rule)
}

/// Reads a list of statuses and classes of them, such as `[304, "5xx"]`.
fn statuses(list: &Setting<'_>) -> Read<BTreeSet<u16>> {
    let ranges = list.each(|item| {
        let class = item.text().map(str::to_ascii_lowercase);
        match (class.as_deref().map(str::as_bytes), item.status()) {
            (Ok(&[digit @ b'1'..=b'5', b'x', b'x']), _) => {
                let first = u16::from(digit - b'0') * 100;
                Ok(first..=first + 99)
            }
            (_, Ok(status)) => Ok(status.as_u16()..=status.as_u16()),
            _ => Err(item.error("write a status such as 304, or a class such as \"5xx\"")),
        }
    });
    Ok(ranges?.into_iter().flatten().collect())
}

fn lockout_step(step: &Setting<'_>) -> Read<(u64, Duration)> {
    let [after, lock] = step.fields([("after", "5"), ("for", "\"5min\"")])?;
    Ok((after.number()?, lock.duration()?))
}

fn tiers(rule: Rule, tiers: &Setting<'_>) -> Read<Rule> {
    if !tiers.is_table() {
        return Err(tiers.wants("a table such as { pro = \"100/min\" }"));
    }
    let is_cap = tiers.table().get("in_flight").is_some();
    tiers.node.entries().try_fold(rule, |rule, (name, node)| {
        let tier = tiers.child(name, node);
        let name = tier.tidy(name)?;
        match rate(&tier, None) {
            Ok(Rate::UNLIMITED) => Ok(rule.tier(name, Rate::UNLIMITED)),
            _ if is_cap => match tier.number() {
                Ok(most) => Ok(rule.tier_in_flight(name, most)),
                Err(_) => Err(tier.error("write a number of requests in flight, or \"unlimited\"")),
            },
            rate => Ok(rule.tier(name, rate?)),
        }
    })
}

/// `"100/min"`, or `{ limit = "100/min", burst = 20 }`. `usual` is its algorithm unless it names one.
pub(super) fn rate(setting: &Setting<'_>, usual: Option<Algorithm>) -> Read<Rate> {
    if setting.is_table() {
        setting.check_names(&rate_names())?;
        return rate_from_table(setting, usual);
    }
    plain_rate(setting, usual)
}

fn rate_names() -> Vec<&'static str> {
    [names(&LIMIT), names(RATE)].concat()
}

fn rate_from_table(table: &Setting<'_>, usual: Option<Algorithm>) -> Read<Rate> {
    let [limit] = table.require(LIMIT)?;
    table.apply(plain_rate(&limit, usual)?, RATE)
}

fn plain_rate(setting: &Setting<'_>, algorithm: Option<Algorithm>) -> Read<Rate> {
    let rate: Rate = setting.parsed("a count and a period, such as \"100/min\"")?;
    Ok(algorithm.map_or(rate, |algorithm| rate.algorithm(algorithm)))
}
