//! What the Redis store does by itself, with its caches and leases, against real servers.

mod blocks;
mod leases;
mod load;
mod refusals;
mod rig;
mod slots;
