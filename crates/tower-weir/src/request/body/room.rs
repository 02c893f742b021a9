//! The bound on the memory that buffered bodies take together.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// This much of each body takes no room, so that a flood of large bodies cannot keep logins out. It
/// is less than the server spends on the request's connection anyway.
pub(crate) const SMALL_BODY: usize = 4 * 1024;
const LEAST_ROOM: usize = 32 * 1024 * 1024;
/// How many bodies of the largest size always fit.
const LEAST_BODIES: usize = 32;

/// The bytes that are still free for buffered bodies.
pub(crate) struct Room(Arc<Semaphore>);

impl Room {
    pub(crate) fn for_bodies_of(max_size: usize) -> Self {
        let bytes = max_size
            .saturating_mul(LEAST_BODIES)
            .clamp(LEAST_ROOM, Semaphore::MAX_PERMITS);
        Self(Arc::new(Semaphore::new(bytes)))
    }
}

/// The room that one body has taken. Dropping it gives the room back.
#[derive(Debug, Default)]
pub(super) struct Space(Option<OwnedSemaphorePermit>);

impl Space {
    /// Takes room for a body of this `length`, and returns whether there was enough.
    pub(super) fn grow_to(&mut self, length: usize, room: &Room) -> bool {
        let taken = self.0.as_ref().map_or(0, OwnedSemaphorePermit::num_permits);
        let more = length.saturating_sub(SMALL_BODY + taken);
        if more == 0 {
            return true;
        }
        let more = u32::try_from(more).unwrap_or(u32::MAX);
        let Ok(permit) = Arc::clone(&room.0).try_acquire_many_owned(more) else {
            return false;
        };
        match &mut self.0 {
            Some(taken) => taken.merge(permit),
            None => self.0 = Some(permit),
        }
        true
    }
}
