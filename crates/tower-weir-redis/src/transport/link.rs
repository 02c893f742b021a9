//! Sends calls of the script over one connection, in whichever way the server allows.

use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;
use tower_weir_core::{Micros, micros};

use super::setup::Setup;
use crate::connection::address::Address;
use crate::connection::client::{Connection, Pending};
use crate::script::{self, Call};

/// A connection to a node that has run the script.
pub(super) struct Link {
    pub(super) connection: Connection,
    pub(super) address: Address,
    pub(super) script: ScriptSender,
    /// The time in the node's last reply, and when that arrived. Each node has a time of its own.
    pub(super) last_time: (Micros, Instant),
    pub(super) time_to_open: Duration,
    /// Whether the server has said if it evicts keys, and so can be asked again.
    pub(super) tells_eviction: bool,
}

impl Link {
    /// Sends a call, which does nothing if it arrives after `deadline`.
    pub(super) fn send(&mut self, setup: &Setup, call: &Call, deadline: Instant) -> Pending {
        // This estimate runs behind by the time that a reply takes to come back, which suits a
        // deadline: a call that runs later than that could not be answered in time.
        let (time, seen) = self.last_time;
        let not_after = Some(time + micros(deadline - seen));
        self.script.send(&self.connection, setup, call, not_after)
    }

    /// Records that the node's clock showed `time` in a reply that arrived at `seen`.
    pub(super) fn saw_time(&mut self, setup: &Setup, time: Micros, seen: Instant) {
        self.last_time = (time, seen);
        setup.context.saw_store_time(time);
    }
}

/// How the script reaches the server.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Loading {
    /// `EVAL` when the server lacks it, and otherwise `EVALSHA`.
    Eval,
    /// `SCRIPT LOAD` when the server lacks it, because `EVAL` is forbidden.
    ScriptLoad,
    /// `EVAL` every time, because `EVALSHA` is forbidden.
    EvalOnly,
}

pub(super) struct ScriptSender {
    loading: Loading,
    /// Whether the next call must bring the script's source.
    pub(super) needs_source: bool,
    pub(super) has_msetex: bool,
}

impl ScriptSender {
    /// Assumes that the server lacks the script, and has `MSETEX`.
    pub(super) fn new(loading: Loading) -> Self {
        Self {
            loading,
            needs_source: true,
            has_msetex: true,
        }
    }

    pub(super) fn send(
        &mut self,
        connection: &Connection,
        setup: &Setup,
        call: &Call,
        not_after: Option<Micros>,
    ) -> Pending {
        let source = || Bytes::from(script::source());
        let needs_source = std::mem::take(&mut self.needs_source);
        let (command, script) = match (self.loading, needs_source) {
            (Loading::Eval, true) | (Loading::EvalOnly, _) => ("EVAL", source()),
            (Loading::Eval, false) | (Loading::ScriptLoad, _) => ("EVALSHA", script::sha1().into()),
        };
        if needs_source && self.loading == Loading::ScriptLoad {
            // The call's reply will tell whether this worked.
            drop(connection.send("SCRIPT", vec!["LOAD".into(), source()]));
        }

        let test_now = setup.test_now();
        let not_after = not_after.filter(|_| test_now.is_none());
        let (keys, mut values) = call.encode(&setup.layout, test_now, not_after);
        if self.has_msetex {
            Call::allow_msetex(&mut values);
        }
        let mut arguments = Vec::with_capacity(2 + keys.len() + values.len());
        arguments.extend([script, keys.len().to_string().into()]);
        arguments.extend(keys.into_iter().chain(values));
        connection.send(command, arguments)
    }
}
