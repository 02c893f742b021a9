//! Tracks which nodes are down or evict keys, and tells the watchers of each change once.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::error::StoreError;
use crate::status::{Health, Notice};

type Watcher = Box<dyn Fn(&Notice) + Send + Sync>;

#[derive(Default)]
pub(crate) struct Monitor {
    is_other_region: bool,
    /// Watchers are called under the lock, so that they hear of changes in order.
    state: Mutex<State>,
    warned_full_at: Mutex<Option<Instant>>,
    /// The `maxmemory-policy` of each node that evicts.
    evicting: Mutex<HashMap<String, String>>,
    is_in_service: AtomicBool,
}

#[derive(Default)]
struct State {
    down: HashMap<Arc<str>, StoreError>,
    watchers: Vec<Watcher>,
    ignores_hash_tags: bool,
}

impl Monitor {
    pub(crate) fn new(is_other_region: bool) -> Self {
        Self {
            is_other_region,
            ..Self::default()
        }
    }

    /// Adds a watcher, and tells it what is wrong now.
    pub(crate) fn watch(&self, watcher: Watcher) {
        let mut state = self.state.lock();
        let down = state.down.keys().map(|node| state.health(node));
        let proxy = state.ignores_hash_tags.then_some(Notice::IgnoresHashTags);
        down.chain(proxy).for_each(|notice| watcher(&notice));
        state.watchers.push(watcher);
    }

    pub(crate) fn down(&self, node: &Arc<str>, error: &StoreError) {
        let mut state = self.state.lock();
        match state.down.insert(node.clone(), error.clone()) {
            None if self.is_other_region => {
                tracing::warn!(%node, %error, "another region's Redis is down; its updates wait");
            }
            None => {
                tracing::warn!(%node, %error, "Redis is down; `on_store_error` decides for its keys");
                state.tell(&state.health(node));
            }
            Some(before) if before.cause() != error.cause() || error.says_more_than(&before) => {
                tracing::info!(%node, %error, "Redis still fails, for another reason");
            }
            Some(_) => {}
        }
    }

    pub(crate) fn up(&self, node: &Arc<str>) {
        if self.clear(node) {
            tracing::info!(%node, "Redis is back");
        }
    }

    pub(crate) fn retired(&self, node: &Arc<str>) {
        self.set_eviction_policy(node, None);
        if self.clear(node) {
            tracing::info!(%node, "Redis serves this node's keys elsewhere now");
        }
    }

    pub(crate) fn any_down(&self) -> bool {
        !self.state.lock().down.is_empty()
    }

    pub(crate) fn set_eviction_policy(&self, node: &str, policy: Option<String>) {
        match policy {
            Some(policy) => self.evicting.lock().insert(node.to_owned(), policy),
            None => self.evicting.lock().remove(node),
        };
    }

    pub(crate) fn eviction_policy(&self) -> Option<String> {
        self.evicting.lock().values().next().cloned()
    }

    #[inline]
    pub(crate) fn enter_service(&self) {
        if !self.is_in_service() {
            self.is_in_service.store(true, Relaxed);
        }
    }

    #[inline]
    pub(crate) fn is_in_service(&self) -> bool {
        self.is_in_service.load(Relaxed)
    }

    pub(crate) fn ignores_hash_tags(&self) {
        let mut state = self.state.lock();
        if !state.ignores_hash_tags {
            state.ignores_hash_tags = true;
            state.tell(&Notice::IgnoresHashTags);
        }
    }

    /// Warns that a node is full, at most once a minute: one that is near its limit is full on and
    /// off as keys expire.
    pub(crate) fn full(&self, node: &str, now: Instant) {
        let mut warned_at = self.warned_full_at.lock();
        if warned_at.is_none_or(|at| now - at >= Duration::from_secs(60)) {
            *warned_at = Some(now);
            if self.is_other_region {
                return tracing::warn!(%node, "another region's Redis is full; its updates wait");
            }
            tracing::warn!(
                %node,
                "Redis is out of memory: what it holds is still enforced, and `on_store_error` \
                 decides for new usage. Raise `maxmemory`"
            );
        }
    }

    fn clear(&self, node: &str) -> bool {
        let mut state = self.state.lock();
        let was_down = state.down.remove(node).is_some();
        if was_down {
            state.tell(&state.health(node));
        }
        was_down
    }
}

impl State {
    fn tell(&self, notice: &Notice) {
        self.watchers.iter().for_each(|watcher| watcher(notice));
    }

    fn health(&self, node: &str) -> Notice {
        Notice::Health(Health {
            node: node.into(),
            error: self.down.get(node).cloned(),
            nodes_down: self.down.len(),
        })
    }
}
