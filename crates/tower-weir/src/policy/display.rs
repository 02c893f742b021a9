//! Policies in plain words, for `weir check` and for a log at start-up.

use std::fmt;

use http::Method;

use super::compiled::CompiledPolicy;
use super::handle::Policy;
use super::set::Policies;
use crate::decide::Pipeline;
use crate::engine::RuleSet;
use crate::model::display::{Span, counted, listed};
use crate::request::folding::{AccountFolding, Folding};
use crate::response::HeaderStyle;
use crate::rule::Counts;
use crate::store::OnStoreError;

/// Describes the policy in plain words, over several lines. The wording may change.
impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Policy {:?}", self.name())?;
        self.current().describe(f)
    }
}

/// Describes each policy and its routes in plain words. The wording may change.
impl fmt::Display for Policies {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let table = self.table();
        if table.entries.is_empty() {
            return f.write_str("There are no policies.");
        }
        for (place, entry) in table.entries.iter().enumerate() {
            let gap = if place == 0 { "" } else { "\n\n" };
            write!(f, "{gap}Policy {:?}, ", entry.policy.name())?;
            match &entry.routes {
                None => f.write_str("for every request")?,
                Some(routes) if routes.is_empty() => {
                    f.write_str("only where it is taken by name")?
                }
                Some(routes) => write!(f, "for {routes}")?,
            }
            entry.policy.current().describe(f)?;
        }
        Ok(())
    }
}

impl CompiledPolicy {
    fn describe(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for rule in &self.set.rules {
            write!(f, "\n  {}: {rule}", rule.name)?;
        }
        self.describe_access(f)?;
        for sentence in self.login.iter().flat_map(|login| login.describe()) {
            say(f, &sentence)?;
        }
        describe_keys(&self.pipeline, f)?;
        describe_responses(&self.set, f)?;
        regions_in_words(&self.set).map_or(Ok(()), |words| say(f, words))
    }

    fn describe_access(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let list = &self.pipeline.access_list;
        if !list.denied_networks.is_empty() {
            say(f, &format!("Denied: {}", list.denied_networks))?;
        }
        let when = |holds: bool, words: &str| if holds { words } else { "" }.to_owned();
        let exempt = [
            list.exempt_routes.to_string(),
            listed(list.exempt_methods.iter().map(Method::as_str)),
            list.exempt_networks.to_string(),
            when(list.exempts_preflight, "CORS preflights"),
            when(!list.exempt_when.is_empty(), "what the program exempts"),
        ];
        let exempt = listed(exempt.iter().filter(|list| !list.is_empty()));
        if !exempt.is_empty() {
            say(f, &format!("Exempt: {exempt}"))?;
        }
        if let Some(block) = &self.blocks.automatic {
            let (span, period) = (Span(block.duration), Span(block.refusals.period));
            let refusals = counted(block.refusals.limit, "refusal");
            let words = format!("An address is blocked for {span} after {refusals} in {period}");
            say(f, &words)?;
        }
        Ok(())
    }
}

fn describe_keys(pipeline: &Pipeline, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    let (rules, body) = (&pipeline.set.rules, &pipeline.body);
    if rules.iter().any(|rule| rule.inputs.reads_account()) {
        let folding = match pipeline.settings().folding {
            Folding::Undeclared => {
                "counted whatever their case and accents, and a success counts only for its own spelling"
            }
            Folding::Declared(AccountFolding::Exact) => "compared exactly",
            Folding::Declared(AccountFolding::AsciiCase) => "compared without ASCII case",
            Folding::Declared(AccountFolding::Unicode) => "normalised, and compared without case",
            Folding::Custom(_) => "folded by the program",
        };
        say(f, &format!("Account names are {folding}"))?;
    }
    if pipeline.identifier.is_some() {
        say(f, "The program's identifier finds the user and the tier")?;
    }
    if !body.fields.is_empty() {
        let (size, time) = (body.max_size, Span::of(body.timeout));
        let words = format!("It reads bodies of up to {size} bytes, for up to {time}");
        say(f, &words)?;
    }
    Ok(())
}

fn describe_responses(set: &RuleSet, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    let styles = [
        (HeaderStyle::RateLimit, "RateLimit-*"),
        (HeaderStyle::XRateLimit, "X-RateLimit-*"),
        (HeaderStyle::Draft10, "RateLimit and RateLimit-Policy"),
    ];
    let sent = styles.iter().filter(|(it, _)| set.style.headers.has(*it));
    let fields = match listed(sent.map(|(_, name)| name)) {
        _ if set.style.generic => "generic, with no rate-limit headers".to_owned(),
        fields if fields.is_empty() => "with no rate-limit headers".to_owned(),
        fields => format!("with the quota in {fields}"),
    };
    let form = set.style.responder.describe();
    say(f, &format!("Refusals are {form}, {fields}"))?;
    let failure = match set.on_store_error {
        OnStoreError::Local => "each instance enforces its share of the limits",
        OnStoreError::Allow => "requests pass uncounted",
        OnStoreError::Deny => "requests get a 503",
    };
    say(f, &format!("If the store fails, {failure}"))
}

fn regions_in_words(set: &RuleSet) -> Option<&'static str> {
    let caps_slots = set.rules.iter().any(|it| it.counts() == Counts::InFlight);
    let words = match (set.limiter.has_other_regions, set.is_across_regions) {
        (false, false) => return None,
        (false, true) => "It counts in this region alone, because the store lists no others",
        (true, false) => "It counts in this region alone",
        (true, true) if caps_slots => {
            "Its counts, blocks and resets reach the other regions, but requests in flight do not"
        }
        (true, true) => "Its counts, blocks and resets reach the other regions",
    };
    Some(words)
}

fn say(f: &mut fmt::Formatter<'_>, sentence: &str) -> fmt::Result {
    write!(f, "\n  {sentence}.")
}
