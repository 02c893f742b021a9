//! Limits that are shared across regions, on real servers behind proxies that delay and fail.

mod faults;
mod logins;
mod overrides;
mod quotas;
mod rig;
mod setup;
mod stuffing;
