//! Builds the policies from the file's settings, the first time and on each reload.

use std::path::Path;
use std::sync::Arc;

use super::error::{ConfigError, Read};
use super::locate::{locate, locator};
use super::tree::Node;
use super::{Config, Customize};
use crate::model::warning::Locator;
use crate::policy::{Limiter, Policies, PoliciesBuilder, PolicyBuilder};
use crate::store::Store;

type Closures = Vec<(String, Customize<PolicyBuilder>)>;

/// What [`Policies`] remember of the [`Config`] that they came from.
#[derive(Clone, Default)]
struct Origin {
    /// The settings that the limiter was built with.
    tree: Option<Arc<Node>>,
    closures: Closures,
}

impl Config {
    /// Reads the environment variables that the settings name, connects to the store, and makes the
    /// policies.
    ///
    /// # Errors
    ///
    /// Fails if settings do not fit together, a variable is not set, or Redis cannot be used and
    /// the store is not `lazy`.
    pub async fn build(self) -> Result<Policies, ConfigError> {
        self.build_policies().await.map_err(|error| self.own(error))
    }

    /// Puts these policies in the place of the `running` ones, for every clone and layer. Rules
    /// keep their counters by name.
    ///
    /// The limiter stays: a change under `[store]` or `[client_ip]` raises the warning
    /// `restart-needed`. Earlier [closures](Self::customize_policy) run again, except for a policy that this
    /// `Config` customizes itself.
    ///
    /// # Errors
    ///
    /// Fails if settings do not fit together, or there is no policy and that is not said with
    /// `policy = []`. Nothing changes then.
    pub fn apply(&self, running: &Policies) -> Result<(), ConfigError> {
        let applied = self.try_apply(running);
        running.report_reload(applied.as_ref().err());
        applied
    }

    pub(super) fn try_apply(&self, running: &Policies) -> Result<(), ConfigError> {
        let mut state = running.loader_state();
        let origin = state
            .as_ref()
            .and_then(|state| state.downcast_ref::<Origin>());
        let mut origin = origin.cloned().unwrap_or_default();
        let is_own = |name: &str| self.customize_policies.iter().any(|(own, _)| own == name);
        let kept = origin.closures.iter().filter(|(name, _)| !is_own(name));
        let closures: Closures = kept.chain(&self.customize_policies).cloned().collect();

        let lifts_every_limit = self.policies.as_ref().is_some_and(Vec::is_empty);
        let builder = self.builder(if lifts_every_limit { &[] } else { &closures });
        let replaced = running.try_replace(builder.map_err(|error| self.own(error))?);
        replaced.map_err(|error| self.own(locate(&self.tree, &error)))?;
        origin.closures = closures;
        self.warn_of_needed_restart(running, origin.tree.as_deref());
        *state = Some(Box::new(origin));
        Ok(())
    }

    async fn build_policies(&self) -> Read<Policies> {
        let builder = self.builder(&self.customize_policies)?;
        let (limiter, opened) = self.limiter()?;
        let policies = builder
            .limiter(&limiter)
            .build()
            .map_err(|error| locate(&self.tree, &error))?;
        // Last, so that a mistake in the file is reported whether or not Redis is up.
        if let Some(store) = opened {
            self.store.ready(&store).await?;
            let checked = policies.limiter().check_eviction();
            checked.map_err(|error| locate(&self.tree, &error))?;
        }
        let origin = Origin {
            tree: Some(Arc::clone(&self.tree)),
            closures: self.customize_policies.clone(),
        };
        policies.limiter().check_regions();
        *policies.loader_state() = Some(Box::new(origin));
        Ok(policies)
    }

    /// Returns the limiter, and the file's store if that is the one in use.
    fn limiter(&self) -> Read<(Limiter, Option<Store>)> {
        let mut own = self.limiter.clone().client_ip(self.client_ip.clone());
        own.warning_settings.locator = Some(self.locator());
        own.has_regions_in_file = self.store.has_other_regions();
        for customize in &self.customize_limiter {
            own = customize(own);
        }

        let needs_secrets = own.store.as_ref().is_none_or(Store::is_shared);
        let mut own = self.store.add_secrets(own, needs_secrets)?;
        let mut opened = None;
        if own.store.is_none() {
            let directory = self.file.as_ref().and_then(|file| file.path.parent());
            let store = self.store.open(directory.unwrap_or(Path::new("")))?;
            own = own.store(opened.insert(store).clone());
        }
        let limiter = own.build().map_err(|error| locate(&self.tree, &error))?;
        Ok((limiter, opened))
    }

    fn builder(&self, closures: &[(String, Customize<PolicyBuilder>)]) -> Read<PoliciesBuilder> {
        let Some(file_policies) = &self.policies else {
            return Err(ConfigError::new(
                "there is no [[policy]], as if the file were cut short. \
                 To limit nothing, start it with `policy = []`",
            ));
        };
        let names = self.policy_names();
        if let Some((name, _)) = closures.iter().find(|(name, _)| !names.contains(&&**name)) {
            return Err(ConfigError::new(format!(
                "the program customizes the policy {name:?}, and the file has none of that name. \
                 Add the policy, or correct the name in `customize_policy`"
            )));
        }
        let mut policies = Policies::builder();
        for policy in file_policies {
            let mut builder = policy.builder.clone();
            builder.settings.warning_settings.locator = Some(self.locator());
            for (name, customize) in closures {
                if *name == policy.builder.settings.name {
                    builder = customize(builder);
                }
            }
            policies = match &policy.routes {
                Some(routes) => policies.routes(routes, builder),
                None => policies.everywhere(builder),
            };
        }
        Ok(policies)
    }

    fn locator(&self) -> Locator {
        locator(Arc::clone(&self.tree), self.file_name())
    }
}
