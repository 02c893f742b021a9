//! What waiting keeps in Redis, byte for byte. Instances of different versions share it, so a later
//! version may add to this file but never change it.

use tower::{Layer, ServiceExt, service_fn};
use tower_weir::{Caller, ClientRateLimitLayer, Rate, Rule, key};

use crate::waiting::rig::{Rig, at_once, calls, ms, round_trip};

#[tokio::test]
async fn pacing_by_a_log_and_by_a_bucket() {
    let rig = Rig::redis().await;
    let large = Rule::new("large", key::global(), Rate::per_hour(20_000));
    let policy = rig.policy([calls(10, 600_000), large]);
    at_once(&policy, &Caller::new().cost(2)).await.unwrap();
    assert_eq!(
        stored(&rig),
        [
            "weir:1:{O1}:Go_ji2BnTWxE3_KP9Q 18934560000000002",
            r"weir:1:{O1}:Ovxq2IIO8cOeCPiqCI L\x06\xba\x16\x94G \x00\x06\xba\x16\x94G \x00",
            "weir:1:{O1}:duLDThqzTSyx19hGlW 18934560000000002",
            "weir:1:{O1}:vfBsmbM7kIk1cEqRN1 18934560000000002"
        ]
    );
}

#[tokio::test]
async fn pauses_by_keys_and_by_host() {
    let rig = Rig::redis().await;
    let policy = rig.policy([Rule::in_flight("slots", key::global(), 1)]);
    let refuses = service_fn(async |_: http::Request<()>| {
        let response = http::Response::builder().status(429);
        response.header("retry-after", "120").body(())
    });
    let layer = ClientRateLimitLayer::new(policy.clone(), ms(0));
    let request = http::Request::get("https://API.example/items").body(());
    let client = layer.layer(refuses);
    drop(client.oneshot(request.unwrap()).await.unwrap());
    policy.pause(&Caller::new(), ms(90_000)).await.unwrap();
    round_trip(&policy).await;
    assert_eq!(
        stored(&rig),
        [
            "weir:1:{O1}:UQ4BtENE5ulj_MeSwv 189345600000000090000",
            "weir:1:{O1}:Vt_WAZO21gS_5frEHA 1893456000000000120000"
        ]
    );
}

/// Returns each key with its value, but for the block list, which format 1 has already.
fn stored(rig: &Rig) -> Vec<String> {
    let mut keys = rig.server().keys();
    keys.retain(|key| !key.ends_with(b"AAAAAAAAAAAAAAAAAA"));
    let entry = |key: &Vec<u8>| {
        let value = rig.server().command(&[b"GET".as_slice(), key]);
        format!("{} {}", key.escape_ascii(), value.bytes().escape_ascii())
    };
    keys.iter().map(entry).collect()
}
