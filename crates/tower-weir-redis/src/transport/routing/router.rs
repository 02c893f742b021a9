//! Which node serves which keys, and the tasks that work for them.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::SeqCst};

use arc_swap::ArcSwap;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::{Notify, watch};
use tokio::task::JoinSet;
use tower_weir_core::{Id, Step};

use super::job::{Job, Lane};
use super::queue::Queue;
use super::refusal_scores::RefusalScores;
use super::split::split;
use crate::connection::address::Address;
use crate::connection::url::Kind;
use crate::error::StoreError;
use crate::script::TAGS;
use crate::transport::health::Monitor;
use crate::transport::setup::Setup;

pub(crate) struct Router {
    pub(crate) setup: Setup,
    pub(crate) health: Monitor,
    refusal_scores: Arc<RefusalScores>,
    /// Asks for the primaries to be looked up again.
    pub(crate) refresh_topology: Notify,
    /// Why some keys have no primary, once that is known.
    pub(crate) unrouted: watch::Sender<Option<StoreError>>,
    /// Wakes whoever waits to be [ready](Self::ready), when a node has been tried or a route changes.
    pub(crate) changed: Notify,
    /// The steps that each connection repeats, in case Redis has lost what they wrote.
    pub(crate) records: Mutex<HashMap<Id, Step>>,
    /// A [`Sharing`].
    sharing: AtomicU8,
    node_task: NodeTask,
    /// The node of each tag.
    routes: ArcSwap<Vec<Arc<Node>>>,
    /// Every node that is not retired. Routes change only under this lock.
    nodes: Mutex<Nodes>,
    /// `None` once stopped.
    tasks: Mutex<Option<JoinSet<()>>>,
}

/// Keys with no known primary go to a node without an address, where they wait or fail.
type Nodes = HashMap<Option<Address>, Arc<Node>>;

/// Makes the task that serves a node's queue.
type NodeTask = fn(Arc<Router>, Arc<Node>) -> BoxFuture<'static, ()>;

/// Which keys may share a call.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Sharing {
    /// Any: one server has them all.
    Any,
    /// Those with the same hash tag.
    Tag,
    /// None: a proxy spreads the keys and ignores their tags.
    Key,
}

/// One primary, as routing sees it.
pub(crate) struct Node {
    /// `None` stands in for a primary that has not been found.
    pub(crate) address: Option<Address>,
    pub(crate) queue: Queue,
    /// Whether the node works; `None` until it has been tried.
    pub(crate) last_attempt: Mutex<Option<Result<(), StoreError>>>,
}

impl Router {
    /// Returns a router with no routes. Call [`assign`](Self::assign) before anything is routed.
    pub(crate) fn new(setup: Setup, node_task: NodeTask) -> Arc<Self> {
        let sharing = match setup.target.kind {
            Kind::Cluster => Sharing::Tag,
            Kind::Plain | Kind::Sentinel { .. } => Sharing::Any,
        };
        Arc::new(Self {
            sharing: AtomicU8::new(sharing as u8),
            node_task,
            health: Monitor::new(setup.is_other_region),
            setup,
            refusal_scores: Arc::new(RefusalScores::new()),
            refresh_topology: Notify::new(),
            unrouted: watch::Sender::new(None),
            changed: Notify::new(),
            records: Mutex::default(),
            routes: ArcSwap::default(),
            nodes: Mutex::default(),
            tasks: Mutex::new(Some(JoinSet::new())),
        })
    }

    pub(crate) fn stop(&self) {
        let tasks = self.tasks.lock().take();
        drop(tasks);
    }

    pub(crate) async fn ready(&self) -> Result<(), StoreError> {
        loop {
            let changed = self.changed.notified();
            let mut all_tried = true;
            for node in self.routes.load().iter() {
                all_tried &= node.last_attempt.lock().clone().transpose()?.is_some();
            }
            if all_tried {
                return Ok(());
            }
            changed.await;
        }
    }

    #[inline]
    pub(crate) fn sharing(&self) -> Sharing {
        [Sharing::Any, Sharing::Tag, Sharing::Key][usize::from(self.sharing.load(SeqCst))]
    }

    /// Records that Redis is sharded, and splits the waiting jobs accordingly.
    pub(crate) fn set_sharing(&self, sharing: Sharing) {
        self.sharing.store(sharing as u8, SeqCst);
        let mut waiting = Vec::new();
        for node in self.nodes.lock().values() {
            node.queue.take(usize::MAX, &mut waiting);
        }
        waiting.into_iter().for_each(|job| self.route(job));
    }

    /// Queues a job where its keys are served.
    #[inline]
    pub(crate) fn route(&self, job: Job) {
        match self.sharing() {
            Sharing::Any => self.enqueue(job),
            Sharing::Tag => self.enqueue_parts(job, |step| step.id.partition()),
            Sharing::Key => self.route_each_key(job),
        }
    }

    /// Queues a job so that each of its keys is decided by a call of its own.
    pub(crate) fn route_each_key(&self, mut job: Job) {
        job.lane = Lane::Key;
        self.enqueue_parts(job, |step| step.id);
    }

    fn enqueue_parts<G: PartialEq>(&self, job: Job, group: impl Fn(&Step) -> G) {
        split(job, &self.refusal_scores, group, |part| self.enqueue(part));
    }

    /// Queues a job whose keys are all in one place.
    fn enqueue(&self, mut job: Job) {
        job.stop_asking();
        while let Some(returned) = self.routes.load()[job.tag()].queue.push(job) {
            job = returned;
            // The node has just been retired. The new routes are in place once the lock is free.
            drop(self.nodes.lock());
        }
    }

    /// Queues a job at the node that its slot is moving to.
    pub(crate) fn ask(self: &Arc<Self>, address: &Address, mut job: Job) {
        job.lane = Lane::Asking;
        let node = self.node(&mut self.nodes.lock(), Some(address.clone()));
        if let Some(job) = node.queue.push(job) {
            self.enqueue(job);
        }
    }

    /// Gives every tag to its `owner`, and retires the nodes that are left with none.
    pub(crate) fn assign(self: &Arc<Self>, owner: impl Fn(usize) -> Option<Address>) {
        let mut nodes = self.nodes.lock();
        let routes = (0..TAGS).map(|tag| self.node(&mut nodes, owner(tag)));
        let routes: Vec<_> = routes.collect();
        let needed = |node: &Arc<Node>| routes.iter().any(|route| Arc::ptr_eq(route, node));
        // Waiting jobs move before the routes change, so that later ones queue behind them.
        for (_, node) in nodes.extract_if(|_, node| !needed(node)) {
            for mut job in node.queue.retire() {
                job.stop_asking();
                routes[job.tag()].queue.adopt(job);
            }
        }
        self.routes.store(routes.into());
        self.changed.notify_waiters();
    }

    /// Follows one tag to its new owner. Others have probably moved too.
    pub(crate) fn moved(self: &Arc<Self>, tag: usize, owner: &Address) {
        let mut nodes = self.nodes.lock();
        let mut routes = Vec::clone(&self.routes.load());
        routes[tag] = self.node(&mut nodes, Some(owner.clone()));
        self.routes.store(routes.into());
        self.changed.notify_waiters();
        self.refresh_topology.notify_one();
    }

    /// Returns whether the node at `address` serves the keys of this tag.
    pub(crate) fn serves(&self, address: &Address, tag: usize) -> bool {
        self.routes.load()[tag].address.as_ref() == Some(address)
    }

    /// Returns a tag that the node at `address` serves.
    pub(crate) fn a_tag_of(&self, address: &Address) -> Option<usize> {
        // Under the lock, so that a new node waits for the routes that it was made for.
        let _nodes = self.nodes.lock();
        self.routes
            .load()
            .iter()
            .position(|node| node.address.as_ref() == Some(address))
    }

    fn node(self: &Arc<Self>, nodes: &mut Nodes, address: Option<Address>) -> Arc<Node> {
        let node = nodes.entry(address).or_insert_with_key(|address| {
            let name = match address {
                Some(address) => address.to_string(),
                None => format!("the primary behind {}", self.setup.target.name()),
            };
            let node = Arc::new(Node {
                address: address.clone(),
                queue: Queue::new(name.into()),
                last_attempt: Mutex::default(),
            });
            self.spawn((self.node_task)(self.clone(), node.clone()));
            node
        });
        node.clone()
    }

    /// Runs `task` on the store's runtime, until the router stops.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.spawn_on(&self.setup.context.runtime, task);
    }

    /// Runs `task` on the app's runtime, until the router stops.
    pub(crate) fn spawn_in_app(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.spawn_on(&self.setup.app_runtime, task);
    }

    fn spawn_on(&self, runtime: &Handle, task: impl Future<Output = ()> + Send + 'static) {
        if let Some(tasks) = &mut *self.tasks.lock() {
            while tasks.try_join_next().is_some() {}
            tasks.spawn_on(task, runtime);
        }
    }
}
