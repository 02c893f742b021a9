//! A request body that records how it is read.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::task::Poll;

use axum::body::Body;
use futures_util::stream;

#[derive(Debug, Default)]
pub(crate) struct BodyProbe {
    polled: AtomicBool,
    bytes_read: AtomicUsize,
    ended: AtomicBool,
}

impl BodyProbe {
    /// A body of unknown length, whose chunks are all ready.
    pub(crate) fn chunks(count: usize, size: usize) -> (Arc<Self>, Body) {
        let mut chunks = (0..count).map(move |_| vec![b' '; size]);
        Self::watch(move || Poll::Ready(chunks.next()))
    }

    /// A body that never arrives.
    pub(crate) fn stalled() -> (Arc<Self>, Body) {
        Self::watch(|| Poll::Pending)
    }

    pub(crate) fn was_polled(&self) -> bool {
        self.polled.load(SeqCst)
    }

    pub(crate) fn bytes_read(&self) -> usize {
        self.bytes_read.load(SeqCst)
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.ended.load(SeqCst)
    }

    fn watch(
        mut next: impl FnMut() -> Poll<Option<Vec<u8>>> + Send + 'static,
    ) -> (Arc<Self>, Body) {
        let probe = Arc::new(Self::default());
        let seen = probe.clone();
        let stream = stream::poll_fn(move |_| {
            seen.polled.store(true, SeqCst);
            next().map(|chunk| {
                seen.ended.store(chunk.is_none(), SeqCst);
                let chunk = chunk?;
                seen.bytes_read.fetch_add(chunk.len(), SeqCst);
                Some(Ok::<_, Infallible>(chunk))
            })
        });
        (probe, Body::from_stream(stream))
    }
}
