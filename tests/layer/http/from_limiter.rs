//! Policies that are started from their limiter count in its store.

use tower_weir::{Caller, Policy, presets};

use crate::http::call::CLIENT;
use crate::http::rig::{Rig, per_ip};

on_each_store![each_way_shares_the_counters_of_the_limiter];

async fn each_way_shares_the_counters_of_the_limiter(rig: &Rig) {
    let plain = || Policy::builder("api").rule(per_ip(3));
    let set = rig.limiter.policies().everywhere(plain()).build().unwrap();
    let client = Caller::new().ip(CLIENT);
    for policy in [
        rig.limiter.policy("api").rule(per_ip(3)).build().unwrap(),
        rig.limiter.preset(plain()).build().unwrap(),
        set.get("api").unwrap(),
    ] {
        policy.check(&client).await.unwrap();
    }
    let fourth = plain().limiter(&rig.limiter).build().unwrap();
    assert!(fourth.check(&client).await.is_err());

    let preset = rig.limiter.preset(presets::contact_form()).build().unwrap();
    assert_eq!(preset.name(), "contact-form");
}
