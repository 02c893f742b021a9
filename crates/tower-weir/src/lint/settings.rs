//! Finds the mistakes that a policy's or a limiter's settings show by themselves.

use http::Method;

use super::{header_name, route_syntax};
use crate::key::Key;
use crate::model::error::BuildErrorKind::{Contradictory, Malformed, Missing, Unsafe};
use crate::model::error::{BuildError, BuildErrorKind, ensure};
use crate::model::warning::{Warning, WarningKind};
use crate::request::client_ip::ClientIp;
use crate::request::client_ip::header_names::is_forwarding_header;
use crate::request::routes::Routes;
use crate::rule::{Audience, CompiledRule, Counts, IfMissing};
use crate::telemetry::WarningLog;

/// The methods on which a rule for every method must not be escapable.
static USUAL_METHODS: [Method; 5] = [
    Method::GET,
    Method::POST,
    Method::PUT,
    Method::PATCH,
    Method::DELETE,
];

/// Checks the keys of a policy's rules. `account` is the key that names the account, if a preset or
/// known devices say so.
pub(crate) fn check_rules(
    rules: &[CompiledRule],
    account: Option<&Key>,
    log: &WarningLog,
) -> Result<(), BuildError> {
    for rule in rules {
        check_headers(rule)
            .and_then(|()| check_clearing(rule))
            .and_then(|()| check_key_settings(rule))
            .map_err(|error| error.in_rule(&rule.name))?;
    }
    check_secrets(rules, account, log)
}

pub(crate) fn check_client_ip(client_ip: &ClientIp, log: &WarningLog) -> Result<(), BuildError> {
    let mistake = client_ip
        .header_name()
        .and_then(header_name::describe_mistake);
    mistake.map_or(Ok(()), |problem| {
        let heuristic = WarningKind::SuspiciousProxyHeader;
        doubt(log, heuristic, Malformed, "client_ip.header", &problem)
    })
}

pub(crate) fn check_routes(
    setting: &'static str,
    routes: &Routes,
    log: &WarningLog,
) -> Result<(), BuildError> {
    let mistake = routes.paths().find_map(route_syntax::describe_mistake);
    mistake.map_or(Ok(()), |problem| {
        doubt(
            log,
            WarningKind::SuspiciousRoute,
            Malformed,
            setting,
            &problem,
        )
    })
}

/// Returns the error for a `problem` that a `heuristic` has found, unless that is silenced.
fn doubt(
    log: &WarningLog,
    heuristic: WarningKind,
    kind: BuildErrorKind,
    setting: &'static str,
    problem: &str,
) -> Result<(), BuildError> {
    let (name, problem) = (heuristic.name(), problem.trim_end_matches('.'));
    let problem = format!(
        "{problem}. If it is right as it is, add `silence_warning({name:?})` \
         (`silence_warnings = [{name:?}]`)"
    );
    ensure(log.is_silenced(heuristic), kind, setting, problem)
}

/// Fails if a client could escape the policy by inventing a new key for each request.
pub(crate) fn check_client_chosen_keys(
    rules: &[CompiledRule],
    account: Option<&Key>,
) -> Result<(), BuildError> {
    let can_be_invented = |rule: &CompiledRule| {
        // A guess at an invented name is no guess at anyone's account.
        let names_victim = rule.counts() == Counts::Failures && !rule.key.may_span_accounts();
        let is_invented =
            |part: &Key| part.is_client_chosen() && !account.is_some_and(|key| key.contains(part));
        !rule.has_trusted_key && !names_victim && rule.key.parts().iter().any(is_invented)
    };
    let catches_everyone = |rule: &&CompiledRule| {
        let may_skip = rule.if_missing == IfMissing::Skip && rule.key.may_be_missing();
        let is_by_name = rule.by_account || (rule.key.is_client_chosen() && !rule.has_trusted_key);
        // A rate that everyone shares would only let the client use up the others' allowance.
        let is_shared = rule.key.is_shared() && rule.kind.counted_key().is_none();
        rule.audience != Audience::KnownDevices && !may_skip && !is_by_name && !is_shared
    };
    let enforced = || rules.iter().filter(|rule| rule.is_enforced());
    for rule in enforced().filter(|rule| can_be_invented(rule)) {
        let backing = enforced().filter(|other| catches_everyone(other) && backs(other, rule));
        let is_caught = |method| backing.clone().any(|other| other.covers(method));
        let methods = match rule.methods.as_slice() {
            [] => &USUAL_METHODS,
            listed => listed,
        };
        if let Some(method) = methods.iter().find(|method| !is_caught(method)) {
            let problem = format!(
                "a client chooses its own `{}`, so by inventing a new one for each {method} request \
                 it is never limited. Add a rule by `ip`. If something in front has checked the \
                 values, say so with `trusted_key()` (`trusted_key = true`)",
                rule.key
            );
            return Err(BuildError::new(Unsafe, "key", problem).in_rule(&rule.name));
        }
    }
    Ok(())
}

/// Returns whether `other` limits what a client would gain by inventing keys for `rule`.
fn backs(other: &CompiledRule, rule: &CompiledRule) -> bool {
    match other.counts() {
        Counts::Surge | Counts::Overload => false,
        _ if other.requests().is_some() => true,
        Counts::Requests => {
            let counts_keys = |counted: &Key| rule.key.contains(counted);
            rule.kind.counted_key().is_some() || other.kind.counted_key().is_some_and(counts_keys)
        }
        Counts::Failures | Counts::InFlight => other.counts() == rule.counts(),
    }
}

/// Returns the error for a `setting` that needs a secret, in a policy on a shared store that has none.
pub(crate) fn no_secret(setting: &'static str) -> BuildError {
    let problem = "on Redis this needs a secret that every instance shares. Set \
        `Limiter::builder().secret(..)`, or `secret_env` under `[store]`. If Redis already holds \
        counters, which a new `secret` would rename, set `device_secrets` (`device_secrets_env`) \
        instead";
    BuildError::new(Missing, setting, problem)
}

/// Returns the warning for a policy that declares a success, and whose routes have parameters.
pub(crate) fn several_routes() -> Warning {
    let message = "a status is declared a success on more than one route, and a route that checks no \
        password may give it to anyone. Put the policy on the one route that checks the password, \
        or have the handlers state their `Outcome` instead";
    Warning::new(WarningKind::LoginOnSeveralRoutes, message).at_setting("routes")
}

fn check_secrets(
    rules: &[CompiledRule],
    account: Option<&Key>,
    log: &WarningLog,
) -> Result<(), BuildError> {
    let check = |setting, key: &Key| {
        if !key.reads_secret() {
            return Ok(());
        }
        let problem = format!(
            "`{key}` seems to hold the secret that is being guessed, so each guess would have a \
             counter of its own. Count by the account's name: `basic-user` for HTTP Basic, or \
             `account:FIELD`"
        );
        doubt(log, WarningKind::SecretAsAccount, Unsafe, setting, &problem)
    };
    account.map_or(Ok(()), |key| check("account", key))?;
    for rule in rules
        .iter()
        .filter(|rule| rule.counts() == Counts::Failures)
    {
        check("key", &rule.key).map_err(|error| error.in_rule(&rule.name))?;
    }
    Ok(())
}

fn check_headers(rule: &CompiledRule) -> Result<(), BuildError> {
    for name in rule.inputs.headers() {
        let problem = "HTTP/2 has no `Host` header, and each spelling of a host would have a \
            counter of its own: use the key `host`";
        ensure(name != http::header::HOST, Unsafe, "key", problem)?;

        let problem = format!(
            "a client can send any `{name}`, and so choose its counter. Use the key `ip`, and name \
             the header and your proxies in `ClientIp` (`[client_ip]` in the file). If a gateway \
             always replaces the header, say so with `trusted_key()` (`trusted_key = true`)"
        );
        let is_safe = rule.has_trusted_key || !is_forwarding_header(name);
        ensure(is_safe, Unsafe, "key", problem)?;
    }
    Ok(())
}

fn check_clearing(rule: &CompiledRule) -> Result<(), BuildError> {
    let problem = format!(
        "the key `{}` does not name the account, so an attacker would clear their failures on other \
         accounts by signing in to their own. Remove this, or add the account to the key",
        rule.key
    );
    let is_safe = !(rule.kind.is_cleared_by_success() && rule.key.may_span_accounts());
    ensure(is_safe, Unsafe, "clear_on_success", problem)
}

fn check_key_settings(rule: &CompiledRule) -> Result<(), BuildError> {
    let problem = "no client chooses this key's values, so it has no effect: remove it";
    let is_used = !rule.has_trusted_key || rule.inputs.is_client_chosen();
    ensure(is_used, Contradictory, "trusted_key", problem)?;

    let problem = "every caller has the key `global`, so it has no effect: remove it";
    let is_used = rule.if_missing == IfMissing::CountByAddress || !rule.inputs.is_global();
    ensure(is_used, Contradictory, "if_missing", problem)
}
