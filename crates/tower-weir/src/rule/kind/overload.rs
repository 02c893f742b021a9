//! The rule that sheds load. The `overload` module enforces it.

use crate::model::display::{listed, printable};
use crate::model::error::BuildError;
use crate::rule::options::Options;
use crate::rule::tiers::Tiers;

#[derive(Debug)]
pub(crate) struct OverloadRule {
    /// The tiers that are shed last, each with its place. The first is shed last of all.
    pub(super) priority: Tiers<usize>,
}

impl OverloadRule {
    pub(super) fn compile(options: &mut Options) -> Result<Self, BuildError> {
        let priority = Tiers::new("priority", options.priority.drain(..).zip(0..).collect())?;
        Ok(Self { priority })
    }

    /// Returns the place of the tier of this name, in any letter case.
    pub(crate) fn rank(&self, tier: &str) -> Option<usize> {
        self.priority.get(tier).copied()
    }

    pub(super) fn describe(&self) -> Vec<String> {
        let share = "a fair share of this instance while it is overloaded, and no limit otherwise";
        let quoted = |name| format!("\"{}\"", printable(name));
        let tiers = listed(self.priority.names().map(quoted));
        let priority = format!("these tiers are shed last, the first of them last of all: {tiers}");
        let priority = (!tiers.is_empty()).then_some(priority);
        [share.to_owned()].into_iter().chain(priority).collect()
    }
}
