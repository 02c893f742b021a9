//! Keys by name, as the policy file and [`Caller::key`](crate::Caller::key) spell them.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

use super::{Key, Node, Source};
use crate::model::display::printable;
use crate::model::error::{BuildError, BuildErrorKind};

impl Source {
    /// Returns the part of the name before the colon, and the part after it.
    pub(super) fn name(&self) -> (&str, Option<&str>) {
        match self {
            Self::Ip => ("ip", None),
            Self::Subnet => ("subnet", None),
            Self::User => ("user", None),
            Self::ApiKey => ("api-key", None),
            Self::Fingerprint => ("fingerprint", None),
            Self::Route => ("route", None),
            Self::Method => ("method", None),
            Self::Host => ("host", None),
            Self::BasicUser => ("basic-user", None),
            Self::Global => ("global", None),
            Self::Device => ("device", None),
            Self::Header(name) => ("header", Some(name.as_str())),
            Self::Cookie(name) => ("cookie", Some(name)),
            Self::Query(name) => ("query", Some(name)),
            Self::Field(field) => ("field", Some(field.name())),
            Self::Account(field) => ("account", Some(field.name())),
            Self::Custom(name, _) => (name, None),
        }
    }

    fn describe_for_client(&self) -> Option<String> {
        Some(match self {
            Self::Field(field) | Self::Account(field) => format!("the body field {}", field.name()),
            Self::Header(name) => format!("the header {name}"),
            Self::Cookie(name) => format!("the cookie {name}"),
            Self::Query(name) => format!("the query parameter {name}"),
            Self::ApiKey => "an API key".to_owned(),
            Self::BasicUser => "a user name in Basic credentials".to_owned(),
            Self::Host => "a host".to_owned(),
            Self::User => "a signed-in user".to_owned(),
            Self::Ip
            | Self::Subnet
            | Self::Fingerprint
            | Self::Route
            | Self::Method
            | Self::Global
            | Self::Custom(..)
            | Self::Device => return None,
        })
    }

    /// Returns whether a caller means this source by `name`. An account's field may be left out.
    pub(super) fn answers_to(&self, name: &str) -> bool {
        let (kind, detail) = split(name);
        match self {
            Self::Custom(own, _) => own == name || (kind == "named" && detail == Some(own)),
            Self::Device => false,
            Self::Account(own) => kind == "account" && detail.is_none_or(|name| name == own.name()),
            Self::BasicUser => kind == "account" || kind == "basic-user",
            Self::Header(own) => {
                kind == "header"
                    && detail.is_some_and(|name| name.eq_ignore_ascii_case(own.as_str()))
            }
            _ => self.name() == (&*kind, detail),
        }
    }
}

impl Key {
    /// Returns whether some part of this key is what a caller means by `name`.
    pub(crate) fn reads(&self, name: &str) -> bool {
        self.any(&|source| source.answers_to(name))
    }

    /// Describes what a client must send for this key, such as `the body field email`. Returns
    /// `None` if the client does not send it, or if the name is the app's own business.
    pub(crate) fn describe_for_client(&self) -> Option<String> {
        let (keys, word) = match &self.0 {
            Node::One(source) => return source.describe_for_client(),
            Node::Invalid(_) => return None,
            Node::FirstOf(keys) => (keys, " or "),
            Node::Both(keys) => (keys, " and "),
        };
        let parts: Vec<String> = keys.iter().filter_map(Key::describe_for_client).collect();
        (!parts.is_empty()).then(|| parts.join(word))
    }
}

fn split(name: &str) -> (Cow<'_, str>, Option<&str>) {
    let (kind, detail) = match name.split_once(':') {
        Some((kind, detail)) => (kind, Some(detail.trim())),
        None => (name, None),
    };
    let is_plain = kind
        .bytes()
        .all(|byte| byte.is_ascii_lowercase() || byte == b'-');
    let kind = if is_plain {
        kind.into()
    } else {
        kind.trim()
            .to_ascii_lowercase()
            .replace(['_', ' '], "-")
            .into()
    };
    (kind, detail)
}

impl FromStr for Key {
    type Err = BuildError;

    fn from_str(name: &str) -> Result<Self, BuildError> {
        let (kind, detail) = split(name);
        let key = match (&*kind, detail) {
            ("ip", None) => super::ip(),
            ("subnet", None) => super::subnet(),
            ("user", None) => super::user(),
            ("api-key", None) => super::api_key(),
            ("fingerprint", None) => super::fingerprint(),
            ("route", None) => super::route(),
            ("method", None) => super::method(),
            ("host", None) => super::host(),
            ("basic-user", None) => super::basic_user(),
            ("global", None) => super::global(),
            ("header", Some(name)) => super::header(name),
            ("cookie", Some(name)) => super::cookie(name),
            ("query", Some(name)) => super::query(name),
            ("field", Some(name)) => super::field(name),
            ("account", Some(name)) => super::account(name),
            ("named", Some(name)) => super::named(name),
            _ => {
                let problem = format!(
                    "{name:?} is not a key: use ip, subnet, user, api-key, fingerprint, route, \
                     method, host, global, basic-user, header:NAME, cookie:NAME, query:NAME, \
                     field:NAME, account:NAME or named:NAME"
                );
                return Err(BuildError::new(BuildErrorKind::Malformed, "key", problem));
            }
        };
        key.validate().map(|()| key)
    }
}

/// Writes the key in words, such as `(user or api-key) and route`.
impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (keys, word) = match &self.0 {
            Node::One(source) => {
                return match source.name() {
                    (kind, Some(detail)) => write!(f, "{kind}:{}", printable(detail)),
                    (kind, None) => f.write_str(&printable(kind)),
                };
            }
            Node::Invalid(_) => return f.write_str("invalid"),
            Node::FirstOf(keys) => (keys, "or"),
            Node::Both(keys) => (keys, "and"),
        };
        let [first, second] = keys.each_ref().map(|key| match (&self.0, &key.0) {
            (Node::FirstOf(_), Node::Both(_)) | (Node::Both(_), Node::FirstOf(_)) => {
                format!("({key})")
            }
            _ => key.to_string(),
        });
        write!(f, "{first} {word} {second}")
    }
}
