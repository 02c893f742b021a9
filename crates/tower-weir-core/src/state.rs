//! The state that is stored for one key.

use std::collections::VecDeque;

use crate::distinct::Values;
use crate::surge::Detector;
use crate::{Micros, SECOND, Ticket};

/// The time that a key's count covers. Only keys of [refundable](crate::CheckedRate::refundable) rates
/// have one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Span {
    /// The time of the key's first refundable charge.
    pub(crate) since: Micros,
    /// When the fixed or calendar window of the last charge ends. A sliding window that
    /// [stores its period](crate::CheckedRate::stores_period) has that instead, which is less than
    /// any time. Otherwise it is zero.
    pub(crate) until: Micros,
}

/// A key's usage: a count, and the time that it dates from.
///
/// It stores no settings, and every algorithm can read what another wrote. So a change of
/// limit, period, algorithm or tier takes effect at once, and forgets nothing that still counts.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct State {
    /// The time that `count` dates from.
    pub(crate) at: Micros,
    pub(crate) count: u64,
    /// The [previous count](Self::previous), or `u16::MAX` if that is in `extra`.
    previous: u16,
    /// How much would be lost with the state.
    pub(crate) worth: Worth,
    /// The Unix second from which the state has no effect and can be dropped.
    pub(crate) expires: u32,
    /// Boxed, so that the usual state takes four words.
    extra: Option<Box<Extra>>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Extra {
    /// The holds, in the order in which they lapse.
    pub(crate) holds: Vec<Hold>,
    /// The end of a lock or a block, so that eviction can spare it without knowing the rule.
    pub(crate) locked_until: Micros,
    pub(crate) usage: Usage,
}

/// What a key's usage needs beside its time and its count.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Usage {
    Counts {
        /// The previous count, however large.
        previous: u64,
        span: Option<Span>,
    },
    /// A sliding log: the time of each unit, oldest first. `count` is its length, and `at` is its
    /// newest entry.
    Log(VecDeque<Micros>),
    /// This and the next are the *records* of limits that keep more than a count. One of another
    /// kind is treated as empty, and is replaced.
    Distinct(Box<Values>),
    Surge(Box<Detector>),
}

impl Default for Usage {
    fn default() -> Self {
        Self::Counts {
            previous: 0,
            span: None,
        }
    }
}

/// What the memory store weighs a state by when it must evict one, without knowing its rule.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Worth {
    pub(crate) counts_failures: bool,
    /// The share of its limit that the count makes up, in 255ths. It stops at the whole.
    pub(crate) share_used: u8,
}

impl Worth {
    #[inline]
    pub(crate) fn share(count: u64, capacity: u64) -> u8 {
        (255.0 * count as f32 / capacity as f32) as u8
    }
}

/// A reservation or an in-flight slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Hold {
    pub(crate) ticket: Ticket,
    pub(crate) until: Micros,
}

impl State {
    /// Creates a state from the numbers that another store holds. `previous` is a sliding window's
    /// count for the window before that of `at`.
    pub fn from_counts(at: Micros, count: u64, previous: u64) -> Self {
        let mut state = Self::default();
        state.set(at, count, previous);
        state
    }

    /// Returns a sliding window's count for the window before that of `at`.
    #[inline]
    pub(crate) fn previous(&self) -> u64 {
        match (self.previous, self.boxed_usage()) {
            (u16::MAX, Some(&Usage::Counts { previous, .. })) => previous,
            (previous, _) => previous.into(),
        }
    }

    /// Replaces the usage. Holds stay.
    #[inline]
    pub(crate) fn set(&mut self, at: Micros, count: u64, previous: u64) {
        self.at = if count + previous == 0 { 0 } else { at };
        self.count = count;
        self.previous = u16::try_from(previous).unwrap_or(u16::MAX);
        if self.extra.is_some() || self.previous == u16::MAX {
            let span = self.span().filter(|_| count + previous > 0);
            self.extra_mut().usage = Usage::Counts { previous, span };
        }
    }

    /// Replaces the usage with a log.
    pub(crate) fn set_log(&mut self, log: VecDeque<Micros>) {
        self.set(log.back().copied().unwrap_or(0), log.len() as u64, 0);
        if !log.is_empty() {
            self.extra_mut().usage = Usage::Log(log);
        }
    }

    pub(crate) fn clear(&mut self) {
        self.set(0, 0, 0);
    }

    /// Returns the log, unless the usage was written by another algorithm.
    pub(crate) fn log(&self) -> Option<&VecDeque<Micros>> {
        match self.boxed_usage()? {
            Usage::Log(log) => Some(log),
            _ => None,
        }
    }

    #[inline]
    pub(crate) fn span(&self) -> Option<Span> {
        match *self.boxed_usage()? {
            Usage::Counts { span, .. } => span,
            _ => None,
        }
    }

    #[inline]
    fn boxed_usage(&self) -> Option<&Usage> {
        Some(&self.extra.as_ref()?.usage)
    }

    /// Returns what the usage has in the box, if there is a box.
    pub(crate) fn boxed_usage_mut(&mut self) -> Option<&mut Usage> {
        Some(&mut self.extra.as_mut()?.usage)
    }

    #[inline]
    pub(crate) fn holds(&self) -> &[Hold] {
        self.extra.as_ref().map_or(&[], |extra| &extra.holds)
    }

    pub(crate) fn add_hold(&mut self, hold: Hold) {
        let holds = &mut self.extra_mut().holds;
        holds.insert(
            holds.partition_point(|other| other.until <= hold.until),
            hold,
        );
    }

    /// Removes a hold, and returns whether it existed.
    pub(crate) fn remove_hold(&mut self, ticket: Ticket) -> bool {
        let found = self.holds().iter().position(|hold| hold.ticket == ticket);
        found
            .map(|index| self.extra_mut().holds.remove(index))
            .is_some()
    }

    /// Returns the time until which evicting this state would lift a lock or lose a hold.
    pub(crate) fn protected_until(&self) -> Micros {
        let held = self.holds().last().map_or(0, |hold| hold.until);
        held.max(self.extra.as_ref().map_or(0, |extra| extra.locked_until))
    }

    /// Keeps the state until `time` at least. The expiry never moves closer, so that a request
    /// under a faster tier cannot cut short the usage of a slower one.
    #[inline]
    pub(crate) fn keep_until(&mut self, time: Micros) {
        let seconds = u32::try_from(time.div_ceil(SECOND)).unwrap_or(u32::MAX);
        self.expires = self.expires.max(seconds);
    }

    #[inline]
    pub(crate) fn is_expired(&self, now: Micros) -> bool {
        u64::from(self.expires) * SECOND <= now
    }

    /// Returns whether the state has more than fits in its four words.
    #[inline]
    pub(crate) fn has_extra(&self) -> bool {
        self.extra.is_some()
    }

    pub(crate) fn extra_mut(&mut self) -> &mut Extra {
        self.extra.get_or_insert_default()
    }

    /// Records the end of the lock, or zero for none, and frees the box if nothing needs it.
    #[inline]
    pub(crate) fn set_locked_until(&mut self, until: Micros) {
        if until == 0 && self.extra.is_none() {
            return;
        }
        let extra = self.extra_mut();
        extra.locked_until = until;
        let is_used = until > 0 || !extra.holds.is_empty() || self.log().is_some();
        if !is_used && self.span().is_none() && self.previous < u16::MAX {
            self.extra = None;
        }
    }

    /// Returns whether there is nothing to store.
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.count == 0 && self.previous == 0 && self.holds().is_empty()
    }
}
