//! Guarding a login.
//!
//! A [`LoginGuard`] holds a policy's [settings](LoginSettings), and starts an [attempt] for each request:
//!
//! | Stage | The attempt |
//! | --- | --- |
//! | identify | Works out its [scope], and whether it comes from a [known device](device_claim) |
//! | reserve | Adds its [steps] to the plan, and waits if running attempts are in the way |
//! | verify | Has its [challenge] checked, or meets a surge's [tightening]. If it fails, it [refunds](refund) the account |
//! | finish | Reads its [ending], settles its [reservations], and may earn a [cookie] |
//!
//! The [surge] rule, [repeated passwords](repeats), [revoked devices](revocation) and
//! [unlocked spellings](unlocks) add steps to the same two calls to the store.

mod attempt;
mod attempt_events;
mod carrier;
mod challenge;
mod circumstances;
mod cookie;
mod credentials;
mod device_claim;
mod devices;
mod ending;
mod guard;
mod refund;
mod repeats;
mod reservations;
mod revocation;
mod scope;
mod settings;
mod steps;
mod surge;
mod tightening;
mod unlocks;

#[cfg(feature = "altcha")]
pub use self::challenge::Altcha;
#[cfg(feature = "captcha")]
pub use self::challenge::Captcha;
pub use self::challenge::{ChallengeAnswer, Verifier};
pub(crate) use self::cookie::DeviceKeys;
pub(crate) use self::device_claim::DeviceClaim;
pub use self::devices::KnownDevices;
pub(crate) use self::guard::LoginGuard;
pub(crate) use self::revocation::generation;
pub(crate) use self::settings::LoginSettings;
pub(crate) use self::surge::SurgeWatch;
pub(crate) use self::unlocks::{Unlocks, is_unlocked};
