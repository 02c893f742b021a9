//! Certificates as they are found: self-signed, with no name, or for another name.

use tower_weir_redis::{Cause, Settings, Tls};
use weir_tests::redis::{Flavour, Redis, ServerCertificate};

use crate::faults::support::*;

async fn works(redis: &Redis, tls: Tls) -> Result<(), String> {
    let settings = settings(redis.url(), GENEROUS);
    let store = open(Settings { tls, ..settings }).unwrap();
    store.remote().ready().await.map_err(|error| {
        assert_eq!(error.cause(), Cause::Tls, "{error}");
        error.to_string()
    })?;
    assert!(admits(&store, &[charge(id(0, 1), 100)]).await);
    Ok(())
}

fn trusting(pem: Vec<u8>) -> Tls {
    Tls {
        ca_pem: Some(pem),
        ..Tls::default()
    }
}

#[tokio::test]
async fn the_servers_own_certificate_is_trusted_and_no_other() {
    use ServerCertificate::*;
    for kind in [Usual, SelfSigned, CommonNameOnly, OtherName] {
        for protocol in ["TLSv1.2", "TLSv1.3"] {
            let server = (Redis::builder().tls().server_certificate(kind))
                .config(format!("tls-protocols {protocol}"));
            let (redis, lookalike) = (server.start(), server.start());
            let own = redis.certificates().server_cert_pem();
            let pinned = works(&redis, trusting(own.clone())).await;
            assert_eq!(pinned, Ok(()), "{kind:?} on {protocol}");
            works(&lookalike, trusting(own)).await.unwrap_err();

            let unknown = works(&redis, Tls::default()).await.unwrap_err();
            assert!(unknown.contains("`ca_file`"), "{unknown}");
            let skipping = Tls {
                skip_verification: true,
                ..Tls::default()
            };
            assert_eq!(works(&redis, skipping).await, Ok(()), "{kind:?}");
        }
    }
}

#[tokio::test]
async fn the_expected_name_can_be_set() {
    for flavour in Flavour::all() {
        let server = Redis::builder().flavour(flavour).tls();
        let redis = server
            .server_certificate(ServerCertificate::OtherName)
            .start();
        let expecting = |name: Option<&str>| Tls {
            server_name: name.map(str::to_owned),
            ..trusting(redis.certificates().ca_pem())
        };
        assert_eq!(
            works(&redis, expecting(Some("cache.example"))).await,
            Ok(())
        );
        for name in [None, Some("other.example")] {
            let error = works(&redis, expecting(name)).await.unwrap_err();
            assert!(error.contains("`tls_server_name`"), "{error}");
        }

        let tls = expecting(Some("cache.example:6380"));
        let refused = open(Settings {
            tls,
            ..Settings::new(redis.url())
        });
        assert_eq!(refused.unwrap_err().setting, "tls_server_name");
    }
}

#[tokio::test]
async fn the_wrong_scheme_for_a_port_is_explained_and_no_advice_drops_tls() {
    let (plain, secure) = (Redis::start(), Redis::builder().tls().start());
    let url = format!("redis://:password@{}", secure.addr());
    let error = connect_error(settings(url, GENEROUS)).await.to_string();
    assert!(error.contains("start the URL with rediss"), "{error}");

    let error = connect_error(Settings {
        url: format!("rediss://{}", plain.addr()),
        timeout: SHORT,
        ..tls(&secure, false)
    });
    let error = error.await.to_string();
    assert!(
        error.contains("TLS") && !error.contains("redis:"),
        "{error}"
    );
}
