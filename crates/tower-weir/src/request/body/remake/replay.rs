//! The content of a body that has been read, and the means to make a body of the same type from it.

use std::any::Any;
use std::fmt;
use std::future::ready;
use std::pin::Pin;

use bytes::Bytes;
use futures_util::{FutureExt, stream};
use http::HeaderMap;
use http_body::Body;
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Either, Full, StreamBody};
use parking_lot::Mutex;

pub(crate) type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// The bytes and trailers of a body.
#[derive(Default)]
pub(crate) struct Replay {
    pub(crate) bytes: Bytes,
    pub(crate) trailers: Option<HeaderMap>,
    /// A body that was not read to its end. It stands in place of the bytes and the trailers.
    pub(crate) unread: Option<UnsyncBoxBody<Bytes, BoxError>>,
}

impl Replay {
    /// Returns a body that yields them again.
    pub(super) fn into_body(self) -> impl Body<Data = Bytes, Error = BoxError> + Send + Sync {
        // The lock only makes the body `Sync`.
        if let Some(mut body) = self.unread.map(Mutex::new) {
            let frames = stream::poll_fn(move |cx| Pin::new(body.get_mut()).poll_frame(cx));
            return Either::Left(StreamBody::new(frames));
        }
        let data = Full::new(self.bytes);
        Either::Right(match self.trailers {
            None => Either::Left(data),
            Some(trailers) => Either::Right(data.with_trailers(ready(Some(Ok(trailers))))),
        })
    }

    /// Returns the bytes of a body that came from memory, and so never has to be waited for.
    pub(super) fn into_bytes(self) -> Option<Bytes> {
        match self.unread {
            Some(body) => Some(body.collect().now_or_never()?.ok()?.to_bytes()),
            None => Some(self.bytes),
        }
    }
}

/// Shows only the length, because the bytes may hold a password.
impl fmt::Debug for Replay {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Replay")
            .field("len", &self.bytes.len())
            .finish_non_exhaustive()
    }
}

/// Makes a body of one type `B`, and puts it in the slot if the slot is an `Option<B>`.
pub(crate) type Restore = fn(Replay, &mut dyn Any);

/// A body whose type has been erased, and the function that makes that type again.
pub(crate) type Erased = (UnsyncBoxBody<Bytes, BoxError>, Restore);

/// A body type that can be made from its content.
pub(super) trait Remake:
    Body<Data = Bytes, Error: Into<BoxError>> + Send + Sized + 'static
{
    fn remake(content: Replay) -> Option<Self>;
}

pub(super) fn take<B: Remake>(slot: &mut dyn Any) -> Option<Erased> {
    let body = slot.downcast_mut::<Option<B>>()?.take()?;
    Some((body.map_err(Into::into).boxed_unsync(), restore::<B>))
}

fn restore<B: Remake>(content: Replay, slot: &mut dyn Any) {
    if let Some(slot) = slot.downcast_mut::<Option<B>>() {
        *slot = B::remake(content);
    }
}
