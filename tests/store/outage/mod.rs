//! No count is lost while Redis is away, and none is made twice when it returns.

mod rig;

mod instances;
mod known;
mod ledger;
mod overrides;
mod slots;
mod write_back;
