//! The body types that the layer can read, and how each one is made again.
//!
//! The inner service takes the same body type as the layer, and that type need not even implement
//! [`Body`](http_body::Body). So the layer recognises a body by its type, and after reading it, makes another of
//! that type through the public API of the crate that defines it.

#[cfg(feature = "hyper")]
mod incoming;
mod replay;
#[cfg(feature = "hyper")]
mod wrappers;

use std::any::Any;

use bytes::Bytes;
use http_body_util::combinators::{BoxBody, UnsyncBoxBody};
use http_body_util::{BodyExt, Empty, Full, Limited};

pub(super) use self::replay::{BoxError, Replay, Restore};
use self::replay::{Erased, Remake, take};
#[cfg(feature = "hyper")]
pub(super) use self::wrappers::is_timeout;

/// Takes the body out of `slot`, an `Option<B>`, if `B` is a known type.
///
/// This is not generic, so that the code for all those types is compiled once, and not in the app.
pub(super) fn take_known(slot: &mut dyn Any) -> Option<Erased> {
    let takers: &[fn(&mut dyn Any) -> Option<Erased>] = &[
        #[cfg(feature = "axum")]
        take_bare_or_wrapped::<axum::body::Body>,
        #[cfg(feature = "hyper")]
        take_bare_or_wrapped::<hyper::body::Incoming>,
        #[cfg(feature = "tonic")]
        take_bare_or_wrapped::<tonic::body::Body>,
        take_bare_or_wrapped::<BoxBody<Bytes, BoxError>>,
        take_bare_or_wrapped::<UnsyncBoxBody<Bytes, BoxError>>,
        take_bare_or_wrapped::<Full<Bytes>>,
        take::<String>,
        take::<Empty<Bytes>>,
    ];
    takers.iter().find_map(|take| take(slot))
}

fn take_bare_or_wrapped<B: Remake>(slot: &mut dyn Any) -> Option<Erased> {
    let taken = take::<B>(slot).or_else(|| take::<Limited<B>>(slot));
    #[cfg(feature = "hyper")]
    let taken = taken.or_else(|| wrappers::take_wrapped::<B>(slot));
    taken
}

#[cfg(feature = "axum")]
impl Remake for axum::body::Body {
    fn remake(content: Replay) -> Option<Self> {
        Some(Self::new(content.into_body()))
    }
}

#[cfg(feature = "tonic")]
impl Remake for tonic::body::Body {
    fn remake(content: Replay) -> Option<Self> {
        Some(Self::new(content.into_body()))
    }
}

impl Remake for BoxBody<Bytes, BoxError> {
    fn remake(content: Replay) -> Option<Self> {
        Some(content.into_body().boxed())
    }
}

impl Remake for UnsyncBoxBody<Bytes, BoxError> {
    fn remake(content: Replay) -> Option<Self> {
        Some(content.into_body().boxed_unsync())
    }
}

impl Remake for Full<Bytes> {
    fn remake(content: Replay) -> Option<Self> {
        content.into_bytes().map(Self::new)
    }
}

impl Remake for String {
    fn remake(content: Replay) -> Option<Self> {
        Self::from_utf8(content.into_bytes()?.into()).ok()
    }
}

impl Remake for Empty<Bytes> {
    fn remake(_: Replay) -> Option<Self> {
        Some(Self::new())
    }
}

/// The original limit is enforced as the body is read through it.
impl<B: Remake> Remake for Limited<B> {
    fn remake(content: Replay) -> Option<Self> {
        Some(Self::new(B::remake(content)?, usize::MAX))
    }
}
