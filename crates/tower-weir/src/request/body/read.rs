//! Reads a request's body within limits of size and time, and hands the same bytes on.

use std::error::Error;
use std::time::Duration;
use std::{iter, mem};

use bytes::{Bytes, BytesMut};
use futures_util::{StreamExt, stream};
use http::HeaderMap;
use http_body::{Body, Frame};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, BodyStream, LengthLimitError, StreamBody};

use super::remake::{self, BoxError, Replay, Restore};
use super::room::{Room, Space};
use crate::model::reason::Reason;

/// Frames without data escape the size limit and, if they are always ready, the time-out too.
const MAX_EMPTY_FRAMES: usize = 1024;

/// Takes a body whose type [`Buffered::restore`] can make again, and gives any other body back.
/// It does not poll the body.
pub(crate) fn take<B: 'static>(body: B) -> Result<Taken, B> {
    let mut slot = Some(body);
    match (remake::take_known(&mut slot), slot) {
        (Some((body, restore)), _) => Ok(Taken {
            body,
            restore,
            _space: Space::default(),
        }),
        (None, Some(body)) => Err(body),
        (None, None) => unreachable!("a body is either taken or left in its slot"),
    }
}

/// A body that has been taken from its request, and not read yet.
#[derive(Debug)]
pub(crate) struct Taken {
    body: UnsyncBoxBody<Bytes, BoxError>,
    restore: Restore,
    /// The room of what has been [put back](Self::read_or_put_back).
    _space: Space,
}

/// What has been taken out of a body so far.
#[derive(Default)]
struct Progress {
    bytes: BytesMut,
    trailers: Option<HeaderMap>,
    space: Space,
    /// The frame or the error at which reading was given up.
    obstacle: Option<Result<Frame<Bytes>, BoxError>>,
}

impl Taken {
    /// Reads the whole body. `timeout` covers all of it, so a slow sender cannot extend it.
    pub(crate) async fn read(
        &mut self,
        max_bytes: usize,
        timeout: Duration,
        room: &Room,
    ) -> Result<Buffered, Reason> {
        let mut progress = Progress::default();
        let read = tokio::time::timeout(timeout, self.collect(&mut progress, max_bytes, room));
        read.await.unwrap_or(Err(Reason::BodyTimeout))
    }

    /// Reads the whole body if it can. If not, the body yields all that it would have yielded unread,
    /// its error included.
    pub(crate) async fn read_or_put_back(
        &mut self,
        max_bytes: usize,
        timeout: Duration,
        room: &Room,
    ) -> Option<Buffered> {
        let mut progress = Progress::default();
        let read = tokio::time::timeout(timeout, self.collect(&mut progress, max_bytes, room));
        if let Ok(Ok(buffered)) = read.await {
            return Some(buffered);
        }
        let data = (!progress.bytes.is_empty()).then(|| Frame::data(progress.bytes.freeze()));
        let taken = data
            .into_iter()
            .chain(progress.trailers.map(Frame::trailers));
        let taken = stream::iter(taken.map(Ok).chain(progress.obstacle));
        let rest = BodyStream::new(mem::take(&mut self.body));
        self.body = StreamBody::new(taken.chain(rest)).boxed_unsync();
        self._space = progress.space;
        None
    }

    /// Makes a body that yields what is left of this one. Returns `None` if `B` is not the type that
    /// was taken.
    pub(crate) fn restore<B: 'static>(self) -> Option<B> {
        let content = Replay {
            unread: Some(self.body),
            ..Replay::default()
        };
        let mut slot = None::<B>;
        (self.restore)(content, &mut slot);
        slot
    }

    /// Returns the most bytes that the body can hold, if it knows.
    pub(crate) fn most_bytes(&self) -> Option<u64> {
        self.body.size_hint().upper()
    }

    /// Returns whether the body is known to have nothing left to read.
    pub(crate) fn is_empty(&self) -> bool {
        self.body.is_end_stream()
    }

    /// Reads and drops up to `max_bytes` of the body. Returns whether that was all of it.
    pub(crate) async fn discard(&mut self, max_bytes: u64) -> bool {
        let (mut size, mut empty_frames) = (0, 0);
        while size <= max_bytes && empty_frames <= MAX_EMPTY_FRAMES {
            let length = match self.body.frame().await {
                Some(Ok(frame)) => frame.data_ref().map_or(0, Bytes::len),
                Some(Err(_)) => return false,
                None => return true,
            };
            size += length as u64;
            empty_frames += usize::from(length == 0);
        }
        false
    }

    async fn collect(
        &mut self,
        progress: &mut Progress,
        max_bytes: usize,
        room: &Room,
    ) -> Result<Buffered, Reason> {
        if self.body.size_hint().lower() > max_bytes as u64 {
            return Err(Reason::BodyTooLarge);
        }
        let mut empty_frames = 0;
        while let Some(frame) = self.body.frame().await {
            let data = frame.as_ref().ok().and_then(Frame::data_ref);
            empty_frames += usize::from(data.is_none_or(Bytes::is_empty));
            let added = match &frame {
                Ok(_) if empty_frames > MAX_EMPTY_FRAMES => Err(Reason::UnreadableKey),
                Ok(frame) => progress.add(frame, max_bytes, room),
                Err(error) => Err(classify(&**error)),
            };
            added.inspect_err(|_| progress.obstacle = Some(frame))?;
        }
        let Progress {
            bytes,
            trailers,
            space,
            ..
        } = mem::take(progress);
        Ok(Buffered {
            content: Replay {
                bytes: bytes.freeze(),
                trailers,
                unread: None,
            },
            restore: self.restore,
            _space: space,
        })
    }
}

impl Progress {
    fn add(&mut self, frame: &Frame<Bytes>, max_bytes: usize, room: &Room) -> Result<(), Reason> {
        match frame.data_ref() {
            Some(data) if data.len() > max_bytes - self.bytes.len() => {
                return Err(Reason::BodyTooLarge);
            }
            Some(data) if !self.space.grow_to(self.bytes.len() + data.len(), room) => {
                return Err(Reason::Overloaded);
            }
            Some(data) => self.bytes.extend_from_slice(data),
            None if self.trailers.is_none() => self.trailers = frame.trailers_ref().cloned(),
            None => return Err(Reason::UnreadableKey),
        }
        Ok(())
    }
}

/// A body that has been read into memory.
#[derive(Debug)]
pub(crate) struct Buffered {
    content: Replay,
    restore: Restore,
    _space: Space,
}

impl Buffered {
    pub(crate) fn bytes(&self) -> &Bytes {
        &self.content.bytes
    }

    /// Makes a body with the same bytes and trailers. Returns `None` if `B` is not the type that
    /// was taken.
    pub(crate) fn restore<B: 'static>(self) -> Option<B> {
        let mut slot = None::<B>;
        (self.restore)(self.content, &mut slot);
        slot
    }
}

/// Finds the error of an outer layer's size limit or time-out, however often it has been wrapped.
fn classify(error: &(dyn Error + 'static)) -> Reason {
    for cause in iter::successors(Some(error), |&error| error.source()) {
        if cause.is::<LengthLimitError>() {
            return Reason::BodyTooLarge;
        }
        #[cfg(feature = "hyper")]
        if remake::is_timeout(cause) {
            return Reason::BodyTimeout;
        }
    }
    Reason::UnreadableKey
}

#[cfg(test)]
mod tests;
