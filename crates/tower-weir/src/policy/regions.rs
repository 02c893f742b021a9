//! Waiting for a policy's changes to reach the other regions.

use tower_weir_redis::Mismatch;

use super::handle::Policy;
use crate::lint::redis::of_status;
use crate::model::error::{Error, StoreError};

impl Policy {
    /// Waits until the other regions have what was done through this policy, such as a block, and
    /// returns their names. There are none unless the policy
    /// [crosses regions](crate::PolicyBuilder::across_regions).
    ///
    /// # Errors
    ///
    /// Fails as [`Limiter::flush_regions`](crate::Limiter::flush_regions) does, or if a region has
    /// another secret, so that the change has no effect there.
    pub async fn reach_regions(&self) -> Result<Vec<String>, Error> {
        if !self.snapshot().set.is_across_regions {
            return Ok(Vec::new());
        }
        let limiter = self.limiter();
        limiter.flush_regions().await?;
        let mut names = Vec::new();
        for region in limiter.core().backend.region_statuses() {
            let warning = of_status(&region).next();
            match (region.mismatch, warning) {
                (Some(Mismatch::OtherSecret), Some(warning)) => {
                    return Err(Error::Store(StoreError::of_regions(
                        None,
                        warning.problem.message,
                    )));
                }
                (Some(Mismatch::IsOwn | Mismatch::IsRepeated), _) => {}
                _ => names.push(region.name.to_string()),
            }
        }
        Ok(names)
    }
}
