//! Policies and their layers, through the public API.

#[macro_use(on_each_store)]
extern crate weir_tests;

mod http;
mod meters;
mod overload;
mod waiting;
