//! Journals: keys of a shared store that hold bytes, which only instances interpret.
//!
//! Whatever is written to one ends in a random *stamp*. So a journal's length and its last eight
//! bytes tell whether a reader has seen all of it, even after a failover has lost its end.

use std::ptr;
use std::sync::{Arc, OnceLock};

/// How far a reader has read a journal.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Position {
    /// The number of bytes.
    pub length: u64,
    /// The last eight of them, little-endian.
    pub stamp: u64,
}

/// What one step on a journal sends, and what it gets back.
///
/// [`Op::Peek`](crate::Op::Peek) reads, and answers [`Never`](crate::Answer::Never) unless the journal ends at the
/// `known` position. [`Op::Charge`](crate::Op::Charge) does the same, and so refuses its request if there is news.
#[derive(Debug, Default)]
pub struct Exchange {
    /// How far the sender has read.
    pub known: Position,
    /// The bytes that an [`Op::Journal`](crate::Op::Journal) writes.
    pub written: Vec<u8>,
    /// The store puts what a read finds here.
    pub unread: OnceLock<Unread>,
}

/// The part of a journal that a reader lacked.
#[derive(Debug)]
pub struct Unread {
    /// Whether this is the whole journal, because it does not begin with what the reader knew.
    pub is_whole: bool,
    /// The bytes.
    pub bytes: Vec<u8>,
}

/// How an [`Op::Journal`](crate::Op::Journal) writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JournalOp {
    /// Adds to the end.
    Append,
    /// Replaces it all.
    Set,
    /// Replaces it all, if it ends at the known position.
    Compact,
}

impl Exchange {
    pub(crate) fn reading(known: Position) -> Arc<Self> {
        Self::writing(known, Vec::new())
    }

    pub(crate) fn writing(known: Position, written: Vec<u8>) -> Arc<Self> {
        Arc::new(Self {
            known,
            written,
            unread: OnceLock::new(),
        })
    }

    /// Returns where the journal ends, once the store has answered a read.
    pub(crate) fn end(&self) -> Option<Position> {
        let Unread { is_whole, bytes } = self.unread.get()?;
        let start = match is_whole {
            true => Position::default(),
            false => self.known,
        };
        let stamp = bytes.last_chunk().copied().map(u64::from_le_bytes);
        Some(Position {
            length: start.length + bytes.len() as u64,
            stamp: stamp.unwrap_or(start.stamp),
        })
    }
}

/// Each exchange gets an answer of its own, so no two are equal.
impl PartialEq for Exchange {
    fn eq(&self, other: &Self) -> bool {
        ptr::eq(self, other)
    }
}

impl Eq for Exchange {}
