//! Decides when there is a limit, and which routes it applies to.

use std::mem;

use super::episode::{Episode, lapse};
use super::limit::{Finding, Limit};
use super::queue::{Arrival, Ticket, Waiter};
use super::route::{PADDING, Route};
use super::sample::{Average, Fate, Sample, Seconds};
use super::trial::{Trial, Verdict};

/// Routes are told apart by a hash, so a client who invents paths takes no memory.
const ROUTES: usize = 1_024;

/// The runtime is congested once every task has waited this long for its turn, for this long.
const LONG_LAG: Seconds = 0.02;
const LAGGING_FOR: Seconds = 0.25;
/// A route that is quicker than this does not congest the runtime. Shedding it would save nothing.
const LEAST_WORK: Seconds = PADDING + 0.000_2;

pub(crate) struct Controller {
    routes: Box<[Route]>,
    episode: Option<Episode>,
    arrivals: u64,
    /// When a task first came back late, if every one since has.
    lagging_since: Option<Seconds>,
    /// A shadow holds nobody back, so it cannot probe. It frees a slot for each answer that the service
    /// gives, and so sheds what arrives beyond that.
    is_shadow: bool,
}

impl Controller {
    pub(crate) fn new(is_shadow: bool) -> Self {
        Self {
            routes: vec![Route::default(); ROUTES].into(),
            episode: None,
            arrivals: 0,
            lagging_since: None,
            is_shadow,
        }
    }

    /// Returns how many requests may be in flight and how many are waiting, if there is a limit.
    pub(crate) fn state(&self) -> Option<(usize, usize)> {
        let episode = self.episode.as_ref()?;
        Some((episode.limit.get(), episode.queue.waiting.len()))
    }

    /// Returns the request's ticket and how long it may wait, or `None` if it needs no slot. The
    /// `waiter` is told when it has one or is shed, which may be at once.
    pub(crate) fn arrive(
        &mut self,
        arrival: Arrival,
        waiter: Waiter,
        now: Seconds,
    ) -> Option<(Ticket, Seconds)> {
        if self.episode.as_ref().is_some_and(|it| it.is_over(now)) {
            self.end_episode();
        }
        let route = &self.routes[arrival.route as usize % ROUTES];
        let episode = self.episode.as_mut().filter(|_| route.is_limited)?;
        self.arrivals += 1;
        let ticket = episode.join(arrival, self.arrivals, route.usual(), waiter, now);
        episode.dispatch(now);
        Some((ticket, episode.wait()))
    }

    /// Gives out the slots that have lapsed.
    pub(crate) fn tick(&mut self, now: Seconds) {
        if let Some(episode) = &mut self.episode {
            episode.dispatch(now);
        }
    }

    /// Takes a request out. It has a `sample` if its work began.
    pub(crate) fn finish(&mut self, ticket: Option<Ticket>, sample: Option<Sample>, now: Seconds) {
        let slot = self.episode.as_mut().zip(ticket);
        let has_lapsed = slot.map(|(episode, ticket)| !episode.queue.leave(ticket));
        if let Some(sample) = sample {
            self.observe(sample, has_lapsed, now);
        }
        self.tick(now);
    }

    /// Takes in how long a task that was ready had to wait for the runtime. Handlers that only compute
    /// queue there, before any layer sees their requests.
    pub(crate) fn observe_lag(&mut self, lag: Seconds, now: Seconds) {
        if lag < LONG_LAG
            || self
                .episode
                .as_ref()
                .is_some_and(|it| it.least_latency == LEAST_WORK)
        {
            self.lagging_since = None;
        } else if now - *self.lagging_since.get_or_insert(now) >= LAGGING_FOR {
            self.begin_episode(None, LONG_LAG, LEAST_WORK, now);
        }
    }

    /// `has_lapsed` is `None` for a request that needed no slot.
    fn observe(&mut self, sample: Sample, has_lapsed: Option<bool>, now: Seconds) {
        let index = sample.route as usize % ROUTES;
        let route = &mut self.routes[index];
        let latency = route.observe(sample, now);
        let Some(episode) = self.episode.as_mut().filter(|_| route.is_limited) else {
            let recent = route.recent();
            route.is_limited = self
                .episode
                .as_ref()
                .is_some_and(|it| recent >= it.least_latency);
            if !route.is_limited && route.is_congested(now) {
                let delay = recent - route.usual();
                self.begin_episode(Some(Trial::new(index, recent)), recent, delay / 2.0, now);
            }
            return;
        };
        if self.is_shadow && sample.fate != Fate::Failed {
            episode.queue.free_oldest(now);
        }
        if let (Some(trial), None) = (&mut episode.trial, episode.drained_at)
            && trial.route == index
        {
            trial.before = route.recent();
        }
        if let (Some(latency), Some(has_lapsed)) = (latency, has_lapsed)
            && episode.is_telling(sample, has_lapsed, now)
        {
            self.adjust_limit(index, sample.fate, latency, now);
            self.judge_trial(index, sample.fate, latency);
        }
    }

    fn adjust_limit(&mut self, index: usize, fate: Fate, latency: Seconds, now: Seconds) {
        let (route, Some(episode)) = (&mut self.routes[index], &mut self.episode) else {
            return;
        };
        if fate == Fate::Answered {
            route.probed.add(latency, 1.0);
        }
        let finding = episode.observe(fate, latency, route.usual(), now);
        let limited = self.routes.iter_mut().filter(|route| route.is_limited);
        match finding {
            Finding::Nothing => {}
            Finding::ProbeBegan => limited.for_each(|route| route.probed = Average::default()),
            Finding::ProbeEnded(slowdown) => limited.for_each(|route| route.end_probe(slowdown)),
        }
    }

    fn judge_trial(&mut self, index: usize, fate: Fate, latency: Seconds) {
        let Some(episode) = &mut self.episode else {
            return;
        };
        let trial = episode.trial.as_mut().filter(|it| it.route == index);
        let Some(verdict) = trial.and_then(|it| it.observe(fate, latency)) else {
            return;
        };
        episode.trial = None;
        match verdict {
            Verdict::Queue => {}
            Verdict::NoQueue => {
                self.routes[index].accept_recent();
                self.end_episode();
            }
            Verdict::StillFailing => {
                episode.least_latency = f64::INFINITY;
                self.routes
                    .iter_mut()
                    .for_each(|route| route.is_limited &= route.is_late());
                let is_limited = |route: u64| self.routes[route as usize % ROUTES].is_limited;
                episode.queue.let_through(|route| !is_limited(route));
            }
        }
    }

    /// Limits the routes that take at least `least_latency`. The congested one takes `latency`.
    fn begin_episode(
        &mut self,
        trial: Option<Trial>,
        latency: Seconds,
        least_latency: Seconds,
        now: Seconds,
    ) {
        let mut concurrency = 0.0;
        for route in &mut self.routes {
            route.is_limited = route.recent() >= least_latency;
            if route.is_limited {
                concurrency += route.concurrency(now) * (lapse(latency) / route.recent()).min(1.0);
            }
        }
        let limit = match &trial {
            Some(trial) => Limit::new(
                concurrency / 2.0,
                latency / self.routes[trial.route].usual(),
                now,
            ),
            // Requests that queue in the runtime are in no route's concurrency or latency.
            None => Limit::new(concurrency * 2.0, f64::INFINITY, now),
        };
        let mut episode = Episode::new(limit, trial, latency, least_latency, now);
        if let Some(earlier) = &mut self.episode {
            episode.queue.waiting = mem::take(&mut earlier.queue.waiting);
        }
        self.episode = Some(episode);
    }

    fn end_episode(&mut self) {
        self.routes
            .iter_mut()
            .for_each(|route| route.is_limited = false);
        if let Some(mut episode) = self.episode.take() {
            episode.queue.let_through(|_| true);
        }
    }
}
