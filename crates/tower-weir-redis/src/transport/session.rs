//! Serves one connection: sends what is queued, and hands out the replies.

use std::collections::VecDeque;
use std::mem;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, Interval};

use super::batch::{self, Batch, ROUND, Scope};
use super::breaker::LateReplies;
use super::link::Link;
use super::routing::{Job, Queue, Router};
use super::upkeep;
use crate::connection::client::{Pending, Value};
use crate::connection::error_reply::{self, Retry};
use crate::error::{Cause, StoreError};
use crate::script::BadReply;

/// With two rounds out, Redis has the next ready when it ends one, and batches still grow.
const ROUNDS_OUT: usize = 2;
/// More go out while a whole round is waiting, so that a distant Redis is kept busy too. While
/// replies are slow they also go at even intervals, so that no job spends its time in the queue.
const MOST_ROUNDS_OUT: usize = 8;
/// An error with no known cause may be about one call, so it takes several to open the breaker.
const MAX_UNEXPECTED_ERRORS: u32 = 5;

pub(super) struct Session<'a> {
    router: &'a Arc<Router>,
    queue: &'a Queue,
    link: Link,
    /// Oldest first, which is the order of their replies.
    sent_calls: VecDeque<SentCall>,
    rounds_out: usize,
    /// How long the last reply took.
    round_trip: Duration,
    /// Jobs that Redis did not run. Nothing is sent until the calls behind theirs are back too, so
    /// that all keep their order.
    returned: Vec<Job>,
    ticks: Interval,
    last_upkeep: Instant,
    /// How long replies have been overdue, since one last came in time.
    overdue_for: Duration,
    late_replies: LateReplies,
    /// How the session will end, once the calls that are out have come back.
    ending: Option<End>,
    unexpected_errors: u32,
    logged_unexpected_error: bool,
}

struct SentCall {
    batch: Batch,
    reply: Pending,
    sent: Instant,
    ends_round: bool,
}

/// Why a session ended.
pub(super) enum End {
    Retired,
    /// The connection was closed while no call was out.
    Idle,
    /// The connection broke, which need not mean that the node is down.
    Closed(StoreError),
    Failed(StoreError),
}

impl<'a> Session<'a> {
    pub(super) fn new(router: &'a Arc<Router>, queue: &'a Queue, link: Link) -> Self {
        Self {
            router,
            queue,
            link,
            sent_calls: VecDeque::new(),
            rounds_out: 0,
            round_trip: Duration::ZERO,
            returned: Vec::new(),
            overdue_for: Duration::ZERO,
            ticks: router.setup.ticks(),
            last_upkeep: Instant::now(),
            late_replies: LateReplies::default(),
            ending: None,
            unexpected_errors: 0,
            logged_unexpected_error: false,
        }
    }

    pub(super) async fn run(mut self) -> End {
        upkeep::write_records(self.router, &mut self.link);
        let end = loop {
            if let Err(end) = self.turn().await {
                break end;
            }
        };
        self.queue.put_back(self.returned.into_iter());
        if let End::Closed(error) | End::Failed(error) = &end {
            let unanswered = self.sent_calls.into_iter().flat_map(|call| call.batch.jobs);
            unanswered.for_each(|job| job.lose(error));
        }
        end
    }

    async fn turn(&mut self) -> Result<(), End> {
        self.discount_stall();
        if self.sent_calls.is_empty() {
            if let Some(end) = self.ending.take() {
                return Err(end);
            }
            self.queue.put_back(self.returned.drain(..));
        }
        if !self.queue.is_retired() {
            self.send_rounds();
        } else if self.sent_calls.is_empty() {
            return Err(End::Retired);
        }

        let busy = !self.sent_calls.is_empty();
        // A job that must wait for a reply anyway need not wake this thread.
        let wants_jobs = self.may_send_at_once() || self.has_slow_replies();
        let oldest = async { self.sent_calls.front_mut()?.reply.as_mut().await };
        tokio::select! {
            biased;
            reply = self.link.connection.wait_for(oldest) => match reply {
                Ok(reply) => self.receive(reply).map_err(End::Failed),
                Err(error) if busy => Err(End::Closed(error)),
                Err(_) => Err(End::Idle),
            },
            _ = self.ticks.tick(), if busy => self.keep_deadlines().map_err(End::Failed),
            () = self.queue.changed(), if wants_jobs => Ok(()),
        }
    }

    /// Does for the jobs that have left the queue what [`Queue::discount_stall`] does for the rest.
    /// Returns the time.
    fn discount_stall(&mut self) -> Instant {
        let (now, tick) = (Instant::now(), self.ticks.period());
        let has_calls_out = !self.sent_calls.is_empty();
        let stall = self.queue.discount_stall(now, tick, has_calls_out);
        if !stall.is_zero() {
            let postpone = |job: &mut Job| job.postpone(stall, now);
            self.returned.iter_mut().for_each(postpone);
            for call in &mut self.sent_calls {
                call.sent = now.min(call.sent + stall);
                call.batch.jobs.iter_mut().for_each(postpone);
            }
        }
        now
    }

    fn send_rounds(&mut self) {
        let setup = &self.router.setup;
        while self.returned.is_empty() && self.ending.is_none() && self.has_a_round_to_send() {
            let sent = Instant::now();
            if sent - self.last_upkeep >= setup.upkeep_interval {
                self.last_upkeep = sent;
                upkeep::write_records(self.router, &mut self.link);
                upkeep::check_eviction_again(self.router, &mut self.link);
            }
            let round = batch::take_round(self.queue, self.router, sent, self.round_trip);
            let size = round.len();
            self.rounds_out += size.min(1);
            for (index, batch) in round.into_iter().enumerate() {
                if let Scope::Key { asking: true, .. } = batch.scope {
                    drop(self.link.connection.send("ASKING", Vec::new()));
                }
                self.sent_calls.push_back(SentCall {
                    reply: self.link.send(setup, &batch.call, batch.deadline),
                    batch,
                    sent,
                    ends_round: index + 1 == size,
                });
            }
        }
    }

    fn has_a_round_to_send(&self) -> bool {
        let has_passed = |last: &SentCall| last.sent.elapsed() >= self.round_interval();
        match self.queue.len() {
            0 => false,
            _ if self.may_send_at_once() => true,
            _ if self.rounds_out >= MOST_ROUNDS_OUT => false,
            ROUND.. => true,
            _ => self.has_slow_replies() && self.sent_calls.back().is_some_and(has_passed),
        }
    }

    fn may_send_at_once(&self) -> bool {
        // Another region's backlog does the batching, and has at most one job out for each tag.
        self.rounds_out < ROUNDS_OUT || self.router.setup.is_other_region
    }

    fn has_slow_replies(&self) -> bool {
        self.round_trip > self.round_interval()
    }

    fn round_interval(&self) -> Duration {
        self.router.setup.timeout() / MOST_ROUNDS_OUT as u32
    }

    /// Tells callers whose time is up. Their calls stay out, so that a late reply is still read.
    fn keep_deadlines(&mut self) -> Result<(), StoreError> {
        let (now, timeout) = (self.discount_stall(), self.queue.error(Cause::Timeout));
        let sent = self
            .sent_calls
            .iter_mut()
            .flat_map(|call| &mut call.batch.jobs);
        sent.chain(&mut self.returned)
            .filter(|job| job.deadline <= now)
            .for_each(|job| job.report(&timeout));
        self.queue.expire(now);

        let overdue = |call: &SentCall| now - call.sent > self.router.setup.overdue_after();
        if self.sent_calls.front().is_some_and(overdue) {
            self.overdue_for += self.ticks.period();
        }
        if self.overdue_for >= self.router.setup.max_overdue() {
            return Err(timeout);
        }
        Ok(())
    }

    /// Deals with the reply to the oldest call. An error opens the breaker.
    fn receive(&mut self, reply: Value) -> Result<(), StoreError> {
        let (now, setup) = (self.discount_stall(), &self.router.setup);
        let Some(call) = self.sent_calls.pop_front() else {
            return Ok(());
        };
        let mut batch = call.batch;
        self.rounds_out -= usize::from(call.ends_round);
        self.round_trip = now - call.sent;
        if self.round_trip <= setup.overdue_after() {
            self.overdue_for = Duration::ZERO;
        }

        let decoded = match reply {
            Value::Bytes(bytes) => batch.call.decode(&bytes),
            Value::Error(text) => return self.handle_error_reply(batch, &text),
            _ => Err(BadReply::Malformed),
        };
        match decoded {
            Ok(replies) => {
                self.unexpected_errors = 0;
                if let Some(reply) = replies.first() {
                    self.link.saw_time(setup, reply.now, now);
                }
                for (job, reply) in batch.jobs.iter_mut().zip(replies) {
                    job.finish(Ok(reply));
                }
            }
            Err(BadReply::Full(replies)) => {
                self.router.health.full(&self.queue.node, now);
                let error = self.queue.error(Cause::OutOfMemory);
                for (job, reply) in batch.jobs.iter_mut().zip(replies) {
                    self.link.saw_time(setup, reply.now, now);
                    job.finish_unstored(reply, &error);
                }
            }
            // Some of its jobs may have time left, or Redis's clock may have stepped.
            Err(BadReply::Late { now: time }) => {
                self.link.saw_time(setup, time, now);
                if batch.is_nearly_late {
                    // A retry holds up the queue, so jobs that would be late anyway are failed.
                    let timeout = self.queue.error(Cause::Timeout);
                    let is_lost = |job: &mut Job| job.deadline <= now + self.round_trip;
                    batch
                        .jobs
                        .extract_if(.., is_lost)
                        .for_each(|job| job.fail(&timeout));
                }
                self.returned.extend(jobs_to_retry(batch, self.queue));
            }
            Err(BadReply::Malformed) => {
                let error = error_reply::unexpected(&self.queue.node, "it garbled the reply");
                return self.failed(batch, error);
            }
        }
        if self.late_replies.record(call.sent, now, setup.timeout()) {
            let detail = setup.describe_slow_reply(self.round_trip);
            return Err(self.queue.error(Cause::Timeout).with(detail));
        }
        Ok(())
    }

    fn handle_error_reply(&mut self, batch: Batch, text: &str) -> Result<(), StoreError> {
        let (router, queue) = (self.router, self.queue);
        let error = || error_reply::from_reply(&queue.node, text);
        match (Retry::read(text, &self.link.address), batch.scope.tag()) {
            (Some(Retry::NoScript), _) => {
                self.link.script.needs_source = true;
                self.returned.extend(jobs_to_retry(batch, queue));
            }
            (Some(Retry::Moved(owner)), Some(tag)) => {
                router.moved(tag, &owner);
                jobs_to_retry(batch, queue).for_each(|job| router.route(job));
            }
            (Some(Retry::Ask(next)), Some(_)) if batch.call.key_count() == 1 => {
                jobs_to_retry(batch, queue).for_each(|job| router.ask(&next, job));
            }
            // Redis 6.2 says ASK when only some of the keys have left. The others would start
            // afresh at the next owner, so this node is asked about each key by itself.
            (Some(Retry::Ask(_) | Retry::TryAgain), Some(_)) => {
                jobs_to_retry(batch, queue).for_each(|job| router.route_each_key(job));
            }
            // The server has turned out to be sharded, which a new handshake will deal with.
            (Some(Retry::CrossSlot | Retry::Moved(_)), None) => {
                self.ending = Some(End::Closed(error()));
                self.returned.extend(jobs_to_retry(batch, queue));
            }
            // The open breaker will fail the requests. Detached jobs wait for a server that works.
            _ if error_reply::stops_every_write(text) => {
                self.ending = Some(End::Failed(error()));
                self.returned.extend(jobs_to_retry(batch, queue));
            }
            _ => return self.failed(batch, error()),
        }
        Ok(())
    }

    fn failed(&mut self, batch: Batch, error: StoreError) -> Result<(), StoreError> {
        batch.jobs.into_iter().for_each(|job| job.lose(&error));
        self.unexpected_errors += 1;
        if error.cause() != Cause::Unexpected || self.unexpected_errors >= MAX_UNEXPECTED_ERRORS {
            return Err(error);
        }
        if !mem::replace(&mut self.logged_unexpected_error, true) {
            tracing::warn!(%error, "a call to Redis failed");
        }
        Ok(())
    }
}

/// Returns the jobs of a call that did not run, and fails those that are late or out of retries.
fn jobs_to_retry(batch: Batch, queue: &Queue) -> impl Iterator<Item = Job> {
    let now = Instant::now();
    batch.jobs.into_iter().filter_map(move |mut job| {
        let error = if job.deadline <= now {
            queue.error(Cause::Timeout)
        } else if job.may_retry() {
            return Some(job);
        } else {
            error_reply::unexpected(&queue.node, "it keeps sending the call back")
        };
        job.fail(&error);
        None
    })
}
