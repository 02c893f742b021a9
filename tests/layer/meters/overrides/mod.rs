//! Overrides and grants.

mod bad_input;
mod grants;
mod limits;
mod rig;
mod sharing;
mod stored;
