//! The settings that a policy starts from: its preset, and the account that it guards.

use super::error::Read;
use super::setting::Setting;
use crate::key::{self, Key};
use crate::policy::{Policy, PolicyBuilder};
use crate::presets;

const PRESETS: &[(&str, Preset)] = &[
    ("adaptive-login", Preset::OfAccount(presets::adaptive_login)),
    ("signup", Preset::OfAccount(presets::signup)),
    ("password-reset", Preset::OfAccount(presets::password_reset)),
    ("mfa", Preset::OfUser(presets::mfa)),
    ("verification", Preset::OfUser(presets::verification)),
    ("oauth", Preset::General(presets::oauth)),
    ("contact-form", Preset::General(presets::contact_form)),
    ("newsletter", Preset::General(presets::newsletter)),
    ("public-api", Preset::General(presets::public_api)),
    ("search", Preset::General(presets::search)),
    ("user-api", Preset::General(presets::user_api)),
    ("export", Preset::General(presets::export)),
    ("saas-tiers", Preset::General(presets::saas_tiers)),
    ("overload", Preset::General(presets::overload)),
];

#[derive(Clone, Copy)]
enum Preset {
    OfAccount(fn(Key) -> PolicyBuilder),
    OfUser(fn(Key) -> PolicyBuilder),
    General(fn() -> PolicyBuilder),
}

/// Returns the policy's preset, or an empty policy.
pub(super) fn start(policy: &Setting<'_>, name: &str) -> Read<PolicyBuilder> {
    let builder = match preset(policy)? {
        Some(Preset::OfAccount(preset) | Preset::OfUser(preset)) => {
            return Ok(preset(account(policy)?).name(name));
        }
        Some(Preset::General(preset)) => preset().name(name),
        None => Policy::builder(name),
    };
    if policy.get("known_devices").is_none() {
        let problem = "only an account preset and `known_devices` use it: remove it, \
            and give a rule a key such as \"account:email\"";
        policy.forbid(&["account"], problem)?;
    }
    Ok(builder)
}

/// Returns the key that names the policy's account.
pub(super) fn account(policy: &Setting<'_>) -> Read<Key> {
    match (policy.get("account"), preset(policy)?) {
        (Some(account), _) => account.field_or_key("email", key::account),
        (None, Some(Preset::OfUser(_))) => Ok(key::user()),
        (None, _) => Err(policy.error_at(
            "account",
            "it is missing: name the body field that holds the account, \
             such as `account = \"email\"`",
        )),
    }
}

fn preset(policy: &Setting<'_>) -> Read<Option<Preset>> {
    let Some(setting) = policy.get("preset") else {
        return Ok(None);
    };
    if setting
        .text()
        .is_ok_and(|name| name.eq_ignore_ascii_case("login"))
    {
        return Err(setting.error(
            "the preset for logins is \"adaptive-login\". Write that, and keep the policy's name so \
             that its locks and device cookies carry over. It has no rules named `everyone` or \
             `ip-failures`",
        ));
    }
    setting.choice(PRESETS).map(Some)
}
