//! The part of `[store]` that is for Redis.
//!
//! The table is read twice. Loading the file only checks it. Opening the store also reads the
//! variables and the files that it names.

use std::path::Path;
use std::time::Duration;

use crate::config::error::{ConfigError, Read};
use crate::config::setting::Setting;
use crate::config::table::{Entries, names};
use crate::config::text::read_bounded;
use crate::config::tree::{Node, Value};
use crate::config::variable::Variable;
use crate::lint::redis::listed_twice;
use crate::model::display::{counted, listed, printable};
use crate::model::error::{BuildError, StoreErrorKind};
use crate::model::warning::Warning;
use crate::store::{RedisStore, RedisStoreBuilder};

const SETTINGS: Entries<RedisStoreBuilder> = &[
    ("timeout", |redis, it| Ok(redis.timeout(it.duration()?))),
    ("instances", |redis, it| Ok(redis.instances(it.number()?))),
    ("prefix", |redis, it| Ok(redis.prefix(it.text()?))),
    // `FileRedis::ready` acts on this.
    ("lazy", |redis, it| it.flag().map(|_| redis)),
    ("other_regions_env", other_regions_from_variables),
    ("other_regions", |redis, it| {
        Ok(redis.other_regions(it.each(url)?))
    }),
];

/// This is left out if a flag gives a URL with a password.
const PASSWORD: Entries<RedisStoreBuilder> = &[("password_file", |redis, it| {
    let path = it.text_such_as("a file's path")?;
    Ok(redis.password_file(it.directory.unwrap_or(Path::new("")).join(path)))
})];

/// These are left out if a flag gives a plain URL, as for a tunnel.
const TLS: Entries<RedisStoreBuilder> = &[
    ("ca_file", |redis, it| Ok(redis.tls_ca(pem(it)?))),
    ("cert_file", |redis, it| {
        let [key] = it.table().require([("key_file", "\"client.key\"")])?;
        Ok(redis.tls_identity(pem(it)?, pem(&key)?))
    }),
    ("key_file", |redis, it| {
        it.table().require([("cert_file", "\"client.pem\"")])?;
        Ok(redis)
    }),
    ("tls_server_name", |redis, it| {
        Ok(redis.tls_server_name(it.text_such_as("a host name")?))
    }),
    (SKIP_VERIFICATION, |redis, it| {
        it.switch(redis, RedisStoreBuilder::danger_skip_tls_verification)
    }),
];

const SKIP_VERIFICATION: &str = "danger_skip_tls_verification";

pub(super) fn setting_names() -> Vec<&'static str> {
    [names(SETTINGS), names(PASSWORD), names(TLS)].concat()
}

#[derive(Clone, Default)]
pub(in crate::config) struct FileRedis {
    table: Node,
    /// The URL that the program or a flag gives, in place of the file's.
    given_url: Option<String>,
    /// A tool's time-out, in place of the file's. A tool is never lazy.
    pub(in crate::config) tool_timeout: Option<Duration>,
}

impl FileRedis {
    pub(super) fn read(table: &Setting<'_>) -> Read<Self> {
        let own = Self {
            table: table.node.clone(),
            ..Self::default()
        };
        let url = own.url(table)?;
        // Until the variable is read, any URL will do for checking the rest.
        let builder = RedisStore::builder(url.as_deref().unwrap_or("redis://localhost"));
        let builder = table.apply(builder, SETTINGS)?;
        builder.check().map_err(|error| own.locate(&error))?;
        drop(table.apply(table.apply(builder, PASSWORD)?, TLS)?);

        if url.is_some_and(|url| !asks_for_tls(&url)) {
            let problem = "`url` asks for plain text: start it with rediss, or remove this";
            table.forbid(&["ca_file", "cert_file", "tls_server_name"], problem)?;
            if table.is_on(SKIP_VERIFICATION) {
                return Err(table.error_at(SKIP_VERIFICATION, problem));
            }
        }
        if table.is_on(SKIP_VERIFICATION) {
            let problem = format!("`{SKIP_VERIFICATION}` would ignore it: remove one of the two");
            table.forbid(&["ca_file", "tls_server_name"], &problem)?;
        }
        Ok(own)
    }

    /// Returns the settings of the file's `[store]`, if it has one, for the Redis at `url`.
    pub(in crate::config) fn at(self, url: &str, table: Option<&Node>) -> Self {
        Self {
            table: table.cloned().unwrap_or_default(),
            given_url: Some(url.trim().to_owned()),
            ..self
        }
    }

    pub(super) fn open(&self, directory: &Path) -> Read<RedisStore> {
        let mut table = self.table();
        table.directory = Some(directory);
        let builder = RedisStore::builder(&self.url(&table)?.unwrap_or_default());
        let mut builder = table.apply(builder, SETTINGS)?;
        if table.is_on("allow_eviction") {
            builder = builder.allow_eviction();
        }
        if self.uses_password_file() {
            builder = table.apply(builder, PASSWORD)?;
        }
        if self.uses_tls_settings() {
            builder = table.apply(builder, TLS)?;
        }
        if let Some(timeout) = self.tool_timeout {
            builder = builder.timeout(timeout);
        }
        builder
            .connect_lazily()
            .map_err(|error| self.locate(&error))
    }

    pub(super) async fn ready(&self, store: &RedisStore) -> Read<()> {
        if self.table().is_on("lazy") && self.tool_timeout.is_none() {
            return Ok(());
        }
        let Err(cause) = store.ready().await else {
            return Ok(());
        };
        let (setting, suspect) =
            if cause.kind() == StoreErrorKind::Authentication && self.uses_password_file() {
                ("password_file", "the file")
            } else {
                ("url", "the URL")
            };
        let problem = format!(
            "{cause}. Check {suspect} and the server, or set `lazy = true` to start without it"
        );
        Err(self.error(setting, &problem).caused_by(cause))
    }

    pub(super) fn has_other_regions(&self) -> bool {
        let lists = ["other_regions", "other_regions_env"].map(|name| self.table.get(name));
        lists.iter().flatten().any(|list| !list.items().is_empty())
    }

    fn table(&self) -> Setting<'_> {
        Setting::top("store", &self.table, |_| None)
    }

    /// Returns `None` if the URL is in a variable that is not to be read yet.
    fn url(&self, table: &Setting<'_>) -> Read<Option<String>> {
        if let Some(url) = &self.given_url {
            return Ok(Some(url.clone()));
        }
        if let Some(setting) = table.get("url_env") {
            table.forbid(&["url"], "`url_env` is set too: keep one of the two")?;
            let variable = Variable::read(&setting)?;
            return table.directory.map(|_| variable.value()).transpose();
        }
        let [setting] = table.require([("url", "\"redis://127.0.0.1:6379\"")])?;
        url(&setting).map(Some)
    }

    fn uses_password_file(&self) -> bool {
        let own = self.list("url", url).pop().unwrap_or_default();
        let has_password = |given: &String| match login_of(given) {
            (_, Some(password)) => !password.is_empty(),
            // With the file's password, a lone word would be sent as a user's name, which Redis logs.
            (word, None) => !word.is_empty() && word != login_of(&own).0,
        };
        self.table.get("password_file").is_some() && !self.given_url.iter().any(has_password)
    }

    fn uses_tls_settings(&self) -> bool {
        self.given_url.as_deref().is_none_or(asks_for_tls)
    }

    fn locate(&self, error: &BuildError) -> ConfigError {
        self.error(error.setting(), &error.problem.message)
    }

    /// Returns an error at `setting` or at its variable. If the file has neither, the fault is in
    /// the URL.
    fn error(&self, setting: &str, problem: &str) -> ConfigError {
        let table = self.table();
        let found = table.get(setting).or(table.get(&format!("{setting}_env")));
        match (found.filter(|_| setting != "url"), &self.given_url) {
            (Some(found), _) => found.error(problem),
            (None, Some(_)) => ConfigError::new(problem).of_setting("redis_url"),
            (None, None) if table.get("url").is_some() => table.error_at("url", problem),
            (None, None) => table.error_at("url_env", problem),
        }
    }
}

/// What can be told without connecting.
impl FileRedis {
    pub(super) fn in_words(&self) -> String {
        let table = self.table();
        let mut words = "Counters are kept in Redis".to_owned();
        if let Some(Ok(instances)) = table.get("instances").map(|it| it.number()) {
            words += &format!(", for {}", counted(instances, "instance"));
        }
        if let (None, [variable]) = (&self.given_url, &self.list("url_env", Variable::read)[..]) {
            words += &format!(", at the URL in {variable}");
        }
        if let Some(Ok(prefix)) = table.get("prefix").map(|it| it.text()) {
            words += &format!(", under the prefix \"{}\"", printable(prefix));
        }
        if table.is_on("allow_eviction") {
            words += ", even if it evicts keys";
        }
        if self.uses_password_file() {
            words += ", with the password from a file";
        }
        if self.skips_tls_verification() {
            words += ", over TLS that trusts any certificate";
        }
        let regions = self.list("other_regions", server_name);
        if !regions.is_empty() {
            let count = counted(regions.len() as u64, "other region");
            words += &format!(
                ".\nLimits are shared with {count}, at {}",
                listed(regions.iter())
            );
        }
        let variables = self.list("other_regions_env", Variable::read);
        if !variables.is_empty() {
            let variables = listed(variables.iter());
            words += &format!(".\nLimits are shared with the other regions in {variables}");
        }
        words
    }

    /// Returns a warning for each other region whose URL plainly repeats one.
    pub(in crate::config) fn repeated_regions(&self) -> Vec<Warning> {
        let own = self.url(&self.table()).ok().flatten();
        let own = own.map(|url| tower_weir_redis::Settings::new(&url).name());
        let regions = self.list("other_regions", server_name);
        let repeat = |(index, name): (usize, &String)| {
            let is_own = own.as_ref() == Some(name);
            (is_own || regions[..index].contains(name)).then(|| listed_twice(name, is_own))
        };
        regions.iter().enumerate().filter_map(repeat).collect()
    }

    pub(in crate::config) fn skips_tls_verification(&self) -> bool {
        self.uses_tls_settings() && self.table().is_on(SKIP_VERIFICATION)
    }

    /// Returns the items of a setting that was checked when the file was loaded.
    fn list<T>(&self, name: &str, read: fn(&Setting<'_>) -> Read<T>) -> Vec<T> {
        let items = self.table().get(name).map(|list| list.each(read));
        items.and_then(Result::ok).unwrap_or_default()
    }
}

/// Each variable holds URLs, with commas or spaces between them.
fn other_regions_from_variables(
    mut redis: RedisStoreBuilder,
    list: &Setting<'_>,
) -> Read<RedisStoreBuilder> {
    let problem = "`other_regions_env` is set too: keep one of the two";
    list.table().forbid(&["other_regions"], problem)?;
    let variables = list.each(Variable::read)?;
    if list.directory.is_none() {
        return Ok(redis);
    }
    for variable in variables {
        let value = variable.value()?.replace(',', " ");
        if value.trim().is_empty() {
            return Err(list.error(format!("{variable} holds no URL: give it one")));
        }
        redis = redis.other_regions(value.split_whitespace());
    }
    Ok(redis)
}

/// Returns the content of a PEM file, or nothing while the settings are only checked.
fn pem(setting: &Setting<'_>) -> Read<Vec<u8>> {
    let path = setting.text_such_as("a PEM file's path")?;
    let Some(directory) = setting.directory else {
        return Ok(Vec::new());
    };
    // The error leaves the path out, which may be a private key that was pasted in its place.
    read_bounded(&directory.join(path)).map_err(|error| {
        setting.error(format!(
            "the file cannot be read: {error}. Give a PEM file's path, \
             which starts at the policy file's directory unless it is absolute"
        ))
    })
}

fn url(setting: &Setting<'_>) -> Read<String> {
    match &setting.node.value {
        Value::Text(text) => Ok(text.trim().to_owned()),
        _ => Err(setting.wants("a URL in quotes")),
    }
}

/// Reads a URL, and returns a name for its server that has no password in it.
fn server_name(setting: &Setting<'_>) -> Read<String> {
    Ok(tower_weir_redis::Settings::new(&url(setting)?).name())
}

fn asks_for_tls(url: &str) -> bool {
    let url = url.to_ascii_lowercase();
    url.starts_with("rediss") || url.starts_with("valkeys")
}

/// Returns the words of a URL's `user:password@`.
fn login_of(url: &str) -> (&str, Option<&str>) {
    let (_, rest) = url.split_once("://").unwrap_or_default();
    let authority = rest.split(['/', '?']).next().unwrap_or_default();
    let (login, _) = authority.rsplit_once('@').unwrap_or_default();
    match login.split_once(':') {
        Some((user, password)) => (user, Some(password)),
        None => (login, None),
    }
}
