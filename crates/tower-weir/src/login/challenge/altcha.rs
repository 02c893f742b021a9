//! A proof of work that Weir sets and checks by itself.

use std::num::NonZero;
use std::thread::available_parallelism;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tower_weir_core::SECOND;

use super::checker::{ChallengeAnswer, Checked, Checker, Occasion};
use super::puzzle::{Answer, Puzzle};
use super::verifier::Verifier;
use crate::key;
use crate::model::error::BuildErrorKind::OutOfRange;
use crate::model::error::ensure;

const USUAL_WORK: u64 = 16_000_000;
const SURGE_FACTOR: u64 = 4;
/// This leaves time to type a password again.
const LIFETIME: Duration = Duration::from_secs(10 * 60);

/// A proof of work in version 2 of [ALTCHA](https://altcha.org)'s protocol. It needs no account, no
/// extra route and no network.
///
/// ```
/// use tower_weir::{Altcha, key, presets};
///
/// let login = presets::adaptive_login(key::account("email")).verifier(Altcha::new());
/// ```
///
/// Each 403 [carries a challenge](crate::Refusal::challenge), which is good for one attempt at its
/// account, under its policy, for ten minutes. It is signed with the limiter's
/// [secret](crate::LimiterBuilder::secret). The client sends its answer in the body field `altcha`, as
/// ALTCHA's widget does, or in the header `Weir-Challenge`.
///
/// Setting a challenge costs a few hashes. Checking an answer whose signature is genuine costs at most
/// 5,000 iterations of PBKDF2. They run on Tokio's blocking threads, and those of one policy take at
/// most half of the cores.
#[derive(Clone, Debug)]
#[must_use]
pub struct Altcha {
    work: u64,
}

impl Altcha {
    /// Returns a proof of work of the default size.
    pub fn new() -> Self {
        Self { work: USUAL_WORK }
    }

    /// Sets how many iterations of PBKDF2 with SHA-256 an answer takes on average, from a thousand to a
    /// billion. The default is 16 million. During a [surge](crate::Rule::surge) it takes four times as
    /// many.
    pub fn work(mut self, iterations: u64) -> Self {
        self.work = iterations;
        self
    }
}

impl Default for Altcha {
    fn default() -> Self {
        Self::new()
    }
}

impl From<Altcha> for Verifier {
    fn from(altcha: Altcha) -> Self {
        let description = format!(
            "A challenge is ALTCHA's proof of work, of {} iterations, or {SURGE_FACTOR} times as many in a \
             surge. It puts a price on each guess, and does not stop an attacker who pays it",
            altcha.work
        );
        let open = move |_| {
            let fits = (1_000..=1_000_000_000).contains(&altcha.work);
            let problem = "use 1,000 to 1,000,000,000 iterations";
            ensure(fits, OutOfRange, "challenge.work", problem)?;
            Ok(Box::new(altcha.clone()) as _)
        };
        Self {
            description: Some(description),
            needs_secret: true,
            // Twice the lifetime leaves room for the instances' and the regions' clocks to differ.
            ..Self::opened_by(key::field("altcha"), 2 * LIFETIME, open)
        }
    }
}

impl Checker for Altcha {
    fn issue(&self, occasion: Occasion<'_>) -> Option<String> {
        let factor = if occasion.is_surging { SURGE_FACTOR } else { 1 };
        let mut seed = [0; 32];
        getrandom::fill(&mut seed).ok()?;
        let expires_at = occasion.now / SECOND + LIFETIME.as_secs();
        let puzzle = Puzzle::new(&seed, factor * self.work, expires_at);
        Some(puzzle.to_challenge(occasion.key, occasion.account))
    }

    fn check<'a>(
        &'a self,
        answer: ChallengeAnswer,
        occasion: Occasion<'a>,
    ) -> BoxFuture<'a, Checked> {
        let now = occasion.now / SECOND;
        let answer = Answer::read(answer.token(), occasion.key, occasion.account, now);
        Box::pin(async move {
            let Some(answer) = answer else {
                return Ok(None);
            };
            let slot = occasion.slots.take().await?;
            // The thread keeps the slot, so a client cannot free it by hanging up.
            let deriving = tokio::task::spawn_blocking(move || {
                let _slot = slot;
                answer.is_solved().then(|| answer.id())
            });
            Ok(deriving.await?)
        })
    }

    fn most_at_once(&self) -> usize {
        (available_parallelism().map_or(1, NonZero::get) / 2).max(1)
    }
}
