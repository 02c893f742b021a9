//! Questions that building a policy asks about a key.

use http::HeaderName;

use super::{Key, Node, Source};
use crate::request::body::Field;

impl Key {
    /// Returns whether the key says nothing about who is calling, so strangers share its counters.
    pub(crate) fn is_shared(&self) -> bool {
        !self.any(&|source| source.kind() != Kind::Shared)
    }

    /// Returns whether a client can get a fresh counter just by sending another value. An account's
    /// name is left out, since its counter protects whoever is named.
    pub(crate) fn is_client_chosen(&self) -> bool {
        self.has(Kind::ClientChosen)
    }

    /// Returns whether the key reads the client's address or subnet.
    pub(crate) fn reads_address(&self) -> bool {
        self.has(Kind::Address)
    }

    /// Returns whether each of the key's counters belongs to one address.
    pub(crate) fn always_reads_ip(&self) -> bool {
        !self.may_come_from(&|source| *source != Source::Ip)
    }

    /// Returns whether the key needs nothing but the client's address and the request's route.
    pub(crate) fn is_by_address_alone(&self) -> bool {
        let is_other = |source: &Source| !matches!(source.kind(), Kind::Address | Kind::Shared);
        self.reads_address() && !self.any(&is_other)
    }

    /// Returns whether the key reads an account name, which is folded.
    pub(crate) fn reads_account(&self) -> bool {
        self.has(Kind::Account)
    }

    pub(crate) fn reads_user(&self) -> bool {
        self.any(&|source| *source == Source::User)
    }

    /// Returns whether an [`Identity`](crate::Identity) can give part of the key.
    pub(crate) fn reads_identity(&self) -> bool {
        self.any(&|source| matches!(source, Source::User | Source::Custom(_, None)))
    }

    pub(crate) fn reads_basic_user(&self) -> bool {
        self.any(&|source| *source == Source::BasicUser)
    }

    /// Returns whether a function of the app's, or a [`Caller`](crate::Caller), gives part of it.
    pub(crate) fn is_custom(&self) -> bool {
        self.has(Kind::Custom)
    }

    /// Returns whether some requests may lack the key.
    pub(crate) fn may_be_missing(&self) -> bool {
        !self.may_come_from(&Source::is_in_every_request)
    }

    /// Returns whether attempts on different accounts can share one of the key's counters.
    pub(crate) fn may_span_accounts(&self) -> bool {
        self.may_come_from(&|source| source.is_in_every_request() || *source == Source::Host)
    }

    /// Returns whether the key reads a credential, so that every guess has a value of its own.
    pub(crate) fn reads_secret(&self) -> bool {
        self.any(&|source| match source {
            Source::ApiKey => true,
            source => source.name().1.is_some_and(is_secret_name),
        })
    }

    /// Returns whether `part` is this key, or one of the keys that it is made of.
    pub(crate) fn contains(&self, part: &Key) -> bool {
        match &self.0 {
            _ if self == part => true,
            Node::FirstOf(keys) | Node::Both(keys) => keys.iter().any(|key| key.contains(part)),
            Node::One(_) | Node::Invalid(_) => false,
        }
    }

    /// Returns the body fields that the key reads.
    pub(crate) fn fields(&self) -> impl Iterator<Item = &Field> {
        self.sources()
            .into_iter()
            .filter_map(|source| match source {
                Source::Field(field) | Source::Account(field) => Some(field),
                _ => None,
            })
    }

    pub(crate) fn reads_body(&self) -> bool {
        self.any(&|source| matches!(source, Source::Field(_) | Source::Account(_)))
    }

    /// Returns the headers that the key reads by name.
    pub(crate) fn headers(&self) -> impl Iterator<Item = &HeaderName> {
        self.sources()
            .into_iter()
            .filter_map(|source| match source {
                Source::Header(name) => Some(name),
                _ => None,
            })
    }

    /// Returns each source that the key is made of, as a key of its own.
    pub(crate) fn parts(&self) -> Vec<Key> {
        let alone = |source: &Source| Key(Node::One(source.clone()));
        self.sources().into_iter().map(alone).collect()
    }

    /// Returns each key that this one can stand for, in the order in which they are tried.
    pub(crate) fn choices(&self) -> Vec<Key> {
        match &self.0 {
            Node::FirstOf(keys) => keys.iter().flat_map(Key::choices).collect(),
            Node::Both(keys) => {
                let pairs_with = |first: Key| {
                    let seconds = keys[1].choices().into_iter();
                    seconds.map(move |second| first.clone().and(second))
                };
                keys[0].choices().into_iter().flat_map(pairs_with).collect()
            }
            Node::One(_) | Node::Invalid(_) => vec![self.clone()],
        }
    }

    /// Returns the part of the key that is the same wherever its caller connects from, and whatever
    /// they ask for.
    pub(crate) fn personal_part(&self) -> Option<Key> {
        match &self.0 {
            Node::FirstOf(keys) => keys.iter().filter_map(Key::personal_part).reduce(Key::or),
            Node::Both(keys) => {
                let personal = keys.iter().filter(|key| !key.is_shared());
                personal.filter_map(Key::personal_part).reduce(Key::and)
            }
            Node::One(_) | Node::Invalid(_) => (!self.reads_address()).then(|| self.clone()),
        }
    }

    fn has(&self, kind: Kind) -> bool {
        self.any(&|source| source.kind() == kind)
    }

    /// Returns whether any of the key's sources is `wanted`. It does not allocate, so requests can ask.
    pub(super) fn any(&self, wanted: &impl Fn(&Source) -> bool) -> bool {
        match &self.0 {
            Node::One(source) => wanted(source),
            Node::FirstOf(keys) | Node::Both(keys) => keys.iter().any(|key| key.any(wanted)),
            Node::Invalid(_) => false,
        }
    }

    /// Returns whether one of the key's alternatives is made only of sources that are `wanted`.
    fn may_come_from(&self, wanted: &impl Fn(&Source) -> bool) -> bool {
        match &self.0 {
            Node::One(source) => wanted(source),
            Node::FirstOf(keys) => keys.iter().any(|key| key.may_come_from(wanted)),
            Node::Both(keys) => keys.iter().all(|key| key.may_come_from(wanted)),
            Node::Invalid(_) => false,
        }
    }

    fn sources(&self) -> Vec<&Source> {
        match &self.0 {
            Node::One(source) => vec![source],
            Node::FirstOf(keys) | Node::Both(keys) => keys.iter().flat_map(Key::sources).collect(),
            Node::Invalid(_) => Vec::new(),
        }
    }
}

/// Returns whether a field, a parameter or a header of this name usually holds a secret.
pub(crate) fn is_secret_name(name: &str) -> bool {
    const ENDINGS: [&str; 6] = [
        "password",
        "passwd",
        "passphrase",
        "pwd",
        "secret",
        "authorization",
    ];
    const WORDS: [&str; 7] = ["pass", "pw", "code", "passcode", "pin", "otp", "totp"];
    // JSON nests names with dots, and forms with brackets.
    let last = name.rsplit(['.', '[', ']']).find(|part| !part.is_empty());
    let last = last.unwrap_or_default().to_ascii_lowercase();
    ENDINGS.iter().any(|ending| last.ends_with(ending)) || WORDS.contains(&&*last)
}

/// Who controls a source's value.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    /// The network does.
    Address,
    /// It has few values, and strangers share them.
    Shared,
    /// The app, or Weir, has verified it.
    Verified,
    /// The client can send any value.
    ClientChosen,
    /// The client can name any account.
    Account,
    /// Only the app knows.
    Custom,
}

impl Source {
    fn is_in_every_request(&self) -> bool {
        matches!(self.kind(), Kind::Address | Kind::Shared) || *self == Self::Fingerprint
    }

    fn kind(&self) -> Kind {
        match self {
            Self::Ip | Self::Subnet => Kind::Address,
            Self::Global | Self::Route | Self::Method => Kind::Shared,
            Self::User | Self::Device => Kind::Verified,
            Self::ApiKey
            | Self::Fingerprint
            | Self::Host
            | Self::Header(_)
            | Self::Cookie(_)
            | Self::Query(_)
            | Self::Field(_) => Kind::ClientChosen,
            Self::Account(_) | Self::BasicUser => Kind::Account,
            Self::Custom(..) => Kind::Custom,
        }
    }
}
