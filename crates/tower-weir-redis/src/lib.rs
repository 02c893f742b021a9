//! Internals of [`tower-weir`](https://docs.rs/tower-weir): the Redis store.
//!
//! **Depend on `tower-weir`, not on this crate.** Anything here may change in any release.
//!
//! [`Transport`] is the remote store under the core's [`SharedStore`]. It queues a request for a
//! node, `script` packs it into a call with others, and `connection` carries that call.

mod connection;
mod credentials;
mod error;
mod regions;
mod settings;
mod status;
mod transport;

use std::sync::Arc;

pub use credentials::{CredentialProvider, RedisCredentials};
pub use error::{Cause, Failure, SettingError, StoreError};
pub use settings::{Settings, Tls};
pub use status::{Health, Notice};
pub use tower_weir_core::shared::Mismatch;
use tower_weir_core::shared::{self, SharedStore};
pub use transport::Transport;

#[doc(hidden)]
pub mod script;

/// Redis, with this instance's caches and leases.
pub type RedisStore = Arc<SharedStore<Transport>>;

/// How another region's Redis stands.
pub type RegionStatus = shared::RegionStatus<StoreError>;
