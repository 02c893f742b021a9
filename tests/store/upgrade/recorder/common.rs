//! What every release is asked to store. `tests/store/upgrade/record` builds this against the release,
//! so it uses that release's API. The clock stands still throughout.

use std::fmt::Write;
use std::time::Duration;

use tower_weir::{
    Caller, Limiter, ManualClock, Outcome, Policy, PolicyBuilder, Rate, RedisStore, Rule, key,
    presets,
};
use weir_tests::redis::Redis;

pub(crate) const DAY: Duration = Duration::from_secs(86_400);
pub(crate) const NAMES: [&str; 6] = [
    "Ann@Example.com",
    "José Müller",
    "Андрей",
    "เกษม",
    "王小明",
    "Bo\u{AD}b",
];

pub(crate) struct Recorder {
    redis: Redis,
    limiter: Limiter,
    addresses: u8,
    lines: String,
}

impl Recorder {
    pub(crate) async fn start() -> Self {
        let redis = Redis::start();
        let store = RedisStore::builder(&redis.url()).test_clock(&ManualClock::new());
        let store = store
            .timeout(Duration::from_secs(20))
            .connect()
            .await
            .unwrap();
        let limiter = Limiter::builder()
            .store(store)
            .secret("a secret that only this test uses");
        Self {
            redis,
            limiter: limiter.build().unwrap(),
            addresses: 0,
            lines: String::new(),
        }
    }

    pub(crate) fn build(&self, policy: PolicyBuilder) -> Policy {
        policy.limiter(&self.limiter).build().unwrap()
    }

    pub(crate) fn policy(&self, name: &str, rule: Rule) -> Policy {
        self.build(Policy::builder(name).rule(rule))
    }

    pub(crate) async fn rates_slots_and_blocks(&self) {
        for algorithm in [
            "token-bucket",
            "sliding-window",
            "sliding-log",
            "fixed-window",
        ] {
            let rate = Rate::per_day(7).algorithm(algorithm.parse().unwrap());
            let policy = self.policy(algorithm, Rule::new("ip", key::ip(), rate));
            policy.check(&address().cost(5)).await.unwrap();
        }

        let slots = self.policy("slots", Rule::in_flight("ip", key::ip(), 2));
        std::mem::forget(slots.begin(&address()).await.unwrap());

        let blocks = self.policy("blocks", Rule::new("ip", key::ip(), Rate::per_day(7)));
        blocks.block(&address(), DAY).await.unwrap();

        let by_account = || Rule::new("account", key::account("email"), Rate::per_day(7));
        let quotas = self.policy("account-quotas", by_account());
        let blocks = self.policy("account-blocks", by_account());
        for name in NAMES {
            quotas
                .check(&Caller::new().account(name).cost(5))
                .await
                .unwrap();
            blocks
                .block(&Caller::new().account(name), DAY)
                .await
                .unwrap();
        }
    }

    pub(crate) async fn logins(&mut self) {
        let login = self.build(presets::login(key::account("email")));
        for name in NAMES {
            self.earn_cookie(&login, name, "valid").await;
            self.fail(&login, name, 5).await;
        }

        // This device has used up its own allowance, and its account is locked.
        let cookie = self.earn_cookie(&login, "Eve", "spent").await;
        while self
            .attempt(&login, "Eve", &cookie, Outcome::Failure)
            .await
            .is_some()
        {}

        let mfa = self.build(presets::mfa(key::account("email")));
        self.fail(&mfa, "Ann", 5).await;

        let rule = Rule::new("account", key::account("email"), Rate::per_day(7));
        let failures = self.policy("failures", rule.count_failures());
        self.fail(&failures, "Ann", 5).await;
    }

    /// Signs in, and records the cookie under the policy, the name and a label.
    pub(crate) async fn earn_cookie(&mut self, policy: &Policy, name: &str, label: &str) -> String {
        let cookie = self
            .attempt(policy, name, "", Outcome::Success)
            .await
            .unwrap();
        assert!(!cookie.is_empty());
        writeln!(
            self.lines,
            "cookie\t{}\t{name}\t{label}\t{cookie}",
            policy.name()
        )
        .unwrap();
        cookie
    }

    pub(crate) async fn fail(&mut self, policy: &Policy, name: &str, times: usize) {
        for _ in 0..times {
            self.attempt(policy, name, "", Outcome::Failure)
                .await
                .unwrap();
        }
    }

    /// Makes an attempt from a new subnet. If it is admitted, returns the cookie that it earned.
    async fn attempt(
        &mut self,
        policy: &Policy,
        name: &str,
        cookie: &str,
        outcome: Outcome,
    ) -> Option<String> {
        self.addresses += 1;
        let request = http::Request::post("/login").header("cookie", cookie);
        let caller = Caller::from(&request.body(()).unwrap().into_parts().0);
        let caller = caller.ip([198, 18, self.addresses, 1]).account(name);
        let mut headers = http::HeaderMap::new();
        let attempt = policy.begin(&caller).await.ok()?;
        attempt.settle(outcome).await.append_to(&mut headers);
        let cookie = headers
            .get("set-cookie")
            .map_or("", |it| it.to_str().unwrap());
        cookie.split(';').next().map(str::to_owned)
    }

    /// Saves the cookies, and each key with its milliseconds to live and its value in hexadecimal.
    pub(crate) fn save(mut self) {
        for key in self.redis.keys() {
            let key = String::from_utf8(key).unwrap();
            let to_live = self.redis.command(&["PTTL", &key]).integer();
            let value = self.redis.command(&["GET", &key]);
            let hex: String = value
                .bytes()
                .iter()
                .map(|byte| format!("{byte:02x}"))
                .collect();
            writeln!(self.lines, "key\t{key}\t{to_live}\t{hex}").unwrap();
        }
        std::fs::write(std::env::var("RECORDING").unwrap(), self.lines).unwrap();
    }
}

pub(crate) fn address() -> Caller {
    Caller::new().ip([192, 0, 2, 1])
}
