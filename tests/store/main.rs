//! The stores: their contract, their stored format, and real servers that fail.

mod contract;
mod faults;
mod local;
mod outage;
mod regions;
mod upgrade;
