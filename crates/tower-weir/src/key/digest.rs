//! Turns a key's values into the id of a counter.
//!
//! This is part of the stored format: a change here renames every key in Redis.

use std::fmt;
use std::net::Ipv4Addr;

use siphasher::sip128::SipHasher13;
use tower_weir_core::Id;

use super::frame::{self, Frame, Tag};

/// A limiter's key for digests.
#[derive(Clone)]
pub(crate) struct Digests {
    key: [u8; 32],
    /// Whether ids leave the process. If so they are BLAKE3 digests, which resist collisions even
    /// with no secret. Otherwise the key is random and private, so the faster SipHash is enough.
    shared: bool,
    /// Whether the key comes from a secret, so that nobody else can compute a digest.
    is_keyed: bool,
}

/// A digest of a policy and a key's values: who is counted, whatever the rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Subject(pub(crate) [u64; 2]);

/// Digests for one policy's subjects, or for one rule's ids.
#[derive(Clone)]
pub(crate) struct Salt(Digests);

impl Digests {
    pub(crate) fn private() -> Self {
        Self {
            key: random(),
            shared: false,
            is_keyed: true,
        }
    }

    /// Returns the digests that every instance with this secret agrees on.
    pub(crate) fn shared(secret: &[u8]) -> Self {
        Self {
            key: blake3::derive_key("tower-weir 1 stored keys", secret),
            shared: true,
            is_keyed: !secret.is_empty(),
        }
    }

    pub(crate) fn is_keyed(&self) -> bool {
        self.is_keyed
    }

    /// Returns a different salt for each list of names.
    pub(crate) fn salt(&self, names: &[&str]) -> Salt {
        let mut hasher = blake3::Hasher::new_keyed(&self.key);
        for name in names {
            hasher
                .update(&(name.len() as u64).to_le_bytes())
                .update(name.as_bytes());
        }
        Salt(Self {
            key: hasher.finalize().into(),
            ..*self
        })
    }
}

impl Salt {
    #[inline]
    pub(crate) fn subject(&self, frame: &Frame) -> Subject {
        Subject(self.digest(frame.bytes()))
    }

    /// Returns what [`subject`](Self::subject) would for a key that is an IPv4 address alone. That
    /// covers most requests, and input of a fixed length is faster to digest.
    #[inline(always)]
    pub(crate) fn ipv4_subject(&self, address: Ipv4Addr) -> Subject {
        Subject(self.digest(&frame::ipv4(Tag::Ipv4, address)))
    }

    #[inline(always)]
    pub(crate) fn id(&self, subject: Subject) -> Id {
        let Subject([low, high]) = subject;
        let digest = if self.0.shared {
            self.digest(subject.0.map(u64::to_le_bytes).as_flattened())
        } else {
            // The memory store needs no second digest. It places a key by its first word, so one
            // caller's counters lie together.
            [low, high ^ words(&self.0.key)[0]]
        };
        let group = (high >> 32) as u32;
        Id { digest, group }
    }

    #[inline(always)]
    pub(crate) fn digest(&self, bytes: &[u8]) -> [u64; 2] {
        if self.0.shared {
            return words(blake3::keyed_hash(&self.0.key, bytes).as_bytes());
        }
        let [first, second] = words(&self.0.key);
        let hash = SipHasher13::new_with_keys(first, second).hash(bytes);
        [hash.h1, hash.h2]
    }
}

impl fmt::Debug for Salt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Salt").finish_non_exhaustive()
    }
}

#[inline]
fn words(bytes: &[u8; 32]) -> [u64; 2] {
    let (words, _) = bytes.as_chunks();
    [u64::from_le_bytes(words[0]), u64::from_le_bytes(words[1])]
}

/// Returns bytes from the operating system's random generator. It panics if there is none, as
/// making a `HashMap` would, so only set-up code calls it.
pub(crate) fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("the operating system gives no random numbers");
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_ipv4_address_has_the_subject_of_its_frame() {
        let address = Ipv4Addr::new(192, 0, 2, 1);
        let mut frame = Frame::default();
        frame.push_address([Tag::Ipv4, Tag::Ipv6], address.into());
        for digests in [Digests::private(), Digests::shared(b"secret")] {
            let salt = digests.salt(&["policy"]);
            assert_eq!(salt.ipv4_subject(address), salt.subject(&frame));
        }
    }
}
