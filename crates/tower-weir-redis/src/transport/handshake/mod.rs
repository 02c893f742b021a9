//! Opens a connection to a node, and finds out what is behind it.
//!
//! After the login this takes one round trip as a rule. It needs no command but `EVAL`.

mod probe;

use std::sync::Arc;

use tokio::time::Instant;
use tower_weir_core::Clock;

use self::probe::{Finding, Probe};
use super::link::{Link, Loading, ScriptSender};
use super::routing::{Router, Sharing};
use super::upkeep;
use crate::connection::address::Address;
use crate::connection::client::{Connection, Value};
use crate::connection::error_reply;
use crate::connection::url::Kind;
use crate::error::{Cause, StoreError};
use crate::script::TAGS;

/// How many keys show whether a proxy keeps the keys of one tag together.
const KEYS_OF_ONE_TAG: usize = 32;

pub(super) enum Connected {
    Ready(Link),
    /// A plain URL has reached a Cluster, or an endpoint that keeps scripts to one slot.
    Cluster(Connection),
}

/// Connects and runs the script. A node that is `recovering` must also answer within the timeout,
/// or one that is merely slow would be let back in again and again.
pub(super) async fn connect(
    router: &Router,
    address: &Address,
    recovering: bool,
) -> Result<Connected, StoreError> {
    let (setup, node) = (&router.setup, Arc::<str>::from(address.to_string()));
    let may_be_sharded =
        matches!(setup.target.kind, Kind::Plain) && router.sharing() == Sharing::Any;
    let probe = if may_be_sharded {
        Probe::new(0..TAGS)
    } else {
        Probe::new(router.a_tag_of(address))
    };
    let greet = |connection: &Connection| {
        let mut pending = probe.send(connection, setup, &mut ScriptSender::new(Loading::Eval));
        if !connection.is_relayed && !setup.allows_eviction {
            pending.push(upkeep::ask_about_eviction(connection));
        }
        pending
    };
    let started = Instant::now();
    let (connection, mut replies) = setup.connector.open(address, &greet).await?;
    let info = replies.get(probe.calls().len());

    let mut link = Link {
        connection,
        address: address.clone(),
        script: ScriptSender::new(Loading::Eval),
        last_time: (Clock::system().now(), Instant::now()),
        time_to_open: started.elapsed(),
        tells_eviction: info.is_some_and(|info| upkeep::note_eviction(router, &node, info)),
    };
    link.script.needs_source = false;
    let rest = async {
        work_around_the_acl(router, &mut link, &probe, &mut replies).await?;
        match probe.read(address, &replies)? {
            Finding::Works { time, has_msetex } => {
                link.saw_time(&router.setup, time, Instant::now());
                link.script.has_msetex = has_msetex;
            }
            Finding::Redirects if may_be_sharded => return Ok(Connected::Cluster(link.connection)),
            Finding::Scatters if may_be_sharded => find_sharing(router, &mut link).await?,
            // The slot is moving, or the proxy's shard lacks the script. Requests are retried then.
            Finding::Redirects | Finding::Scatters => link.script.has_msetex = false,
        }
        if recovering {
            check_speed(router, &mut link, &probe).await?;
        }
        Ok(Connected::Ready(link))
    };
    setup.connector.within_limit(&node, rest).await
}

/// If `EVAL` or `EVALSHA` was forbidden, runs the probe again without it.
async fn work_around_the_acl(
    router: &Router,
    link: &mut Link,
    probe: &Probe,
    replies: &mut Vec<Value>,
) -> Result<(), StoreError> {
    let is_forbidden = |index: usize| {
        let reply = replies[..probe.calls().len()].get(index);
        matches!(reply, Some(Value::Error(text)) if error_reply::is_forbidden(text))
    };
    let loading = match (is_forbidden(0), is_forbidden(1)) {
        (true, _) => Loading::ScriptLoad,
        (false, true) => Loading::EvalOnly,
        (false, false) => return Ok(()),
    };
    link.script = ScriptSender::new(loading);
    let pending = probe.send(&link.connection, &router.setup, &mut link.script);
    let again = link.connection.wait_for_all(pending).await?;
    // If the script could not be loaded this way either, the first error says why.
    if !matches!(&again[0], Value::Error(text) if text.starts_with("NOSCRIPT")) {
        *replies = again;
    }
    if loading == Loading::EvalOnly && !replies.iter().any(|it| matches!(it, Value::Error(_))) {
        tracing::warn!("Redis forbids EVALSHA, so every call sends the whole script: allow it");
    }
    Ok(())
}

/// Finds out whether a proxy that spreads keys over several servers keeps each tag on one.
async fn find_sharing(router: &Router, link: &mut Link) -> Result<(), StoreError> {
    let probe = Probe::new([0; KEYS_OF_ONE_TAG]);
    let mut replies = Vec::new();
    link.script.needs_source = true;
    // The proxy may have several connections to a server, so the reads wait for the write.
    for calls in [&probe.calls()[..1], &probe.calls()[1..]] {
        let send = |call| {
            link.script
                .send(&link.connection, &router.setup, call, None)
        };
        let pending = calls.iter().map(send).collect();
        replies.extend(link.connection.wait_for_all(pending).await?);
    }
    if let Finding::Works { time, has_msetex } = probe.read(&link.address, &replies)? {
        link.saw_time(&router.setup, time, Instant::now());
        link.script.has_msetex = has_msetex;
        router.set_sharing(Sharing::Tag);
    } else {
        router.health.ignores_hash_tags();
        link.script.has_msetex = false;
        router.set_sharing(Sharing::Key);
    }
    Ok(())
}

/// Fails unless one of three small calls is answered within the timeout.
async fn check_speed(router: &Router, link: &mut Link, probe: &Probe) -> Result<(), StoreError> {
    let (setup, call) = (&router.setup, &probe.calls()[probe.calls().len() - 1]);
    let mut round_trip = setup.timeout();
    for _ in 0..3 {
        let sent = Instant::now();
        let pending = link.script.send(&link.connection, setup, call, None);
        link.connection.wait_for(pending).await?;
        round_trip = sent.elapsed();
        if round_trip <= setup.timeout() {
            return Ok(());
        }
    }
    let error = StoreError::new(Cause::Timeout, link.address.to_string());
    Err(error.with(setup.describe_slow_reply(round_trip)))
}
