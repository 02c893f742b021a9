//! What a request will be charged when its response ends.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use futures_util::future::{BoxFuture, FutureExt, join_all};
use http::{Extensions, StatusCode, response};
use http_body::Frame;

use super::charges::Charges;
use super::header;
use super::meters::Meters;
use crate::decide::{Claim, End, Feature, Part, Settled, Work};
use crate::engine::{Evaluation, RuleSet};
use crate::lint::MeterChecks;
use crate::model::decision::Decision;
use crate::model::status;
use crate::request::context::RequestContext;

/// The feature of a policy that has meters, or that refunds some statuses.
pub(crate) struct Metering(Arc<MeterChecks>);

/// One request's charges under one policy. Dropping it settles them.
struct Bill {
    checks: Arc<MeterChecks>,
    charges: Option<Charges>,
    /// It is `None` until the guarded work begins.
    meters: Option<Meters>,
    /// The size of the response's body so far, once there is a response.
    response_bytes: Option<u64>,
    /// Whether the work has succeeded, so that it should have reported its cost.
    is_success: bool,
    /// Whether the client may have hung up, so that the handler cannot be blamed for a missing report.
    is_streaming: bool,
    /// The status that a gRPC response has yet to give in its trailers.
    late_status: Option<Arc<OnceLock<StatusCode>>>,
    /// Keeps an outgoing call's meters from being settled before that status has come.
    handed_over: Option<Arc<Self>>,
}

impl Metering {
    pub(crate) fn of(set: &Arc<RuleSet>) -> Option<Arc<Self>> {
        let is_needed = set.rules.iter().any(|rule| rule.is_settled());
        is_needed.then(|| Arc::new(Self(MeterChecks::new(set))))
    }
}

impl Feature for Metering {
    fn start(self: Arc<Self>, _: &Arc<RuleSet>, _: &RequestContext<'_>) -> Box<dyn Part> {
        Box::new(Bill::new(&self.0, None))
    }

    /// The handler reports its costs whether or not the request is exempt.
    fn exempt(self: Arc<Self>) -> Option<Box<dyn Claim>> {
        Some(Box::new(Bill::new(&self.0, None)))
    }
}

impl Part for Bill {
    fn take(&mut self, evaluation: Evaluation<'_>, _: &RequestContext<'_>, _: &mut Decision) {
        self.charges
            .get_or_insert_with(|| Charges::taken(&self.checks.set, evaluation));
    }
}

impl Claim for Bill {
    /// From now on, an unreported reservation stands.
    fn begin(&mut self, work: &mut Work<'_>) {
        match work {
            Work::Request(request) => self.open(&mut request.extensions),
            Work::Job(extensions) => self.open(extensions),
            Work::Call(_) | Work::Attempt => self.open(&mut Extensions::new()),
        }
    }

    /// Takes the reports out of the response's head, and refunds the rules that list its status.
    fn answer(&mut self, end: &mut End<'_>) -> Option<BoxFuture<'static, Settled>> {
        let status = match end {
            End::Response(response) | End::UpstreamResponse(response) => {
                let status = status::of_head(response);
                self.response_bytes = Some(0);
                self.is_success = status.is_some_and(|it| it.is_success());
                self.late_status = status.is_none().then(Arc::default);
                status
            }
            End::Refused(status) => Some(*status),
            End::Shed => {
                let refunding = self.charges.as_mut()?.refund(|_| true)?;
                return Some(Box::pin(refunding.map(|()| Ok(None))));
            }
            End::Error | End::UpstreamError => Some(StatusCode::INTERNAL_SERVER_ERROR),
            End::Stated(_) => return None,
            End::Done => {
                self.is_success = true;
                return None;
            }
        };
        let refunding = self
            .charges
            .as_mut()
            .and_then(|charges| charges.refund_on(status?));
        match (end, &self.meters) {
            (End::Response(response), Some(meters)) => {
                header::take_reports(&mut response.headers, meters)
            }
            (End::UpstreamResponse(response), _) => self.hand_reports_to(response),
            _ => {}
        }
        Some(Box::pin(refunding?.map(|()| Ok(None))))
    }

    fn outlasts_head(&self) -> bool {
        true
    }

    /// The client's next request must meet the real cost, on any instance.
    fn delays_last_frame(&self) -> bool {
        true
    }

    fn on_poll(&mut self, frame: Option<&mut Frame<Bytes>>) {
        self.is_streaming = true;
        let Some(frame) = frame else {
            return;
        };
        if let (Some(data), Some(bytes)) = (frame.data_ref(), &mut self.response_bytes) {
            *bytes += data.len() as u64;
        }
        if let (Some(trailers), Some(meters)) = (frame.trailers_mut(), &self.meters) {
            header::take_reports(trailers, meters);
            if let (Some(late), Some(status)) = (&self.late_status, status::of_grpc(trailers)) {
                late.get_or_init(|| status);
            }
        }
    }

    fn close(mut self: Box<Self>) -> Option<BoxFuture<'static, ()>> {
        self.is_streaming = false;
        let waits = self.settle();
        (!waits.is_empty()).then(|| join_all(waits).map(drop).boxed())
    }
}

impl Bill {
    fn new(checks: &Arc<MeterChecks>, charges: Option<Charges>) -> Self {
        Self {
            checks: Arc::clone(checks),
            charges,
            meters: None,
            response_bytes: None,
            is_success: false,
            is_streaming: false,
            late_status: None,
            handed_over: None,
        }
    }

    /// Joins the handle that an earlier policy has put in `extensions`, or puts one there.
    fn open(&mut self, extensions: &mut Extensions) {
        let meters = Meters::open(extensions.get(), &self.checks);
        extensions.insert(meters.clone());
        self.meters = Some(meters);
    }

    /// The app learns an outgoing request's cost by reading the response's body. So the meters that
    /// it reports leave this bill for a handle in the response, and are settled when that is dropped.
    fn hand_reports_to(&mut self, response: &mut response::Parts) {
        let mut bill = Self::new(
            &self.checks,
            self.charges.as_mut().map(Charges::take_reported),
        );
        // An inner layer may have put its own handle there, and must get the reports too.
        let inner = response.extensions.remove::<Meters>();
        let meters = Meters::open(inner.as_ref(), &self.checks);
        (bill.meters, bill.is_success) = (Some(meters.clone()), self.is_success);
        bill.late_status.clone_from(&self.late_status);
        let bill = Arc::new(bill);
        self.handed_over = self.late_status.is_some().then(|| Arc::clone(&bill));
        response
            .extensions
            .insert(meters.owning(Arc::new((bill, inner))));
    }

    /// Returns the futures to await for the store's answers.
    fn settle(&mut self) -> Vec<BoxFuture<'static, ()>> {
        // If the work never began, dropping the charges refunds them.
        let (Some(meters), Some(mut charges)) = (self.meters.take(), self.charges.take()) else {
            return Vec::new();
        };
        let late_status = self.late_status.as_ref().and_then(|it| it.get().copied());
        let refunding = late_status.and_then(|status| charges.refund_on(status));
        let is_success = late_status.map_or(self.is_success, |it| it.is_success());
        let is_complete = is_success && !self.is_streaming;
        for meter in charges.meters() {
            if let Some(has_report) = meters.has_report(meter)
                && (is_complete || has_report)
            {
                self.checks.saw_success(meter, has_report);
            }
        }
        let mut waits = meters.settle(charges, self.response_bytes);
        waits.extend(refunding);
        waits
    }
}

impl Drop for Bill {
    fn drop(&mut self) {
        self.settle();
    }
}
