//! What goes on the wire: refusals and rate-limit headers. Nothing here decides anything.

mod draft;
mod flood;
#[cfg(feature = "tonic")]
mod grpc;
mod headers;
mod number;
mod refusal;
mod responder;

pub(crate) use self::draft::{DraftItem, DraftItems};
pub use self::headers::HeaderStyle;
pub(crate) use self::headers::{HeaderStyles, RateLimitHeaders, Theirs};
pub(crate) use self::refusal::{KnownWait, ResponseStyle};
pub use self::refusal::{Refusal, Responder};
