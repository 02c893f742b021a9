//! Local servers that are set up to behave as hosted ones do, reached by a plain URL.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use tokio::net::{TcpSocket, TcpStream};
use tower_weir_core::Step;
use tower_weir_redis::script::{TAGS, slot_of};
use tower_weir_redis::{Cause, Settings};
use weir_tests::redis::{Cluster, Flavour, Proxy, Redis, Twemproxy};
use weir_tests::wait_until_async;

use crate::faults::load::Load;
use crate::faults::support::*;

/// Checks that two instances share exact limits, whichever keys they put in one request.
async fn assert_shared(settings: Settings) {
    let stores = [(); 2].map(|()| open(settings.clone()).unwrap());
    let number = fastrand::u64(..);
    let steps: Vec<Step> = (0..TAGS).map(|tag| charge(id(tag, number), 3)).collect();
    // These come before the store knows what it has reached.
    assert!(admits(&stores[0], &steps).await);
    let reversed: Vec<Step> = steps.iter().rev().cloned().collect();
    assert!(admits(&stores[1], &reversed).await);
    for step in &steps {
        let neighbour = charge(id(step.id.group as usize, !number), 3);
        assert!(admits(&stores[0], &[neighbour, step.clone()]).await);
        assert!(!admits(&stores[1], std::slice::from_ref(step)).await);
    }
    stores[0].remote().ready().await.unwrap();
}

fn forbid(server: &Redis, commands: &[&str]) {
    server.command(&[&["ACL", "SETUSER", "default"], commands].concat());
}

#[tokio::test]
async fn a_plain_url_of_a_cluster_node_finds_the_cluster() {
    let cluster = Cluster::start_with(Redis::builder().password("p"), 1);
    for node in [cluster.primary(1), &cluster.nodes()[3]] {
        assert_shared(settings(node.url(), GENEROUS)).await;
    }
    let store = connect(cluster.primary(0).url(), GENEROUS).await;
    let load = Load::start(&store, GENEROUS).await;
    cluster.failover(0);
    load.finish().await;
}

#[tokio::test]
async fn a_plain_tls_url_of_a_cluster_node_stays_on_tls() {
    let issuer = Redis::builder().tls().start();
    let cluster = Cluster::start_with(Redis::builder().tls_of(&issuer), 0);
    let url = cluster.primary(0).url();
    assert_shared(Settings {
        url,
        ..tls(&issuer, true)
    })
    .await;
}

#[tokio::test]
async fn an_endpoint_that_keeps_scripts_to_one_slot_and_hides_its_layout() {
    for flavour in Flavour::all() {
        let shard = Redis::builder().flavour(flavour).one_shard().start();
        forbid(&shard, &["-cluster", "-script", "-client", "-info"]);
        assert_shared(settings(shard.url(), GENEROUS)).await;

        let proxy = Proxy::start(&shard);
        let store = connect(proxy.url(), GENEROUS).await;
        assert_eq!(Load::start(&store, GENEROUS).await.finish().await, 0);
        wait_until_async("one connection is left", async || {
            proxy.open_connections() == 1
        })
        .await;
    }
}

#[tokio::test]
async fn a_cluster_that_forbids_the_cluster_command_is_mapped_from_its_redirects() {
    let cluster = Cluster::start();
    (cluster.nodes().iter()).for_each(|node| forbid(node, &["-cluster"]));
    assert_shared(settings(cluster.url(), GENEROUS)).await;

    let store = connect(cluster.primary(0).url(), GENEROUS).await;
    let load = Load::start(&store, GENEROUS).await;
    cluster.move_slot(slot_of(0), 2);
    load.flows().await;
    assert_eq!((load.failed(), load.finish().await), (0, 0));
}

#[tokio::test]
async fn a_cluster_whose_nodes_announce_no_host_works() {
    // The first gives `?` in place of each host, and the second a null.
    for endpoint in ["hostname", "unknown-endpoint"] {
        let cluster = Cluster::start();
        for node in cluster.nodes() {
            node.command(&["CONFIG", "SET", "cluster-preferred-endpoint-type", endpoint]);
        }
        assert_shared(settings(cluster.url(), GENEROUS)).await;

        let store = connect(cluster.primary(0).url(), GENEROUS).await;
        let load = Load::start(&store, GENEROUS).await;
        cluster.move_slot(slot_of(0), 2);
        load.flows().await;
        assert_eq!((load.failed(), load.finish().await), (0, 0), "{endpoint}");
    }
}

#[tokio::test]
async fn any_one_way_to_run_a_script_is_enough() {
    for flavour in Flavour::all() {
        for forbidden in [
            &["-script", "-cluster", "-client", "-info"][..],
            &["-script", "-evalsha"],
            &["-eval"],
        ] {
            let redis = Redis::builder().flavour(flavour).start();
            forbid(&redis, forbidden);
            assert_shared(settings(redis.url(), GENEROUS)).await;

            let store = connect(redis.url(), GENEROUS).await;
            let load = Load::start(&store, GENEROUS).await;
            redis.command(&["SCRIPT", "FLUSH"]);
            load.flows().await;
            assert_eq!(
                (load.failed(), load.finish().await),
                (0, 0),
                "{forbidden:?}"
            );
        }
    }
}

#[tokio::test]
async fn commands_that_were_renamed_away_are_not_missed() {
    let mut server = Redis::builder();
    for command in ["SCRIPT", "CLIENT", "CLUSTER", "INFO"] {
        server = server.config(format!("rename-command {command} \"\""));
    }
    let redis = server.start();
    assert_shared(settings(redis.url(), GENEROUS)).await;
}

#[tokio::test]
async fn twemproxy_works_with_one_server_or_several() {
    for (count, hash_tags) in [(1, false), (3, true), (3, false)] {
        let start = |_| Redis::builder().password("hunter2").start();
        let servers: Vec<_> = (0..count).map(start).collect();
        let pool = ["redis_auth: hunter2", "hash_tag: \"{}\""];
        let proxy = Twemproxy::start(&servers, &pool[..1 + usize::from(hash_tags)]);
        assert_shared(settings(proxy.url(), GENEROUS)).await;
        assert!(servers.iter().all(|server| !server.keys().is_empty()));
        let warning = (count > 1 && !hash_tags).then_some("redis-hash-tags");
        let (limiter, _) = limiter_on(&proxy.url()).await;
        assert_eq!(warning_names(&limiter), warning.as_slice());

        let store = connect(proxy.url(), GENEROUS).await;
        let load = Load::start(&store, GENEROUS).await;
        for server in &servers {
            server.command(&["SCRIPT", "FLUSH"]);
        }
        load.flows().await;
        assert_eq!((load.failed(), load.finish().await), (0, 0));

        let wrong = settings(proxy.url().replace("hunter2", "other"), GENEROUS);
        assert_eq!(connect_error(wrong).await.cause(), Cause::WrongPassword);
    }
}

#[tokio::test]
async fn a_database_on_a_cluster_works_or_is_explained() {
    for flavour in Flavour::all() {
        let server = Redis::builder().flavour(flavour);
        let has_databases = server.start().info("valkey_version").is_some();
        let lines = if has_databases {
            "cluster-databases 4"
        } else {
            ""
        };
        let shard = server.config(lines).one_shard().start();
        for scheme in ["redis", "redis-cluster"] {
            let settings = settings(format!("{scheme}://{}/3", shard.addr()), GENEROUS);
            if has_databases {
                assert_shared(settings).await;
                assert!(shard.info("db3").is_some() && shard.keys().is_empty());
            } else {
                let error = connect_error(settings).await.to_string();
                assert!(error.contains("remove the database"), "{error}");
            }
        }
    }
}

#[tokio::test]
async fn the_next_address_is_tried_when_one_drops_packets_or_is_silent() {
    // A listener whose queue is full drops further connection requests.
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind((Ipv4Addr::LOCALHOST, 0).into()).unwrap();
    let full = socket.listen(1).unwrap();
    let dropping: SocketAddr = full.local_addr().unwrap();
    let mut queued = Vec::new();
    while let Ok(stream) = tokio::time::timeout(SHORT, TcpStream::connect(dropping)).await {
        queued.push(stream.unwrap());
    }
    let (silent, dead, redis) = (Redis::start(), Redis::start(), Redis::start());
    silent.freeze();
    dead.kill();

    let store = open(Settings {
        test_addresses: vec![dropping, silent.addr(), dead.addr(), redis.addr()],
        ..settings("redis://localhost", SHORT)
    });
    store.unwrap().remote().ready().await.unwrap();
    assert!(redis.script_calls() > 0);
}

#[tokio::test]
async fn connecting_across_an_ocean_takes_four_round_trips() {
    let redis = Redis::builder().password("p").start();
    let proxy = Proxy::start(&redis);
    proxy.delay_replies(Duration::from_millis(260));
    let store = connect(format!("{}/3", proxy.url()), Duration::from_secs(2)).await;
    // Three are fred's: the login, `CLIENT ID` and `INFO`.
    assert_eq!((proxy.connections(), proxy.round_trips()), (1, 4));
    assert!(admits(&store, &[charge(id(0, 1), 5)]).await);
}

#[tokio::test]
async fn msetex_is_used_where_the_server_has_it_and_allows_it() {
    for flavour in Flavour::all() {
        let redis = Redis::builder().flavour(flavour).start();
        let has_msetex = redis.try_command(&["ACL", "SETUSER", "other", "+msetex"]);
        let has_msetex = !matches!(has_msetex, weir_tests::redis::Reply::Error(_));
        let store = connect(redis.url(), GENEROUS).await;
        let steps = [1, 2, 3].map(|number| charge(id(0, number), 5));
        redis.command(&["CONFIG", "RESETSTAT"]);
        assert!(admits(&store, &steps).await);
        let writes = ["msetex", "set"].map(|command| redis.calls(command));
        assert_eq!(
            writes,
            if has_msetex { [1, 0] } else { [0, 3] },
            "{flavour:?}"
        );

        if has_msetex {
            forbid(&redis, &["-msetex"]);
        }
        assert!(admits(&store, &steps).await);
        assert_eq!(used(&store, &steps[0]).await, 2);
        redis.assert_every_key_expires();
    }
}
