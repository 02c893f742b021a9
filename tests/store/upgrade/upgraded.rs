//! An instance of today's code, on a Redis that holds what a release stored.

use tower_weir::{
    Caller, Limiter, ManualClock, Outcome, Policy, Rate, Refusal, Rule, key, presets,
};
pub(crate) use weir_tests::rig::{DAY, MINUTE, used};
use weir_tests::rig::{On, Stores};

pub(crate) const FIRST: &str = include_str!("recordings/4051568.txt");
pub(crate) const SECOND: &str = include_str!("recordings/393e71e.txt");
pub(crate) const RELEASES: [&str; 2] = [FIRST, SECOND];

pub(crate) struct Upgraded {
    recording: &'static str,
    pub(crate) limiter: Limiter,
    /// Starts at the time of the recording.
    pub(crate) clock: ManualClock,
    _stores: Stores,
}

impl Upgraded {
    pub(crate) async fn open(recording: &'static str) -> Self {
        let stores = Stores::start(On::Redis);
        let redis = stores.redis();
        for line in recording.lines() {
            if let ["key", name, to_live, hex] = fields(line)[..] {
                let value = from_hex(hex);
                redis.command(&[b"PSETEX", name.as_bytes(), to_live.as_bytes(), &value]);
            }
        }
        let limiter = Limiter::builder()
            .store(stores.open().await)
            .secret("a secret that only this test uses");
        Self {
            recording,
            limiter: limiter.build().unwrap(),
            clock: stores.clock.clone(),
            _stores: stores,
        }
    }

    pub(crate) fn policy(&self, name: &str, rule: Rule) -> Policy {
        self.limiter.policy(name).rule(rule).build().unwrap()
    }

    /// Returns today's login preset, under the name that the release's policy had.
    pub(crate) fn login(&self, name: &str) -> Policy {
        let preset = presets::adaptive_login(key::account("email")).name(name);
        self.limiter.preset(preset).build().unwrap()
    }

    /// Returns the cookie that the release issued under this label.
    pub(crate) fn cookie(&self, policy: &Policy, name: &str, label: &str) -> &'static str {
        let wanted = ["cookie", policy.name(), name, label];
        let mut lines = self.recording.lines().map(fields);
        lines.find(|fields| fields.starts_with(&wanted)).unwrap()[4]
    }
}

fn fields(line: &str) -> Vec<&str> {
    line.split('\t').collect()
}

fn from_hex(hex: &str) -> Vec<u8> {
    let byte = |at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
    (0..hex.len()).step_by(2).map(byte).collect()
}

/// Returns the rule of 7 a day that the recorded policies by account have.
pub(crate) fn daily_by_account() -> Rule {
    Rule::new("account", key::account("email"), Rate::per_day(7))
}

pub(crate) fn account(name: &str) -> Caller {
    Caller::new().account(name)
}

/// Makes a login attempt. If it is admitted, returns whether its device was known.
pub(crate) async fn attempt(
    policy: &Policy,
    name: &str,
    cookie: &str,
    outcome: Outcome,
) -> Result<bool, Refusal> {
    attempt_from(1, policy, name, cookie, outcome).await
}

/// Guesses at an account, each time from another address, and returns how many were admitted.
pub(crate) async fn guesses(policy: &Policy, name: &str) -> usize {
    let mut admitted = 0;
    for address in 10..20 {
        let guess = attempt_from(address, policy, name, "", Outcome::Failure).await;
        admitted += usize::from(guess.is_ok());
    }
    admitted
}

async fn attempt_from(
    address: u8,
    policy: &Policy,
    name: &str,
    cookie: &str,
    outcome: Outcome,
) -> Result<bool, Refusal> {
    let request = http::Request::post("/login").header("cookie", cookie);
    let (parts, ()) = request.body(()).unwrap().into_parts();
    let caller = Caller::from(&parts)
        .ip([203, 0, 113, address])
        .account(name);
    let attempt = policy.begin(&caller).await?;
    let is_known = attempt.decision().known_device();
    let _ = attempt.settle(outcome).await;
    Ok(is_known)
}

/// Makes requests until one is refused, and returns how many were admitted, up to 10.
pub(crate) async fn requests(policy: &Policy, caller: &Caller) -> usize {
    let mut admitted = 0;
    while admitted < 10 && policy.check(caller).await.is_ok() {
        admitted += 1;
    }
    admitted
}
