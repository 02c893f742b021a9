//! The layer and its policies as a user meets them: through the public API alone, in memory and on
//! real Redis.

use weir_tests::call;

mod rig;

mod addresses;
mod body_keys;
mod body_probe;
mod body_types;
mod build_errors;
mod cluster;
mod costs;
mod draft_rates;
mod early_refusal;
mod embedded_ipv4;
mod exemptions;
mod fields;
mod file_values;
mod from_limiter;
mod grpc;
mod hook_errors;
mod host_key;
mod hostile;
mod identify;
mod impossible_operations;
mod keys;
mod leaky_bucket;
mod longest_wait;
mod memory;
mod missing_keys;
mod nested_routers;
mod outages;
mod plans;
mod policies;
mod presets;
mod problem_types;
mod rates;
mod refusals;
mod routers;
mod secrets;
mod servers;
mod service;
mod shortcut;
mod stalled_writer;
mod tiers;
mod time_zones;
mod undeclared_proxies;
mod wire;
mod without_http;
