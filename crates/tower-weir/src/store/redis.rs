//! The Redis store's settings.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tower_weir_core::shared::{Fallback, SharedStore, Store as _};
use tower_weir_core::{Id, Limit, MAX_PERIOD, ManualClock, Op, Step};
use tower_weir_redis::{CredentialProvider, RedisCredentials, SettingError, Settings, Transport};

use super::memory::DEFAULT_KEYS;
use super::shared::Shared;
use crate::key::digest::Digests;
use crate::model::error::BuildErrorKind::{Contradictory, Malformed, OutOfRange};
use crate::model::error::{BuildError, Error, StoreError, ensure};

/// Keeps counters in Redis, so that every instance shares them.
///
/// Give it the URL from your provider's console. With `redis://` or `rediss://`, Weir finds out
/// whether it has reached one server, a Cluster or a proxy. Sentinel takes `redis-sentinel://`, and
/// a Unix socket `redis+unix://`. The `rediss` forms need the `tls` feature.
///
/// Clones are cheap, and share their connections, which are served by one thread of the store's own.
/// When the runtime that built the store shuts down, as when `main` returns, it waits up to 2 s for
/// Redis to get the last requests' costs and to free their slots.
///
/// ```no_run
/// use tower_weir::{Limiter, RedisStore, presets};
///
/// # async fn example(secret: String) -> Result<(), tower_weir::Error> {
/// let limiter = Limiter::builder()
///     .store(RedisStore::connect("redis://127.0.0.1:6379").await?)
///     .secret(secret)
///     .build()?;
/// let search = presets::search().limiter(&limiter).build()?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct RedisStore {
    pub(super) shared: Shared,
    skips_tls_verification: bool,
}

impl RedisStore {
    /// Connects with the default settings, and returns the store once it can be used.
    ///
    /// # Errors
    ///
    /// [`Error::Build`] if the URL cannot work, and [`Error::Store`] if Redis cannot be used.
    pub async fn connect(url: &str) -> Result<Self, Error> {
        Self::builder(url).connect().await
    }

    /// Returns a builder with the default settings.
    pub fn builder(url: &str) -> RedisStoreBuilder {
        RedisStoreBuilder {
            settings: Settings::new(url),
            other_regions: Vec::new(),
            instances: None,
        }
    }

    pub(crate) async fn ready(&self) -> Result<(), StoreError> {
        self.transport().ready().await.map_err(StoreError::of_redis)
    }

    pub(crate) fn skips_tls_verification(&self) -> bool {
        self.skips_tls_verification
    }

    pub(crate) fn transport(&self) -> &Arc<Transport> {
        self.shared.store().remote()
    }

    /// Records that an instance counts here with these digests, and so with this prefix and secret.
    pub(crate) fn record_use(&self, digests: &Digests) {
        let op = Op::Block { span: MAX_PERIOD };
        let record = record_of_use(digests, op);
        self.shared.fallback.join_service(record.id.digest[0]);
        self.transport().keep_record(record);
    }

    pub(crate) async fn has_record_of_use(&self, digests: &Digests) -> Result<bool, Error> {
        let steps = [record_of_use(digests, Op::Peek { cost: 1 })];
        match self.transport().run(&steps, None).await {
            Ok(reply) => Ok(reply.verdicts[0].used > 0),
            Err(failure) => Err(Error::store(failure.error)),
        }
    }
}

/// The record is kept as a block on a key that no caller has. This is part of the stored format.
fn record_of_use(digests: &Digests, op: Op) -> Step {
    let digest = [digests.salt(&["in use"]).digest(&[])[0], 2];
    Step::new(Id { digest, group: 0 }, Limit::Block, op)
}

/// Sets up a [`RedisStore`].
#[derive(Clone, Debug)]
#[must_use]
pub struct RedisStoreBuilder {
    settings: Settings,
    other_regions: Vec<Settings>,
    instances: Option<u64>,
}

impl RedisStoreBuilder {
    /// Sets how long a request waits for Redis, queueing included, before its policy's
    /// [`OnStoreError`](crate::OnStoreError) decides. The default is 100 ms.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.settings.timeout = timeout;
        self
    }

    /// Sets how many instances share the limits while Redis is down. By default the instances that
    /// have traffic count themselves.
    pub fn instances(mut self, instances: u64) -> Self {
        self.instances = Some(instances);
        self
    }

    /// Accepts a Redis that evicts keys when it is full, although whoever fills it can then lift
    /// locks and refill quotas.
    ///
    /// Without this, a policy that holds locks, or counts over more than a day, does not build on
    /// such a server. Prefer `maxmemory-policy noeviction`.
    pub fn allow_eviction(mut self) -> Self {
        self.settings.allows_eviction = true;
        self
    }

    /// Sets what every key's name starts with. The default is `weir`.
    pub fn prefix(mut self, prefix: &str) -> Self {
        prefix.clone_into(&mut self.settings.prefix);
        self
    }

    /// Takes the password from `provider`, in place of the URL's. Use it for tokens that expire.
    ///
    /// The provider is called for each new connection, and again
    /// [before its credentials expire](RedisCredentials::valid_for). Open connections then log in
    /// again while requests go on. If it fails, panics or takes over 10 s, the last credentials
    /// stay in use and it is called again. Its error is logged, so keep secrets out of that.
    ///
    /// ```no_run
    /// use std::time::Duration;
    /// use tower_weir::{RedisCredentials, RedisStore};
    ///
    /// # async fn new_token() -> std::io::Result<String> { Ok(String::new()) }
    /// # async fn example() -> Result<(), tower_weir::Error> {
    /// let store = RedisStore::builder("rediss://weir@cache.example.com")
    ///     .credentials(|| async {
    ///         let token = new_token().await?;
    ///         Ok(RedisCredentials::new(token).valid_for(Duration::from_secs(15 * 60)))
    ///     })
    ///     .connect()
    ///     .await?;
    /// # Ok(())
    /// # }
    /// ```
    pub fn credentials<F, Fut>(mut self, provider: F) -> Self
    where
        F: Fn() -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<RedisCredentials, Box<dyn std::error::Error + Send + Sync>>>,
        Fut: Send + 'static,
    {
        self.settings.credentials = Some(CredentialProvider::new(move || {
            let fetch = provider();
            async { fetch.await.map_err(|error| error.to_string()) }
        }));
        self
    }

    /// Takes the password from a file, in place of the URL's and of any
    /// [provider](Self::credentials) set before. A line break at its end is dropped.
    ///
    /// The file is read for each new connection and twice a second, and open connections log in
    /// again when it changes.
    pub fn password_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.settings.credentials = Some(CredentialProvider::password_file(path.into()));
        self
    }

    /// Trusts the certificate authorities in this PEM, in place of the system's. It may also hold
    /// the server's own certificate, which is then trusted whatever its names and dates.
    ///
    /// Like every TLS setting, it needs the `tls` feature and a `rediss` URL.
    pub fn tls_ca(mut self, pem: impl Into<Vec<u8>>) -> Self {
        self.settings.tls.ca_pem = Some(pem.into());
        self
    }

    /// Presents this client certificate chain and private key, both PEM.
    pub fn tls_identity(mut self, chain: impl Into<Vec<u8>>, key: impl Into<Vec<u8>>) -> Self {
        self.settings.tls.identity_pem = Some((chain.into(), key.into()));
        self
    }

    /// Expects this name in every node's certificate, in place of the host's. Use it when you reach
    /// Redis through a tunnel, an alias or an IP address.
    pub fn tls_server_name(mut self, name: &str) -> Self {
        self.settings.tls.server_name = Some(name.to_owned());
        self
    }

    /// Trusts any certificate, so whoever can intercept the connection can read the password and
    /// lift any limit. It raises the warning `unverified-tls`.
    ///
    /// Prefer giving the server's own certificate to [`tls_ca`](Self::tls_ca).
    pub fn danger_skip_tls_verification(mut self) -> Self {
        self.settings.tls.skip_verification = true;
        self
    }

    /// Adds the Redis of each other region, up to 16 in all. Policies with
    /// [`across_regions`](crate::PolicyBuilder::across_regions) share their limits with them.
    ///
    /// A URL without a password uses this store's [credentials](Self::credentials), unless only
    /// this store uses TLS. A `rediss` URL uses this store's certificates. Neither a request nor
    /// [`connect`](Self::connect) waits for another region.
    pub fn other_regions(mut self, urls: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        let regions = urls.into_iter().map(|url| Settings::new(url.as_ref()));
        self.other_regions.extend(regions);
        self
    }

    /// Adds one [other region](Self::other_regions) that has credentials or TLS settings of its
    /// own. Its prefix is always this store's, and its timeout, instances and regions are not used.
    pub fn other_region(mut self, region: RedisStoreBuilder) -> Self {
        self.other_regions.push(region.settings);
        self
    }

    /// Takes the time from `clock` and not from Redis. This is for tests only: instances whose
    /// clocks differ would not agree on a limit.
    pub fn test_clock(mut self, clock: &ManualClock) -> Self {
        self.settings.test_clock = Some(clock.clone());
        self
    }

    /// Connects, and returns the store once every primary has run Weir's script.
    ///
    /// # Errors
    ///
    /// [`Error::Build`] if a setting cannot work, and [`Error::Store`] if Redis cannot be used.
    pub async fn connect(self) -> Result<RedisStore, Error> {
        let store = self.connect_lazily()?;
        store.ready().await.map_err(Error::Store)?;
        Ok(store)
    }

    /// Returns the store at once and connects in the background, so that the service can start
    /// while Redis is down.
    ///
    /// # Errors
    ///
    /// If a setting cannot work, or this is not called within a Tokio runtime.
    pub fn connect_lazily(self) -> Result<RedisStore, BuildError> {
        self.check()?;
        let (own, others) = (&self.settings, &self.other_regions);
        let store = SharedStore::new(Transport::new(own).map_err(rejected)?);
        let regions = (!others.is_empty()).then(|| own.open_regions(&store, others));
        let shared = Shared {
            regions: regions.transpose().map_err(rejected)?.map(Arc::new),
            fallback: Arc::new(Fallback::new(store, DEFAULT_KEYS, self.instances)),
            crosses_regions: false,
        };
        let mut all = others.iter().chain([own]);
        Ok(RedisStore {
            shared,
            skips_tls_verification: all.any(|it| it.tls.skip_verification),
        })
    }

    /// Checks all but the certificates, and connects to nothing.
    pub(crate) fn check(&self) -> Result<(), BuildError> {
        let problem = "0 is out of range: give the number of instances, at least 1";
        ensure(self.instances != Some(0), OutOfRange, "instances", problem)?;
        self.settings.check().map_err(rejected)?;
        Settings::check_regions(&self.other_regions).map_err(rejected)
    }
}

fn rejected(error: SettingError) -> BuildError {
    let kind = match error.setting {
        "timeout" => OutOfRange,
        "danger_skip_tls_verification" => Contradictory,
        _ => Malformed,
    };
    BuildError::new(kind, error.setting, error.problem)
}
