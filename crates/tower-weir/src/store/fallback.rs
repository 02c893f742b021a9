//! What a policy does when its shared store fails.

use tower_weir_core::shared::{Fallback, Store};
use tower_weir_core::{Answer, Limit, Op, Reply, Step, Steps, Verdict};

/// What a policy does with a request when its store does not answer in time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum OnStoreError {
    /// Enforces the same rules in this process, going on from what it last learned from the store.
    /// What is left of each limit is divided among the instances. The store is told afterwards.
    #[default]
    Local,
    /// Admits the request uncounted.
    Allow,
    /// Answers 503 with `Retry-After`.
    Deny,
}

/// How a request's steps were decided.
pub(crate) enum StoreAnswer {
    Store(Reply),
    /// The store failed, and the failure mode answered in its place for the steps at these indexes.
    Fallback(Reply, Vec<usize>),
    /// The store failed, and the failure mode is to deny.
    Unavailable,
}

/// Has the store decide a request, and leaves to `mode` what it does not. Also returns its error.
pub(super) async fn decide<R: Store>(
    fallback: &Fallback<R>,
    steps: &[Step],
    mode: OnStoreError,
) -> (StoreAnswer, Option<R::Error>) {
    let failure = match fallback.run(steps).await {
        Ok(reply) => return (StoreAnswer::Store(reply), None),
        Err(failure) => failure,
    };
    // What the live shards decided stands, and only the rest is left to the mode.
    let mut reply = match failure.partial {
        Some(reply) => *reply,
        None => Reply::unknown(steps, 0),
    };
    reply.now = reply.now.max(fallback.store().now());
    let undo: Steps = steps
        .iter()
        .zip(&reply.verdicts)
        .filter_map(|(step, verdict)| step.undo(verdict))
        .collect();
    let open: Vec<usize> = (0..steps.len())
        .filter(|&index| is_open(&steps[index], &reply.verdicts[index]))
        .collect();

    let is_denied = match mode {
        OnStoreError::Allow => false,
        OnStoreError::Deny if steps.iter().any(is_enforced_rule) => {
            open.iter().any(|&index| !steps[index].is_advisory)
        }
        // Looking for a block is no reason to deny a request that no rule could refuse.
        OnStoreError::Deny | OnStoreError::Local => {
            fallback.decide(steps, &open, &mut reply);
            false
        }
    };
    if !undo.is_empty() && (is_denied || !reply.admits(steps)) {
        fallback.send(&undo);
    }
    let answer = if is_denied {
        StoreAnswer::Unavailable
    } else {
        StoreAnswer::Fallback(reply, open)
    };
    (answer, Some(failure.error))
}

/// Whether the store did not run the step, or would have admitted it but was too full to count it.
fn is_open(step: &Step, verdict: &Verdict) -> bool {
    if step.limit.is_journal() {
        return false;
    }
    // A distinct value that is already counted takes nothing, and has a mark.
    let took_nothing = verdict.taken == 0 && verdict.value_mark() == 0;
    let would_take = verdict.answer == Answer::Admit || matches!(step.op, Op::Overdraw { .. });
    !verdict.is_known() || (step.takes() && would_take && took_nothing)
}

fn is_enforced_rule(step: &Step) -> bool {
    !step.is_advisory && !matches!(step.limit, Limit::Block | Limit::Journal(_))
}
