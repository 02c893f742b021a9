//! What a request holds of its quotas until its response has ended: in-flight [slots], and costs that
//! are known only afterwards.
//!
//! | Stage | Metering |
//! | --- | --- |
//! | reserve | A metered rule charges its cost as any rate does, and [charges] records what it took |
//! | serve | The handler reports real amounts to the request's [`Meters`] |
//! | finish | The [bill] refunds or charges the difference, when the response's body ends. A later report is charged as it comes |
//!
//! The store keeps nothing for a metered request that is running. So if a process dies, its
//! reservations stand.

mod bill;
mod charges;
mod header;
mod meters;
mod slots;

pub(crate) use self::bill::Metering;
pub use self::meters::Meters;
pub(crate) use self::slots::InFlightCaps;
