//! The policy file. Its text is parsed into a tree, and the tree is read into the builders that Rust
//! code would use.

mod build;
mod challenge;
mod client_ip;
mod error;
mod key;
mod locate;
mod login;
mod policy;
mod preset;
mod rule;
mod setting;
mod spelling;
mod store;
mod syntax;
mod table;
mod text;
#[cfg(feature = "redis")]
mod tools;
mod tree;
mod variable;
mod warnings;
mod watch;

use std::fmt;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Deserializer};

pub use self::error::ConfigError;
use self::policy::FilePolicy;
use self::setting::Setting;
use self::spelling::same_word;
use self::store::FileStore;
use self::table::{Entries, names};
use self::tree::Node;
use crate::model::callback::Callback;
use crate::policy::{LimiterBuilder, PolicyBuilder};
use crate::request::client_ip::ClientIp;
use crate::request::folding::AccountFolding;
use crate::telemetry::kind_to_silence;

const SETTINGS: Entries<Config> = &[
    ("store", |mut config, it| {
        config.store = FileStore::read(it)?;
        Ok(config)
    }),
    ("client_ip", |mut config, it| {
        config.client_ip = client_ip::read(it)?;
        Ok(config)
    }),
    ("fold_accounts", |mut config, it| {
        config.limiter = config.limiter.fold_accounts(it.choice(FOLDINGS)?);
        Ok(config)
    }),
    ("silence_warnings", |mut config, it| {
        // A reload keeps its limiter, so only this check keeps a bad name from spoiling the next start.
        it.each(|item| item.blame(kind_to_silence(item.text()?)))?;
        config.limiter.warning_settings.silenced = it.texts()?;
        Ok(config)
    }),
    ("policy", |mut config, it| {
        config.policies = Some(it.each(policy::read)?);
        Ok(config)
    }),
];

const FOLDINGS: &[(&str, AccountFolding)] = &[
    ("exact", AccountFolding::Exact),
    ("ascii-case", AccountFolding::AsciiCase),
    ("unicode", AccountFolding::Unicode),
];

type Customize<B> = Callback<dyn Fn(B) -> B + Send + Sync>;

/// A policy file: the store, the client-address set-up, and policies with their routes.
///
/// [Load](Self::load) it from a file, parse it from TOML, or deserialize it as part of your own
/// configuration, in any self-describing format. Then [`build`](Self::build) its
/// [`Policies`](crate::Policies), or [`watch`](Self::watch) to have them follow the file.
///
/// ```
/// use tower_weir::{Config, RateLimitLayer};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), tower_weir::ConfigError> {
/// let config: Config = r#"
///     [[policy]]
///     name = "api"
///     routes = ["/api/{*rest}"]
///
///     [[policy.rule]]
///     name = "per-ip"
///     key = "ip"
///     limit = "100/min"
/// "#
/// .parse()?;
/// let layer = RateLimitLayer::by_route(config.build().await?);
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
#[must_use]
pub struct Config {
    file: Option<File>,
    /// The tree is kept to find the line of what a builder rejects, and to tell what a reload
    /// changes.
    tree: Arc<Node>,
    store: FileStore,
    client_ip: ClientIp,
    /// The settings at the top of the file.
    limiter: LimiterBuilder,
    /// `None` if there is no `policy` at all, as in a file that was cut short.
    policies: Option<Vec<FilePolicy>>,
    customize_limiter: Vec<Customize<LimiterBuilder>>,
    customize_policies: Vec<(String, Customize<PolicyBuilder>)>,
}

#[derive(Clone)]
struct File {
    /// The path as it was given, for messages.
    name: PathBuf,
    /// The absolute path, which outlasts a change of directory. Its links are followed again on
    /// each read.
    path: PathBuf,
    bytes: Arc<[u8]>,
}

impl Config {
    /// Reads a TOML file of at most 1 MiB, in UTF-8 or UTF-16. It reads no environment variable and
    /// connects to nothing.
    ///
    /// # Errors
    ///
    /// Fails if the file cannot be read or is empty, or a setting is unknown or malformed. Whether
    /// a policy's settings fit together is found when it is built, since [Rust may add to
    /// them](Self::customize_policy).
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let name = path.as_ref();
        Self::of_file(File {
            name: name.to_owned(),
            path: std::path::absolute(name).unwrap_or_else(|_| name.to_owned()),
            bytes: text::read(name).map_err(|error| error.in_file(name))?,
        })
    }

    /// Keeps the counters in the Redis at `url`, in place of the file's Redis or of memory. The rest
    /// of `[store]` still applies, as it does with the `weir` command's `--redis`.
    #[cfg(feature = "redis")]
    pub fn redis_url(mut self, url: &str) -> Self {
        let redis = self.store.redis.unwrap_or_default();
        self.store.redis = Some(redis.at(url, self.tree.get("store")));
        self
    }

    /// Adds settings to the limiter that only Rust can express, such as a hook, or overrides the
    /// file's.
    ///
    /// If the closure sets a store, the file's is not opened and its `url_env` is not read. Nor are
    /// the variables of secrets that the closure sets; the others are still needed on Redis, where
    /// the secret decides which counters are used. Reloads keep the limiter, hooks and all.
    pub fn customize_limiter(
        mut self,
        customize: impl Fn(LimiterBuilder) -> LimiterBuilder + Send + Sync + 'static,
    ) -> Self {
        self.customize_limiter.push(Callback(Arc::new(customize)));
        self
    }

    /// Adds settings that only Rust can express to the policy `name`, such as a verifier. The
    /// closure runs after the file's settings, and again on each reload.
    ///
    /// A file that has no such policy does not build, and a reload that drops it is rejected, unless it
    /// lifts every limit with `policy = []`.
    pub fn customize_policy(
        mut self,
        name: &str,
        customize: impl Fn(PolicyBuilder) -> PolicyBuilder + Send + Sync + 'static,
    ) -> Self {
        self.customize_policies
            .push((name.to_owned(), Callback(Arc::new(customize))));
        self
    }

    fn policy_names(&self) -> Vec<&str> {
        let policies = self.policies.iter().flatten();
        policies.map(|it| &*it.builder.settings.name).collect()
    }

    fn of_file(file: File) -> Result<Self, ConfigError> {
        let config = text::decode(&file.bytes).and_then(|text| text.parse());
        let config = config.map_err(|error| error.in_file(&file.name))?;
        Ok(Self {
            file: Some(file),
            ..config
        })
    }

    fn of_tree(tree: Node) -> Result<Self, ConfigError> {
        let tree = Arc::new(tree);
        let empty = Self {
            file: None,
            tree: Arc::clone(&tree),
            store: FileStore::default(),
            client_ip: ClientIp::default(),
            limiter: LimiterBuilder::default(),
            policies: None,
            customize_limiter: Vec::new(),
            customize_policies: Vec::new(),
        };
        Setting::top("", &tree, home_of).read(empty, SETTINGS)
    }

    fn file_name(&self) -> Option<PathBuf> {
        self.file.as_ref().map(|file| file.name.clone())
    }

    /// Names the file in `error`, if there is one.
    fn own(&self, error: ConfigError) -> ConfigError {
        match &self.file {
            Some(file) => error.in_file(&file.name),
            None => error,
        }
    }
}

/// Returns the right place for a setting, to suggest when it is found somewhere else.
fn home_of(name: &str) -> Option<&'static str> {
    let homes = [
        ("under [[policy.rule]]", rule::setting_names()),
        (
            "under [[policy]], above its first rule",
            policy::setting_names(),
        ),
        ("under [store]", store::setting_names()),
        ("under [client_ip]", names(client_ip::SETTINGS)),
        ("at the top of the file", names(SETTINGS)),
    ];
    homes
        .into_iter()
        .find(|(_, settings)| settings.iter().any(|known| same_word(known, name)))
        .map(|(home, _)| home)
}

/// Reads TOML.
impl FromStr for Config {
    type Err = ConfigError;

    fn from_str(text: &str) -> Result<Self, ConfigError> {
        syntax::parse(text).and_then(Self::of_tree)
    }
}

impl<'de> Deserialize<'de> for Config {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::of_tree(Node::deserialize(deserializer)?).map_err(serde::de::Error::custom)
    }
}

/// Shows no setting, since a URL can hold a password.
impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Config")
            .field("file", &self.file.as_ref().map(|file| &file.name))
            .field("policies", &self.policy_names())
            .finish_non_exhaustive()
    }
}
