//! The slots, and the requests that wait for one.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};

use super::sample::Seconds;

/// It is told whether the request got a slot, or was shed.
pub(crate) type Waiter = Box<dyn FnOnce(bool) + Send>;

/// A request that asks to be let in.
#[derive(Clone, Copy)]
pub(crate) struct Arrival {
    pub(crate) route: u64,
    /// A hash of the caller's key, which clients cannot predict.
    pub(crate) caller: u64,
    /// The rank of the caller's tier. The highest number is shed first.
    pub(crate) tier: usize,
}

/// A request's place. The least is served first, and the greatest is shed first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Ticket {
    pub(super) is_flooding: bool,
    pub(super) tier: usize,
    /// The caller's weight, in coarse steps.
    pub(super) weight: u32,
    /// Among equals the newest goes first, since its client is the most likely to be still waiting.
    pub(super) number: Reverse<u64>,
}

pub(super) struct Waiting {
    pub(super) arrival: Arrival,
    pub(super) work: Seconds,
    pub(super) waiter: Waiter,
}

#[derive(Default)]
pub(super) struct Queue {
    pub(super) waiting: BTreeMap<Ticket, Waiting>,
    /// The caller and the start of each request that holds a slot, in their order of arrival.
    slots: BTreeMap<u64, (u64, Seconds)>,
    held: HashMap<u64, usize>,
}

impl Queue {
    /// Gives the first request a slot, if it may have one. Returns its caller and its work.
    pub(super) fn admit_first(&mut self, limit: usize, now: Seconds) -> Option<(u64, Seconds)> {
        let (_, first) = self.waiting.first_key_value()?;
        if !self.has_room(first.arrival.caller, limit) {
            return None;
        }
        let (ticket, first) = self.waiting.pop_first()?;
        self.slots
            .insert(ticket.number.0, (first.arrival.caller, now));
        *self.held.entry(first.arrival.caller).or_default() += 1;
        (first.waiter)(true);
        Some((first.arrival.caller, first.work))
    }

    /// No caller counts against another for more slots than the other would hold. So one who sits on
    /// every slot keeps only their own requests waiting.
    fn has_room(&self, caller: u64, limit: usize) -> bool {
        let share = self.held.get(&caller).map_or(1, |held| held + 1);
        let counted = || {
            self.held
                .values()
                .map(|held| share.min(*held))
                .sum::<usize>()
        };
        self.slots.len() < limit || (self.held.len() < limit && counted() < limit)
    }

    /// Sheds the last requests, until only this many wait.
    pub(super) fn shed_beyond(&mut self, room: usize) {
        while self.waiting.len() > room
            && let Some((_, last)) = self.waiting.pop_last()
        {
            (last.waiter)(false);
        }
    }

    /// Admits the requests to the routes that are `wanted`, with no slot.
    pub(super) fn let_through(&mut self, wanted: impl Fn(u64) -> bool) {
        for (_, waiting) in self
            .waiting
            .extract_if(.., |_, it| wanted(it.arrival.route))
        {
            (waiting.waiter)(true);
        }
    }

    /// Takes a request out, wherever it is. Returns whether it held a slot.
    pub(super) fn leave(&mut self, ticket: Ticket) -> bool {
        self.waiting.remove(&ticket);
        let slot = self.slots.remove(&ticket.number.0);
        slot.inspect(|(caller, _)| self.release(*caller)).is_some()
    }

    /// Frees the oldest slot, if it was taken no later than `by`. Returns whose it was.
    pub(super) fn free_oldest(&mut self, by: Seconds) -> Option<u64> {
        let oldest = self.slots.first_entry().filter(|it| it.get().1 <= by)?;
        let (caller, _) = oldest.remove();
        self.release(caller);
        Some(caller)
    }

    fn release(&mut self, caller: u64) {
        match self.held.get_mut(&caller) {
            Some(held) if *held > 1 => *held -= 1,
            _ => drop(self.held.remove(&caller)),
        }
    }
}
