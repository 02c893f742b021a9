//! Everything that is known about a caller while a policy decides.

use std::borrow::Cow;
use std::net::IpAddr;
use std::sync::OnceLock;

use http::Extensions;
use http::request::Parts;

use super::body::Field;
use super::caller::Caller;
use super::client_ip::{ClientIp, NoAddress};
use super::folding::{Folding, fold_account};
use crate::model::callback::Callback;
use crate::model::identity::Identity;
use crate::model::reason::Reason;
use crate::model::tier::Tier;
use crate::model::user::User;

/// What has been found out about a request that had to wait for its policy.
#[derive(Default)]
pub(crate) struct Findings {
    /// Each body field, and the value that was found for it.
    pub(crate) fields: Vec<(Field, Result<Option<String>, Reason>)>,
    /// Whether a body was read, and was not empty.
    pub(crate) has_body: bool,
    /// The reason that the body could not be read, if it could not.
    pub(crate) body_error: Option<Reason>,
    /// An account's name, and the form under which it is counted. Many keys read it, and folding a
    /// long name takes a while.
    counted_name: OnceLock<(String, Result<String, Reason>)>,
}

/// How a policy was chosen for a request.
#[derive(Clone, Copy)]
pub(crate) struct RouteMatch<'a> {
    /// The pattern that matched.
    pub(crate) pattern: Option<&'a str>,
    /// Whether the request surely reaches that route. Another spelling of its path is counted too,
    /// but the router may send that to a different handler.
    pub(crate) is_routed: bool,
}

impl RouteMatch<'_> {
    /// The match of a policy that applies whatever the route.
    pub(crate) const ANY: Self = Self {
        pattern: None,
        is_routed: true,
    };
}

/// The id in a known-device cookie.
pub(crate) type DeviceId = [u8; 16];

/// Reads the user's id from the app's own request extension.
pub(crate) type ReadUser = dyn Fn(&Extensions) -> Option<String> + Send + Sync;

/// A limiter's settings for reading requests.
#[derive(Clone, Debug, Default)]
pub(crate) struct RequestSettings {
    pub(crate) client_ip: ClientIp,
    pub(crate) read_user: Option<Callback<ReadUser>>,
    pub(crate) folding: Folding,
}

/// Why a policy is asked.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Mode {
    /// To admit and charge the caller, or refuse them.
    #[default]
    Charge,
    /// To tell what charging would say, and charge and record nothing.
    Peek,
    /// To charge the caller, waiting for quota if need be.
    Wait,
}

/// What a policy is asked about.
#[derive(Clone, Copy)]
pub(crate) enum Input<'a> {
    /// A request that is passing through the layer.
    Request(&'a Parts),
    /// A caller that the app has described itself.
    Caller(&'a Caller),
}

impl<'a> Input<'a> {
    /// Returns the request's head. A caller has one only if it was made from a request.
    #[inline]
    pub(crate) fn parts(self) -> Option<&'a Parts> {
        match self {
            Self::Request(parts) => Some(parts),
            Self::Caller(caller) => caller.parts.as_deref(),
        }
    }
}

/// What keys, costs and exemptions can read about a caller.
#[derive(Clone, Copy)]
pub(crate) struct RequestContext<'a> {
    pub(crate) settings: &'a RequestSettings,
    pub(crate) parts: Option<&'a Parts>,
    pub(crate) caller: Option<&'a Caller>,
    /// The client's address. It is `None` for work that is not a request and names no address.
    pub(crate) client: Option<Result<IpAddr, NoAddress>>,
    pub(crate) route: RouteMatch<'a>,
    pub(crate) mode: Mode,
    /// What the app's identifier found.
    pub(crate) found: Option<&'a Identity>,
    pub(crate) tier: Option<&'a Tier>,
    pub(crate) findings: Option<&'a Findings>,
    /// The device's id, while the caller is judged as a known device.
    pub(crate) device: Option<DeviceId>,
    /// The form in which account keys give a name.
    pub(crate) name_form: NameForm,
}

/// The forms of an account's name.
#[derive(Clone, Copy)]
pub(crate) enum NameForm {
    /// The form under which it is counted.
    Counted,
    /// The form that two names share only if they are surely one account.
    Spelling,
    /// The form in stored format 1. With no declared folding it is finer than the counted one.
    Format1,
}

impl<'a> RequestContext<'a> {
    pub(crate) fn new(settings: &'a RequestSettings, input: Input<'a>) -> Self {
        let mut context = Self::empty(settings);
        context.read(input);
        context
    }

    /// Fills in an empty context. The decider calls this and not [`new`](Self::new), since copying a
    /// context that has just been written is slow.
    #[inline(always)]
    pub(crate) fn read(&mut self, input: Input<'a>) {
        match input {
            Input::Request(parts) => {
                (self.parts, self.tier) = (Some(parts), tier_of(parts));
                match self.settings.client_ip.plain_peer(parts) {
                    Some(peer) => self.client = Some(Ok(peer.into())),
                    None => self.client = Some(self.settings.client_ip.resolve(parts)),
                }
            }
            Input::Caller(caller) => *self = Self::of_caller(self.settings, caller),
        }
    }

    /// Returns the context of an input whose address has been resolved before.
    pub(crate) fn with_known_client(
        settings: &'a RequestSettings,
        input: Input<'a>,
        client: Option<Result<IpAddr, NoAddress>>,
    ) -> Self {
        let caller = match input {
            Input::Request(_) => None,
            Input::Caller(caller) => Some(caller),
        };
        let parts = input.parts();
        let given_tier = caller.and_then(|caller| caller.tier.as_ref());
        Self {
            parts,
            caller,
            client,
            tier: given_tier.or_else(|| tier_of(parts?)),
            ..Self::empty(settings)
        }
    }

    pub(crate) fn of_caller(settings: &'a RequestSettings, caller: &'a Caller) -> Self {
        let of_request = || match settings.client_ip.resolve(caller.parts.as_ref()?) {
            Err(NoAddress::NoConnectInfo) if caller.is_outgoing => {
                Some(Err(NoAddress::OutgoingRequest))
            }
            resolved => Some(resolved),
        };
        let client = caller
            .ip
            .map(|ip| Ok(ip.addr().to_canonical()))
            .or_else(of_request);
        Self::with_known_client(settings, Input::Caller(caller), client)
    }

    #[inline]
    pub(crate) fn empty(settings: &'a RequestSettings) -> Self {
        Self {
            settings,
            parts: None,
            caller: None,
            client: None,
            route: RouteMatch::ANY,
            mode: Mode::Charge,
            found: None,
            tier: None,
            findings: None,
            device: None,
            name_form: NameForm::Counted,
        }
    }

    /// Adds what the app's identifier found. A tier that a [`Caller`] was given takes precedence.
    pub(crate) fn with_identity(self, identity: Option<&'a Identity>) -> Self {
        let Some(identity) = identity else {
            return self;
        };
        let given = self.caller.and_then(|caller| caller.tier.as_ref());
        Self {
            found: Some(identity),
            tier: given.or(identity.tier.as_ref()).or(self.tier),
            ..self
        }
    }

    /// Returns the same context, with account keys giving names in this form.
    pub(crate) fn with_names(self, name_form: NameForm) -> Self {
        Self { name_form, ..self }
    }

    /// Returns an account's name in the context's form.
    pub(crate) fn account_name<'n>(&self, name: &'n str) -> Result<Cow<'n, str>, Reason> {
        let folding = &self.settings.folding;
        let count = || {
            if folding.is_ambiguous(name) {
                return Err(Reason::UnreadableKey);
            }
            Ok(folding.counted_name(name))
        };
        match (self.name_form, folding, self.findings) {
            (NameForm::Spelling, ..) => Ok(folding.spelling(name)),
            (NameForm::Format1, Folding::Undeclared, _) => Ok(fold_account(name).into()),
            (_, _, None) => count(),
            (_, _, Some(findings)) => {
                let remember = || (name.to_owned(), count().map(Cow::into_owned));
                match findings.counted_name.get_or_init(remember) {
                    (known, counted) if known == name => counted.clone().map(Cow::Owned),
                    _ => count(),
                }
            }
        }
    }

    /// Returns the client's address, for a purpose that can do without it. Behind a proxy that was
    /// never declared, that is the proxy's.
    #[inline]
    pub(crate) fn ip(&self) -> Option<IpAddr> {
        match self.client.as_ref()? {
            Ok(ip) => Some(*ip),
            Err(cause) => cause.peer(),
        }
    }

    /// Returns the client's address, or an error if there should be one and it cannot be found.
    #[inline]
    pub(crate) fn required_ip(&self) -> Result<Option<IpAddr>, Reason> {
        if self.caller.is_some_and(Caller::has_bad_address) {
            return Err(Reason::UnreadableKey);
        }
        self.client.transpose().map_err(|_| Reason::Misconfigured)
    }

    /// Returns the caller's identity, from the identifier or from the request's extensions.
    #[inline]
    pub(crate) fn identity(&self) -> Option<&'a Identity> {
        self.found.or_else(|| self.parts?.extensions.get())
    }

    /// Returns the id of the signed-in user.
    #[inline]
    pub(crate) fn user_id(&self) -> Option<Cow<'a, str>> {
        let extensions = &self.parts?.extensions;
        let identified = self.identity().and_then(|it| it.user.as_ref());
        match identified.or_else(|| extensions.get()) {
            Some(User(id)) => Some(id.into()),
            None => self.settings.read_user.as_ref()?(extensions).map(Into::into),
        }
    }

    #[inline]
    pub(crate) fn body_error(&self) -> Option<Reason> {
        self.findings?.body_error
    }

    pub(crate) fn field(&self, field: &Field) -> Result<Option<&'a str>, Reason> {
        let fields = self.findings.map_or(&[][..], |findings| &findings.fields);
        match fields.iter().find(|(known, _)| known == field) {
            Some((_, Ok(value))) => Ok(value.as_deref()),
            Some((_, Err(reason))) => Err(*reason),
            None => self.body_error().map_or(Ok(None), Err),
        }
    }
}

#[inline(always)]
fn tier_of(request: &Parts) -> Option<&Tier> {
    let of_identity = || request.extensions.get::<Identity>()?.tier.as_ref();
    request.extensions.get().or_else(of_identity)
}
