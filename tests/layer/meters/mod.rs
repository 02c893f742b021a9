//! Quotas for paid APIs: meters, debts, refunds, soft limits and calendars.

mod calendars;
mod debts;
mod grpc;
mod large_amounts;
mod late_reports;
mod ledger;
mod lost_counts;
mod outages;
mod overrides;
mod refunds;
mod reports;
mod reservations;
mod rig;
mod stored;
mod tiers;
mod warnings;
mod without_http;
