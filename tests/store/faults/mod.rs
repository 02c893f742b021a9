//! The Redis store against real servers that fail, move and refuse.

mod load;
mod support;

mod breaker;
mod certificates;
mod cluster;
mod connecting;
mod credentials;
mod eviction;
mod failover;
mod full;
mod hosted;
mod idle;
mod queue;
mod record_of_use;
mod refusals;
mod resharding;
mod shutdown;
mod sizing;
mod timing;
