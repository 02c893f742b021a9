//! The overload rule: its controller in a seeded simulation, and the rule in the real layer.

#[path = "../../../crates/tower-weir/src/overload/control/mod.rs"]
#[allow(dead_code, reason = "the layer uses what the simulation does not")]
mod control;
mod known_failures;
mod layer;
mod rig;
mod scenes;
mod set_up;
mod simulation;
