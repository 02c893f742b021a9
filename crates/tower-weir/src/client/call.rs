//! One call that waits for quota.

use std::collections::HashMap;
use std::mem;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::time::Instant;
use tower_weir_core::{Step, Verdict};

use super::pacing;
use super::pause::Pauses;
use crate::decide::{Claim, End, Feature, Part, Settled, Work};
use crate::engine::{Evaluation, Place, Plan, RuleSet};
use crate::model::decision::Decision;
use crate::request::context::RequestContext;

/// A client that has had no response from a host for this long may have to connect. That can take
/// longer than the pacing's margin, so such calls are paced from their responses.
const COLD_AFTER: Duration = Duration::from_secs(15);

/// Beyond this many hosts, all are taken to be cold again.
const MAX_HOSTS: usize = 1_024;

/// When a client last had a response from each host.
pub(crate) type LastResponses = Arc<Mutex<HashMap<Option<String>, Instant>>>;

/// Where a call goes. Both parts are known only for a request that passes the client's layer.
#[derive(Default)]
pub(crate) struct Destination {
    /// It is empty if the request names none.
    pub(crate) host: Option<String>,
    pub(crate) last_responses: LastResponses,
}

impl Destination {
    fn is_cold(&self) -> bool {
        let last_response = self.last_responses.lock().get(&self.host).copied();
        last_response.is_none_or(|at| at.elapsed() > COLD_AFTER)
    }

    fn note_response(&self) {
        let mut last_responses = self.last_responses.lock();
        if last_responses.len() > MAX_HOSTS {
            last_responses.clear();
        }
        last_responses.insert(self.host.clone(), Instant::now());
    }
}

struct WaitingCall {
    destination: Arc<Destination>,
    set: Arc<RuleSet>,
    /// The pacing steps in the latest plan.
    pacing: Vec<Place>,
    /// What those steps have charged, of the sort that can be moved to a later time.
    paced: Vec<(Step, Verdict)>,
    /// When the call was sent, if its client was cold.
    sent_cold_at: Option<Instant>,
}

impl Feature for Destination {
    fn start(self: Arc<Self>, set: &Arc<RuleSet>, _: &RequestContext<'_>) -> Box<dyn Part> {
        Box::new(WaitingCall {
            destination: self,
            set: Arc::clone(set),
            pacing: Vec::new(),
            paced: Vec::new(),
            sent_cold_at: None,
        })
    }
}

impl Part for WaitingCall {
    fn add_steps(&mut self, plan: &mut Plan, context: &RequestContext<'_>) {
        self.pacing = pacing::add_steps(plan, &self.set);
        Pauses::new(&self.set, context, self.destination.host.as_deref()).add_checks(plan);
    }

    fn take(&mut self, evaluation: Evaluation<'_>, _: &RequestContext<'_>, _: &mut Decision) {
        for result in self
            .pacing
            .iter()
            .filter_map(|&place| evaluation.result(place))
        {
            // A refund by status looks for the charge where it was.
            let is_refunded = result.rule.is_some_and(|rule| rule.is_settled());
            if result.verdict.taken > 0 && !is_refunded && !evaluation.is_from_fallback(result) {
                self.paced.push((result.step.clone(), *result.verdict));
            }
        }
    }
}

impl Claim for WaitingCall {
    fn begin(&mut self, _: &mut Work<'_>) {
        self.sent_cold_at = self.destination.is_cold().then(Instant::now);
    }

    fn answer(&mut self, end: &mut End<'_>) -> Option<BoxFuture<'static, Settled>> {
        if let End::UpstreamResponse(_) = end {
            self.destination.note_response();
            let elapsed = self.sent_cold_at?.elapsed();
            pacing::count_from_now(&self.set, mem::take(&mut self.paced), elapsed);
        }
        None
    }
}
