//! A policy that has been compiled.

use std::borrow::Cow;
use std::sync::Arc;

use crate::blocks::Blocks;
use crate::decide::{Pipeline, identified};
use crate::engine::RuleSet;
use crate::login::{LoginGuard, SurgeWatch};
use crate::model::error::{CallerError, Error};
use crate::overload::Overload;
use crate::request::caller::Caller;
use crate::rule::CompiledRule;

/// The stages that requests go through, and the parts of them that an operator can act on.
pub(crate) struct CompiledPolicy {
    pub(crate) pipeline: Arc<Pipeline>,
    pub(crate) set: Arc<RuleSet>,
    pub(crate) blocks: Arc<Blocks>,
    pub(crate) login: Option<Arc<LoginGuard>>,
    pub(crate) overload: Option<Arc<Overload>>,
}

impl CompiledPolicy {
    pub(super) fn surge_watch(&self) -> Option<&SurgeWatch> {
        self.login.as_ref()?.surge.as_ref()
    }

    pub(super) fn has_auto_block(&self) -> bool {
        self.blocks.automatic.is_some()
    }

    /// Returns the caller with the identity that a decision would find for them.
    pub(super) async fn identify<'a>(&self, caller: &'a Caller) -> Result<Cow<'a, Caller>, Error> {
        let problem = "the identifier failed, so the request's user is not known";
        let caller = identified(&self.pipeline, caller).await;
        caller.ok_or_else(|| self.misuse(problem))
    }

    /// Returns the error of an operation that cannot be done under this policy.
    pub(super) fn misuse(&self, problem: impl Into<String>) -> Error {
        let (policy, problem) = (self.set.name.clone(), problem.into());
        Error::Caller(CallerError { policy, problem })
    }

    /// Returns whether any rule, or the login guard, reads what a caller means by `name`.
    pub(super) fn is_known_key(&self, name: &str) -> bool {
        let of_login = self
            .login
            .iter()
            .flat_map(|it| it.token_key().into_iter().chain(it.secret_keys()));
        let of_rules = self.set.rules.iter().flat_map(CompiledRule::keys);
        of_rules.chain(of_login).any(|key| key.reads(name))
    }
}
