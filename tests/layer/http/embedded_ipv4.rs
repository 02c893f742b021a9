//! A client that arrives through NAT64, Teredo or 6to4 is the IPv4 address inside.

use crate::http::call::get;
use crate::http::rig::{Rig, app, per_ip};

on_each_store!(each_form_shares_the_counter_of_its_ipv4_address);

/// 203.0.113.7 as a translated and a compatible address, through NAT64, local-use NAT64 and Teredo,
/// and from two subnets of its 6to4 site.
const FORMS: [&str; 7] = [
    "::ffff:0:203.0.113.7",
    "::203.0.113.7",
    "64:ff9b::203.0.113.7",
    "64:ff9b:1::203.0.113.7",
    "2001:0:c000:201:0:63bf:34ff:8ef8",
    "2002:cb00:7107:100::1",
    "2002:cb00:7107:200::1",
];

async fn each_form_shares_the_counter_of_its_ipv4_address(rig: &Rig) {
    let app = rig.app([per_ip(1)]);
    assert_eq!(get("/").peer("203.0.113.7").status(&app).await, 200);
    for peer in FORMS {
        assert_eq!(get("/").peer(peer).status(&app).await, 429, "{peer}");
    }
    for other in [
        "64:ff9b::198.51.100.9",
        "2001:0:c000:201:0:63bf:34ff:8ef7",
        // These only look alike. Any host can choose an ISATAP identifier, as in the second.
        "2001:db8::203.0.113.7",
        "2001:db8:1::5efe:203.0.113.7",
        "2001:1::203.0.113.7",
        "64:ff9b:0:1::203.0.113.7",
        "64:ff9b:1:cb00:71:700::",
        "::1",
    ] {
        assert_eq!(get("/").peer(other).status(&app).await, 200, "{other}");
    }
}

#[tokio::test]
async fn no_form_gains_the_exemption_of_its_ipv4_address() {
    for peer in FORMS {
        let policy = Rig::memory().policy([per_ip(1)]);
        let app = app(policy.exempt_networks(["203.0.113.0/24"]));
        assert_eq!(get("/").peer(peer).statuses(&app).await, [200, 429]);
        let exempt = get("/").peer("203.0.113.7");
        assert_eq!(exempt.statuses(&app).await, [200, 200]);
    }
}
