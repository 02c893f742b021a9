//! In-flight slots, which must be freed however their request ends.

use std::mem;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use tower_weir_core::Steps;

use crate::decide::{Claim, Feature, Part};
use crate::engine::{Evaluation, RuleSet};
use crate::lint;
use crate::model::decision::Decision;
use crate::request::context::RequestContext;
use crate::rule::{CompiledRule, Counts};

/// The feature of a policy that caps requests in flight.
pub(crate) struct InFlightCaps;

/// One request's slots under one policy. Dropping this frees them.
struct Slots {
    set: Arc<RuleSet>,
    releases: Steps,
}

impl Feature for InFlightCaps {
    fn start(self: Arc<Self>, set: &Arc<RuleSet>, _: &RequestContext<'_>) -> Box<dyn Part> {
        Box::new(Slots {
            set: Arc::clone(set),
            releases: Steps::new(),
        })
    }
}

impl Part for Slots {
    fn take(&mut self, evaluation: Evaluation<'_>, _: &RequestContext<'_>, _: &mut Decision) {
        let is_cap = |rule: &CompiledRule| rule.counts() == Counts::InFlight;
        let slots = evaluation
            .results()
            .filter(|it| it.rule.is_some_and(is_cap));
        let releases = slots.filter_map(|it| it.step.undo(it.verdict));
        self.releases.extend(releases);
    }
}

impl Claim for Slots {
    fn outlasts_head(&self) -> bool {
        !self.releases.is_empty()
    }

    fn on_lost_upgrade(&self) {
        self.set.warn(lint::upgrade_not_followed());
    }

    /// If this is cancelled or the store fails, the drop sends the same steps again. A store ends a
    /// hold only once.
    fn close(mut self: Box<Self>) -> Option<BoxFuture<'static, ()>> {
        if self.releases.is_empty() {
            return None;
        }
        Some(Box::pin(async move {
            match self.set.backend().amend(self.releases.clone()).await {
                (_, None) => self.releases.clear(),
                (_, Some(_)) => self.set.telemetry.metrics.store_failed(),
            }
        }))
    }
}

impl Drop for Slots {
    fn drop(&mut self) {
        if !self.releases.is_empty() {
            self.set.backend().send(mem::take(&mut self.releases));
        }
    }
}
