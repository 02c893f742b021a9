//! The decision on an admitted request, and its quota.

use std::cmp::Reverse;
use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

use tower_weir_core::{MAX_USAGE, Micros};

/// What a policy found when it admitted a request.
///
/// A handler finds it in the request's extensions, or takes it as an axum extractor, behind a layer
/// that [exposes it](crate::RateLimitLayer::expose_decision). Behind several policies, it combines
/// their decisions.
#[derive(Clone, Copy, Default)]
pub struct Decision {
    pub(crate) quota: Option<Quota>,
    pub(crate) client_ip: Option<IpAddr>,
    pub(crate) challenge_due: bool,
    pub(crate) known_device: bool,
    pub(crate) over_limit: bool,
    pub(crate) surge: bool,
}

impl Decision {
    /// Returns the quota that the rate-limit headers describe: the one with the fewest remaining, among
    /// the rates that count requests. If all have meters, it is among those with the first one's meter.
    /// Returns `None` if the request was exempt, or if no such rule limits the caller.
    pub fn quota(&self) -> Option<Quota> {
        self.quota
    }

    /// Returns the client's address, as [`ClientIp`](crate::ClientIp) resolved it.
    pub fn client_ip(&self) -> Option<IpAddr> {
        self.client_ip
    }

    /// Returns whether the handler should set the caller a challenge. A policy with a
    /// [verifier](crate::PolicyBuilder::verifier) has done so already, and says `false`.
    pub fn challenge_due(&self) -> bool {
        self.challenge_due
    }

    /// Returns whether the caller was judged as a [known device](crate::KnownDevices) of the
    /// account.
    pub fn known_device(&self) -> bool {
        self.known_device
    }

    /// Returns whether the caller is over a [soft](crate::Rule::soft) limit, which would otherwise
    /// have refused the request.
    pub fn over_limit(&self) -> bool {
        self.over_limit
    }

    /// Returns whether the caller is not a known device and came during a
    /// [surge](crate::Rule::surge), even if they have passed its challenge.
    pub fn during_surge(&self) -> bool {
        self.surge
    }

    /// Adds the decision of a later policy that admitted the same request.
    #[inline(always)]
    pub(crate) fn include(&mut self, later: &Self) {
        match (&mut self.quota, later.quota) {
            (Some(earlier), Some(quota)) => *earlier = earlier.tighter(quota),
            (None, Some(quota)) => self.quota = Some(quota),
            (_, None) => {}
        }
        if later.client_ip.is_some() {
            self.client_ip = later.client_ip;
        }
        self.challenge_due |= later.challenge_due;
        self.known_device |= later.known_device;
        self.over_limit |= later.over_limit;
        self.surge |= later.surge;
    }
}

/// Leaves out the address, which is a key's value.
impl fmt::Debug for Decision {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Decision")
            .field("quota", &self.quota)
            .field("challenge_due", &self.challenge_due)
            .field("known_device", &self.known_device)
            .field("over_limit", &self.over_limit)
            .field("during_surge", &self.surge)
            .finish_non_exhaustive()
    }
}

/// One key's limit under one rule, and how much of it is left.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Quota {
    pub(crate) limit: u64,
    pub(crate) remaining: u64,
    pub(crate) reset: Micros,
    pub(crate) unit: Unit,
}

/// What a quota counts. Amounts can be compared only within one unit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Unit(u16);

impl Unit {
    pub(crate) const REQUESTS: Self = Self(0);

    pub(crate) fn of_meter(name: &str) -> Self {
        let [first, second, ..] = *blake3::hash(name.as_bytes()).as_bytes();
        Self(u16::from_le_bytes([first, second]).max(1))
    }
}

impl Quota {
    /// Returns the most that can remain. For a token bucket, that is its burst.
    pub fn limit(&self) -> u64 {
        self.limit
    }

    /// Returns whether the caller is [unlimited](crate::Rate::UNLIMITED), so that the limit is only
    /// the most that can be recorded.
    pub fn is_unlimited(&self) -> bool {
        self.limit == MAX_USAGE
    }

    /// Returns how much more would be admitted now.
    pub fn remaining(&self) -> u64 {
        self.remaining
    }

    /// Returns the time until the whole quota is available again.
    pub fn reset(&self) -> Duration {
        Duration::from_micros(self.reset)
    }

    /// Returns the one to tell the client of. Of two units, that is requests, or else the earlier.
    #[inline]
    pub(crate) fn tighter(self, later: Self) -> Self {
        if self.unit == later.unit {
            std::cmp::min_by_key(self, later, |quota| (quota.remaining, Reverse(quota.reset)))
        } else if later.unit == Unit::REQUESTS {
            later
        } else {
            self
        }
    }
}
