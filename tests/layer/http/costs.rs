//! Requests that count for more, or less, than one.

use axum::Router;
use http::request::Parts;
use tower_weir::{Rate, Rule, key};

use crate::http::call::{get, quota, retry_after};
use crate::http::rig::{Rig, per_ip};

on_each_store!(
    a_fixed_cost_is_charged_under_its_own_rule,
    a_cheaper_request_fits_where_a_dear_one_did_not,
    a_cost_of_zero_is_free,
    a_cost_that_can_never_fit_has_no_retry_after,
);

/// Ten a minute, where `/7` costs 7.
fn priced(rig: &Rig) -> Router {
    let price = |request: &Parts| request.uri.path()[1..].parse().unwrap();
    rig.app([per_ip(10).cost_with(price)])
}

async fn a_fixed_cost_is_charged_under_its_own_rule(rig: &Rig) {
    let everyone = Rule::new("everyone", key::global(), Rate::per_minute(3));
    let app = rig.app([per_ip(10).cost(4), everyone]);
    assert_eq!(get("/").statuses(&app).await, [200, 200, 429]);
    assert_eq!(get("/").peer("192.0.2.1").statuses(&app).await, [200, 429]);
}

async fn a_cheaper_request_fits_where_a_dear_one_did_not(rig: &Rig) {
    let app = priced(rig);
    assert_eq!(quota(&get("/7").send(&app).await), [10, 3, 42]);
    let refused = get("/5").send(&app).await;
    assert_eq!(refused.status, 429);
    assert_eq!(quota(&refused), [10, 3, 12]);
    assert_eq!(get("/3").statuses(&app).await, [200, 429]);
}

async fn a_cost_of_zero_is_free(rig: &Rig) {
    let app = priced(rig);
    assert_eq!(quota(&get("/0").send(&app).await), [10, 10, 0]);
    assert_eq!(get("/10").statuses(&app).await, [200, 429]);
    assert_eq!(get("/0").status(&app).await, 200);
}

async fn a_cost_that_can_never_fit_has_no_retry_after(rig: &Rig) {
    let app = priced(rig);
    for cost in [11, 1 << 32, 1 << 53, u64::MAX] {
        let reply = get(&format!("/{cost}")).send(&app).await;
        assert_eq!((reply.status.as_u16(), retry_after(&reply)), (429, None));
        let body = r#"{"error":"rate_limit_exceeded","message":"Too many requests."}"#;
        assert_eq!(reply.text(), body);
    }
    assert_eq!(get("/10").status(&app).await, 200);
}
