//! One shard: a dense array of entries, and a hash index of their positions.
//!
//! A hash table is up to half empty. This one holds only four-byte positions, so that waste is
//! small, and the array can be swept in order.

mod eviction;

use hashbrown::HashTable;

use self::eviction::{Rank, Victims};
use crate::{Id, Micros, State};

pub(super) struct Shard {
    index: HashTable<u32>,
    entries: Vec<Entry>,
    max_keys: usize,
    victims: Victims,
    evictions: u64,
}

struct Entry {
    digest: [u64; 2],
    state: State,
}

impl Shard {
    pub(super) fn new(max_keys: usize) -> Self {
        Self {
            index: HashTable::new(),
            entries: Vec::new(),
            max_keys,
            victims: Victims::default(),
            evictions: 0,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(super) fn evictions(&self) -> u64 {
        self.evictions
    }

    /// Returns the key's position, which is valid until the next insertion or sweep.
    #[inline(always)]
    pub(super) fn find(&self, id: Id) -> Option<usize> {
        let is_match = |&position: &u32| self.entries[position as usize].digest == id.digest;
        let found = self.index.find(id.digest[0], is_match);
        found.map(|&position| position as usize)
    }

    /// Returns the state at a position. One that has expired is blank, as it would be after a sweep, so
    /// a slower rate never finds usage in it.
    #[inline(always)]
    pub(super) fn state_at(&mut self, position: usize, now: Micros) -> &mut State {
        let state = &mut self.entries[position].state;
        if state.is_expired(now) {
            *state = State::default();
        }
        state
    }

    /// Runs `change` on a key's state. A new key is stored only if that leaves something to store,
    /// so refused requests take no room.
    #[inline(always)]
    pub(super) fn update<T>(
        &mut self,
        id: Id,
        now: Micros,
        change: impl FnOnce(&mut State) -> T,
    ) -> T {
        let mut new_state = State::default();
        let result = change(match self.find(id) {
            Some(position) => self.state_at(position, now),
            None => &mut new_state,
        });
        if !new_state.is_empty() {
            self.insert(id, new_state, now);
        }
        result
    }

    /// Removes expired entries, and frees memory once most of it is unused.
    pub(super) fn sweep(&mut self, now: Micros) {
        for position in (0..self.entries.len()).rev() {
            if self.entries[position].state.is_expired(now) {
                self.remove(position);
                self.victims = Victims::default();
            }
        }
        if self.entries.len() < self.entries.capacity() / 4 {
            self.entries.shrink_to_fit();
            let hash = |&position: &u32| self.entries[position as usize].digest[0];
            self.index.shrink_to_fit(hash);
        }
    }

    fn insert(&mut self, id: Id, state: State, now: Micros) {
        if self.entries.len() >= self.max_keys {
            let rank = |position: usize| Rank::of(&self.entries[position].state, now);
            let victim = self.victims.next(self.entries.len(), rank);
            self.evictions += u64::from(!self.entries[victim].state.is_expired(now));
            self.remove(victim);
        }
        let position = self.entries.len();
        if position == self.entries.capacity() {
            // Growing by an eighth, and not by doubling, keeps the memory a key takes steady.
            let more = (position / 8 + 4).min(self.max_keys - position);
            self.entries.reserve_exact(more);
        }
        let digest = id.digest;
        self.entries.push(Entry { digest, state });
        if self.index.len() < self.index.capacity() {
            self.add_to_index(position);
        } else {
            // Rebuild the index, which would double in size if evictions filled it with tombstones.
            self.index = HashTable::with_capacity(position + position / 4 + 1);
            (0..=position).for_each(|position| self.add_to_index(position));
        }
    }

    fn add_to_index(&mut self, position: usize) {
        let hash = |&position: &u32| self.entries[position as usize].digest[0];
        let position = position as u32;
        self.index.insert_unique(hash(&position), position, hash);
    }

    /// Removes an entry, and moves the last one into its position.
    fn remove(&mut self, position: usize) {
        let removed = self.entries.swap_remove(position);
        let points_to = |wanted: usize| move |&found: &u32| found as usize == wanted;
        if let Ok(slot) = self
            .index
            .find_entry(removed.digest[0], points_to(position))
        {
            slot.remove();
        }
        let last = self.entries.len();
        if let Some(moved) = self.entries.get(position)
            && let Some(slot) = self.index.find_mut(moved.digest[0], points_to(last))
        {
            *slot = position as u32;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::SECOND;

    #[test]
    fn a_flood_does_not_grow_a_full_shard() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut shard = Shard::new(4_000);
        let mut size_after = |keys| {
            for _ in 0..keys {
                let id = Id {
                    digest: [random.u64(..), random.u64(..)],
                    group: 0,
                };
                shard.update(id, SECOND, |state| {
                    state.set(SECOND, 1, 0);
                    state.keep_until(3_600 * SECOND);
                });
            }
            assert_eq!((shard.entries.len(), shard.index.len()), (4_000, 4_000));
            (shard.entries.capacity(), shard.index.allocation_size())
        };
        assert_eq!(size_after(4_000), size_after(400_000));
    }
}
