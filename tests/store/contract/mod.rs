//! The store contract: one suite of scenarios run on every store, and the script held to its Rust
//! twin and to its stored format.

mod block_list;
mod exact;
mod format_1;
mod format_1_names;
mod format_1_scopes;
mod format_1_spans;
mod journal;
mod lua_5_4;
mod random;
mod records;
mod scenarios;
mod script;
mod server;
mod store;
mod timeline;
mod twins;
mod words;

use weir_tests::redis::{Cluster, Flavour, Redis, Sentinel};

use crate::contract::store::Deployment;

macro_rules! contract {
    ($($name:ident: $deployment:expr,)*) => {$(
        #[test]
        fn $name() {
            scenarios::run_all(&$deployment);
        }
    )*};
}

#[test]
fn on_each_server() {
    for flavour in Flavour::all() {
        println!("{flavour:?}");
        scenarios::run_all(&Deployment::Single(
            Redis::builder().flavour(flavour).start(),
        ));
    }
}

contract! {
    in_memory: Deployment::Memory,
    over_tls: Deployment::Tls(Redis::builder().tls().start()),
    through_sentinel: Deployment::Sentinel(Box::new(Sentinel::start())),
    on_cluster: Deployment::Cluster(Cluster::start()),
}
