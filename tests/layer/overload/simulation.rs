//! Open-loop traffic, the controller and a backend, in virtual time.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::ops::Range;
use std::sync::mpsc;

use fastrand::Rng;

use crate::overload::control::{Arrival, Controller, Fate, Sample, Seconds, Ticket};

/// Requests of one kind, which arrive at random.
#[derive(Clone)]
pub(crate) struct Flow {
    pub(crate) rate: f64,
    pub(crate) during: Range<Seconds>,
    pub(crate) callers: u64,
    pub(crate) tier: usize,
    pub(crate) route: u64,
    /// The mean time that a request needs one of the backend's workers for.
    pub(crate) work: Seconds,
    /// The time that it takes before that, with no worker.
    pub(crate) delay: Seconds,
    pub(crate) may_upload: bool,
    pub(crate) fate: Fate,
}

impl Flow {
    /// Returns a flow of many light callers, who each need a worker for 20 ms.
    pub(crate) fn of(rate: f64) -> Self {
        Self {
            rate,
            during: 0.0..f64::INFINITY,
            callers: 5_000,
            tier: 1,
            route: 0,
            work: 0.02,
            delay: 0.0,
            may_upload: false,
            fate: Fate::Answered,
        }
    }

    pub(crate) fn during(self, during: Range<Seconds>) -> Self {
        Self { during, ..self }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Guard {
    Cap(usize),
    Weir,
    Shadow,
}

#[derive(Clone)]
pub(crate) struct Scene {
    pub(crate) flows: Vec<Flow>,
    pub(crate) length: Seconds,
    /// The number of workers at a time, and the factor by which they are slowed.
    pub(crate) backend: fn(Seconds) -> (usize, f64),
    /// The standard deviation of the logarithm of a request's work.
    pub(crate) spread: f64,
    /// When a request is given up. The backend does its work all the same.
    pub(crate) time_out: Option<Seconds>,
}

#[derive(Clone)]
pub(crate) struct Request {
    pub(crate) flow: usize,
    pub(crate) arrival: Seconds,
    /// The time until its answer, if it got one.
    pub(crate) latency: Option<Seconds>,
    pub(crate) is_shed: bool,
    ticket: Option<Ticket>,
    start: Option<Seconds>,
    has_ended: bool,
}

/// What came of a scene.
pub(crate) struct Run {
    pub(crate) requests: Vec<Request>,
    /// The time, the limit and the length of the queue, at each arrival that met a limit.
    pub(crate) states: Vec<(Seconds, usize, usize)>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    Arrive,
    StopWaiting,
    ReachBackend,
    Complete,
    TimeOut,
}

struct World<'a> {
    scene: &'a Scene,
    guard: Guard,
    rng: Rng,
    now: Seconds,
    /// The bits of a positive float sort as the float does.
    events: BinaryHeap<Reverse<(u64, Event, usize)>>,
    controller: Controller,
    verdicts: mpsc::Sender<(usize, bool)>,
    backlog: VecDeque<usize>,
    busy: usize,
    in_flight: usize,
    run: Run,
}

impl Scene {
    /// Returns a scene whose backend has 20 workers, and so answers 1,000 usual requests a second.
    pub(crate) fn new(length: Seconds, flows: impl Into<Vec<Flow>>) -> Self {
        Self {
            flows: flows.into(),
            length,
            backend: |_| (20, 1.0),
            spread: 0.3,
            time_out: None,
        }
    }

    pub(crate) fn run(&self, guard: Guard, seed: u64) -> Run {
        let (verdicts, decided) = mpsc::channel();
        let mut world = World {
            scene: self,
            guard,
            rng: Rng::with_seed(seed),
            now: 0.0,
            events: BinaryHeap::new(),
            controller: Controller::new(guard == Guard::Shadow),
            verdicts,
            backlog: VecDeque::new(),
            busy: 0,
            in_flight: 0,
            run: Run {
                requests: Vec::new(),
                states: Vec::new(),
            },
        };
        for (index, flow) in self.flows.iter().enumerate() {
            world.after(flow.during.start, Event::Arrive, index);
        }
        while let Some(Reverse((time, event, index))) = world.events.pop() {
            world.now = f64::from_bits(time);
            world.handle(event, index);
            for (id, is_admitted) in decided.try_iter() {
                world.run.requests[id].is_shed = !is_admitted;
                if is_admitted && guard == Guard::Weir {
                    world.start(id);
                }
            }
            world.work();
        }
        world.run
    }
}

impl World<'_> {
    fn after(&mut self, delay: Seconds, event: Event, index: usize) {
        self.events
            .push(Reverse(((self.now + delay).to_bits(), event, index)));
    }

    fn flow_of(&self, id: usize) -> &Flow {
        &self.scene.flows[self.run.requests[id].flow]
    }

    fn handle(&mut self, event: Event, id: usize) {
        match event {
            Event::Arrive => self.arrive(id),
            Event::StopWaiting => {
                let request = &mut self.run.requests[id];
                if request.start.is_none() && !request.is_shed {
                    request.is_shed = true;
                    self.controller.finish(request.ticket, None, self.now);
                }
            }
            Event::ReachBackend if self.flow_of(id).work > 0.0 => self.backlog.push_back(id),
            Event::ReachBackend => self.end(id, self.flow_of(id).fate),
            Event::Complete => {
                self.busy -= 1;
                self.end(id, self.flow_of(id).fate);
            }
            Event::TimeOut => self.end(id, Fate::Failed),
        }
    }

    fn arrive(&mut self, index: usize) {
        let (flow, id) = (&self.scene.flows[index], self.run.requests.len());
        if self.now >= flow.during.end.min(self.scene.length) {
            return;
        }
        let gap = -(1.0 - self.rng.f64()).ln() / flow.rate;
        self.after(gap, Event::Arrive, index);
        self.run.requests.push(Request {
            flow: index,
            arrival: self.now,
            latency: None,
            is_shed: false,
            ticket: None,
            start: None,
            has_ended: false,
        });
        if let Guard::Cap(most) = self.guard {
            self.run.requests[id].is_shed = self.in_flight >= most;
            if self.in_flight < most {
                self.start(id);
            }
            return;
        }
        let caller = (index as u64) << 32 | self.rng.u64(..flow.callers);
        let arrival = Arrival {
            route: flow.route,
            caller: Rng::with_seed(caller).u64(..),
            tier: flow.tier,
        };
        let verdicts = self.verdicts.clone();
        let waiter = Box::new(move |is_admitted| verdicts.send((id, is_admitted)).unwrap());
        match self.controller.arrive(arrival, waiter, self.now) {
            Some((ticket, wait)) if self.guard == Guard::Weir => {
                self.run.requests[id].ticket = Some(ticket);
                self.after(wait, Event::StopWaiting, id);
            }
            _ => self.start(id),
        }
        if let Some((limit, waiting)) = self.controller.state() {
            self.run.states.push((self.now, limit, waiting));
        }
    }

    fn start(&mut self, id: usize) {
        self.run.requests[id].start = Some(self.now);
        self.in_flight += 1;
        self.after(self.flow_of(id).delay, Event::ReachBackend, id);
        if let Some(time_out) = self.scene.time_out {
            self.after(time_out, Event::TimeOut, id);
        }
    }

    fn work(&mut self) {
        let (workers, slowed) = (self.scene.backend)(self.now);
        while self.busy < workers
            && let Some(id) = self.backlog.pop_front()
        {
            let normal = (0..12).map(|_| self.rng.f64()).sum::<f64>() - 6.0;
            let factor = (self.scene.spread * normal - self.scene.spread.powi(2) / 2.0).exp();
            self.busy += 1;
            self.after(self.flow_of(id).work * slowed * factor, Event::Complete, id);
        }
    }

    fn end(&mut self, id: usize, fate: Fate) {
        let Flow {
            route, may_upload, ..
        } = *self.flow_of(id);
        let request = &mut self.run.requests[id];
        if std::mem::replace(&mut request.has_ended, true) {
            return;
        }
        self.in_flight -= 1;
        request.latency = (fate != Fate::Failed).then_some(self.now - request.arrival);
        let sample = request.start.map(|start| Sample {
            route,
            start,
            may_upload,
            fate,
        });
        self.controller.finish(request.ticket, sample, self.now);
    }
}

impl Run {
    /// Returns the requests of one flow that arrived in this time.
    pub(crate) fn of(&self, flow: usize, during: Range<Seconds>) -> Vec<&Request> {
        let is_wanted = |it: &&Request| it.flow == flow && during.contains(&it.arrival);
        let requests: Vec<_> = self.requests.iter().filter(is_wanted).collect();
        assert!(!requests.is_empty());
        requests
    }

    /// Returns the share of those requests that were answered within the deadline.
    pub(crate) fn answered(&self, flow: usize, during: Range<Seconds>, deadline: Seconds) -> f64 {
        let requests = self.of(flow, during);
        let in_time = requests
            .iter()
            .filter(|it| it.latency.is_some_and(|it| it <= deadline));
        in_time.count() as f64 / requests.len() as f64
    }

    /// Returns the share of a flow that was shed.
    pub(crate) fn shed(&self, flow: usize) -> f64 {
        let requests = self.of(flow, 0.0..f64::INFINITY);
        requests.iter().filter(|it| it.is_shed).count() as f64 / requests.len() as f64
    }

    pub(crate) fn mean_latency(&self, flow: usize, during: Range<Seconds>) -> Seconds {
        let requests = self.of(flow, during);
        let latencies: Vec<_> = requests.iter().filter_map(|it| it.latency).collect();
        latencies.iter().sum::<f64>() / latencies.len() as f64
    }
}

/// The end of time.
pub(crate) const END: Seconds = f64::INFINITY;

impl Scene {
    /// Runs the scene under the rule, once with each of a few seeds.
    pub(crate) fn runs(&self) -> impl Iterator<Item = Run> {
        (0..3).map(|seed| self.run(Guard::Weir, seed))
    }

    /// Checks that from the time `from`, the first flow gets nine tenths of the answers within the deadline
    /// that it gets under a fixed cap that suits the scene.
    #[track_caller]
    pub(crate) fn assert_near_best_cap(&self, from: Seconds, deadline: Seconds) {
        let answered = |run: Run| run.answered(0, from..END, deadline);
        let capped = [5, 24, 30, 40].map(|most| answered(self.run(Guard::Cap(most), 0)));
        let best = capped.into_iter().fold(0.0, f64::max);
        assert!(best > 0.1, "{capped:?}");
        for ours in self.runs().map(answered) {
            assert!(ours >= 0.9 * best, "{ours} against {best}");
        }
    }

    /// Checks that none of a flow's requests is shed.
    #[track_caller]
    pub(crate) fn assert_spares(&self, flow: usize) {
        for run in self.runs() {
            assert_eq!(run.shed(flow), 0.0);
        }
    }
}

/// Returns the flows of a load that rises from half of the backend's capacity to this rate, after 3 s.
pub(crate) fn rising_to(rate: f64) -> Vec<Flow> {
    vec![
        Flow::of(rate).during(3.0..END),
        Flow::of(500.0).during(0.0..3.0),
    ]
}
