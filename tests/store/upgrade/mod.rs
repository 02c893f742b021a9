//! What each release stored in Redis, and the cookies that it issued, open under today's code.
//!
//! `recordings/` holds what the releases really stored, and must never be edited. `recorder/` says
//! what each was asked to do, and `./record` makes the recording of a new release.

mod limits;
mod logins;
mod names;
mod upgraded;
