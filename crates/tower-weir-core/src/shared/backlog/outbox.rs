//! The updates that a store is owed in one partition. It takes the time as an argument, and
//! does no I/O.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};

use crate::{Id, Limit, Micros, SECOND};
use smallvec::SmallVec;
use tokio::time::Instant;

use super::update::{Change, Update};

/// The most updates in a batch, which is about what fills a call.
pub(super) const BATCH: usize = 192;

/// How many updates may wait before one of each kind is dropped. So a flood of requests leaves room
/// for failures and long quotas, and those leave room for blocks and resets.
const MAX_BEFORE_BRIEF_USAGE: usize = 1_024;
const MAX_BEFORE_USAGE: usize = 1_536;
const MAX_UPDATES: usize = 2_048;

/// Usage that counts for less time than this is dropped first.
const BRIEF: Micros = 600 * SECOND;

/// How far back a new update looks for one to be added to.
const MAX_LOOK_BACK: usize = 32;

const LOSS_STRIPES: usize = 64;

pub(super) struct Outbox {
    /// Each caller's updates, by [`Id::group`], in the order in which they happened.
    groups: HashMap<u32, Vec<Update>>,
    /// The groups, in the order in which they are sent.
    turns: VecDeque<u32>,
    len: usize,
    /// The usage that the store may lack, by a hash of its key.
    losses: [Loss; LOSS_STRIPES],
    /// The key of each update in the batch that is under way, and when the oldest was queued.
    sending: Option<(Vec<Id>, Instant)>,
    pub(super) totals: Totals,
}

/// How many updates have ended in each way.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    /// The store applied them.
    pub delivered: u64,
    /// They stopped making a difference before they could be sent.
    pub expired: u64,
    /// Too many others were waiting.
    pub overflowed: u64,
    /// They were sent, and it cannot be told whether they arrived.
    pub unconfirmed: u64,
    /// They were refunds of usage that may not have arrived.
    pub withheld: u64,
}

impl Totals {
    /// Returns how many the store may lack although they still count.
    pub(crate) fn lost(self) -> u64 {
        self.overflowed + self.unconfirmed
    }

    pub(super) fn add(&mut self, other: Self) {
        self.delivered += other.delivered;
        self.expired += other.expired;
        self.overflowed += other.overflowed;
        self.unconfirmed += other.unconfirmed;
        self.withheld += other.withheld;
    }
}

#[derive(Clone, Copy, Default)]
struct Loss {
    /// The time of the latest usage that was lost.
    at: Micros,
    /// When all that was lost stops counting.
    counts_until: Micros,
}

impl Outbox {
    pub(super) fn new() -> Self {
        Self {
            groups: HashMap::new(),
            turns: VecDeque::new(),
            len: 0,
            losses: [Loss::default(); LOSS_STRIPES],
            sending: None,
            totals: Totals::default(),
        }
    }

    pub(super) fn push(&mut self, update: &Update) {
        if self.absorb(update) {
            return;
        }
        let update = update.clone().scheduled();
        if self.len >= room_for(&update) {
            self.totals.overflowed += 1;
            return self.record_loss(&update);
        }
        self.group(update.id.group).push(update);
        self.len += 1;
    }

    /// Takes the next batch, unless there is nothing to send or a batch is under way.
    ///
    /// A refund or a reset never shares a batch with earlier usage of its key. So it is sent only
    /// once it is known whether that usage arrived.
    pub(super) fn take_batch(&mut self, now: Micros) -> Option<Vec<Update>> {
        if self.sending.is_some() {
            return None;
        }
        let mut batch = Vec::new();
        for _ in 0..self.turns.len() {
            let Some(group) = self.turns.pop_front_if(|_| batch.len() < BATCH) else {
                break;
            };
            let mut updates = self.groups.remove(&group).unwrap_or_default();
            self.len -= updates.len();
            updates.retain_mut(|update| self.is_still_owed(update, now));
            let mut order = Order::default();
            for update in updates {
                if batch.len() >= BATCH || !order.allows(&update) {
                    self.group(group).push(update);
                    self.len += 1;
                } else if update.is_refund() && self.may_refund_a_loss(&update, now) {
                    self.totals.withheld += 1;
                } else {
                    batch.push(update);
                }
            }
        }
        let oldest = batch.iter().map(|update| update.queued).min()?;
        self.sending = Some((batch.iter().map(|update| update.id).collect(), oldest));
        Some(batch)
    }

    /// Ends the batch that is under way. Its `unsent` updates go ahead of all others.
    pub(super) fn end_batch(&mut self, unsent: Vec<Update>) {
        self.sending = None;
        self.len += unsent.len();
        for update in unsent.into_iter().rev() {
            self.group(update.id.group).insert(0, update);
        }
    }

    /// Records that the store may lack this update, so that it is never refunded there.
    pub(super) fn record_loss(&mut self, update: &Update) {
        if update.change == Change::Usage {
            let loss = &mut self.losses[stripe(update.id)];
            loss.at = loss.at.max(update.at);
            loss.counts_until = loss.counts_until.max(update.limit.counts_until(update.at));
        }
    }

    /// Drops the updates that no longer make a difference.
    pub(super) fn sweep(&mut self, now: Micros) {
        let mut groups = std::mem::take(&mut self.groups);
        groups.retain(|_, updates| {
            updates.retain_mut(|update| self.is_still_owed(update, now));
            !updates.is_empty()
        });
        self.turns.retain(|group| groups.contains_key(group));
        self.len = groups.values().map(Vec::len).sum();
        if groups.capacity() > 4 * groups.len().max(BATCH) {
            groups.shrink_to_fit();
        }
        self.groups = groups;
    }

    /// Returns how many updates have yet to be confirmed.
    pub(super) fn len(&self) -> usize {
        self.len + self.sending.as_ref().map_or(0, |(ids, _)| ids.len())
    }

    /// Returns whether one of them changes this key.
    pub(super) fn has(&self, id: Id) -> bool {
        let waiting = self.groups.get(&id.group).into_iter().flatten();
        let sent = self.sending.iter().flat_map(|(ids, _)| ids).copied();
        waiting.flat_map(Update::ids).chain(sent).any(|it| it == id)
    }

    /// Drops the waiting updates that add to this key.
    pub(super) fn forget(&mut self, id: Id) {
        let Some(waiting) = self.groups.get_mut(&id.group) else {
            return;
        };
        let is_undone = |old: &mut Update| old.id == id && old.adds();
        let undone: Vec<Update> = waiting.extract_if(.., is_undone).collect();
        self.len -= undone.len();
        undone.iter().for_each(|old| self.record_loss(old));
    }

    /// Returns when the oldest of them was queued.
    pub(super) fn oldest(&self) -> Option<Instant> {
        let waiting = self.groups.values().flatten().map(|update| update.queued);
        waiting
            .chain(self.sending.as_ref().map(|(_, oldest)| *oldest))
            .min()
    }

    /// Adds `update` to one that waits, if it can. A reset instead removes those that it undoes.
    fn absorb(&mut self, update: &Update) -> bool {
        if matches!(
            update.change,
            Change::Reset | Change::Success { share: None }
        ) {
            self.forget(update.id);
            return false;
        }
        let Some(waiting) = self.groups.get_mut(&update.id.group) else {
            return false;
        };
        let recent = waiting.iter_mut().rev().take(MAX_LOOK_BACK);
        recent
            .filter(|old| old.ids().any(|id| id == update.id))
            .take_while(|old| old.adds() || old.is_refund())
            .any(|old| old.absorb(update))
    }

    fn group(&mut self, group: u32) -> &mut Vec<Update> {
        match self.groups.entry(group) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => {
                self.turns.push_back(group);
                // Most callers have one rule.
                new.insert(Vec::with_capacity(1))
            }
        }
    }

    fn is_still_owed(&mut self, update: &mut Update, now: Micros) -> bool {
        let is_refunded_in_full = update.adds() && update.amount == 0;
        update.refill(now);
        let has_expired = update.has_expired(now);
        self.totals.expired += u64::from(has_expired && !is_refunded_in_full);
        !has_expired
    }

    fn may_refund_a_loss(&self, refund: &Update, now: Micros) -> bool {
        let loss = self.losses[stripe(refund.id)];
        !refund.is_of_own_charge
            && now < loss.counts_until
            && refund.charged_at().is_none_or(|at| at <= loss.at)
    }
}

/// Decides which of one caller's updates, taken in order, can go in one batch.
#[derive(Default)]
struct Order {
    /// The keys that the batch adds to.
    added: SmallVec<[Id; 8]>,
    /// The keys that have a reset or a success waiting, which nothing may overtake.
    held: SmallVec<[Id; 8]>,
}

impl Order {
    fn allows(&mut self, update: &Update) -> bool {
        let is_among = |ids: &[Id]| update.ids().any(|id| ids.contains(&id));
        let is_allowed = !is_among(&self.held) && (update.adds() || !is_among(&self.added));
        let ids = if is_allowed && update.adds() {
            &mut self.added
        } else if !is_allowed && !update.adds() && !update.is_refund() {
            &mut self.held
        } else {
            return is_allowed;
        };
        for id in update.ids() {
            if !ids.contains(&id) {
                ids.push(id);
            }
        }
        is_allowed
    }
}

fn room_for(update: &Update) -> usize {
    let is_brief = || update.limit.counts_until(update.at) < update.at + BRIEF;
    match (update.change, &update.limit) {
        (Change::Block | Change::Reset | Change::Overrides, _) => MAX_UPDATES,
        (Change::Usage | Change::Refund { .. }, Limit::Rate(_)) if is_brief() => {
            MAX_BEFORE_BRIEF_USAGE
        }
        _ => MAX_BEFORE_USAGE,
    }
}

fn stripe(id: Id) -> usize {
    id.digest[0] as usize % LOSS_STRIPES
}

#[cfg(test)]
mod tests;
