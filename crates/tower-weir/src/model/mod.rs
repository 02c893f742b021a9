//! Plain values that every other module uses. Nothing here knows of policies or stores.

pub(crate) mod callback;
pub(crate) mod decision;
pub(crate) mod display;
pub(crate) mod embedded_ipv4;
pub(crate) mod error;
pub(crate) mod identity;
pub(crate) mod networks;
pub(crate) mod outcome;
pub(crate) mod problem;
pub(crate) mod reason;
pub(crate) mod route_template;
pub(crate) mod status;
pub(crate) mod tier;
pub(crate) mod user;
pub(crate) mod warning;
