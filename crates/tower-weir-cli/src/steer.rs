//! `weir inspect`, `reset`, `override`, `grant`, `block` and `unblock`.

use std::path::Path;
use std::time::Duration;

use tower_weir::{Caller, Config, Error, OwnLimit, Policies, Policy};

use crate::arguments::Target;
use crate::display::printable_name;
use crate::failure::{Failure, Kind};
use crate::keys;
use crate::report::Report;
use crate::standing::{Standing, spelled};

/// The file's time-out is for a request beside Redis. An operator may be far from it, and can wait.
const TIMEOUT: Duration = Duration::from_secs(5);

const NOT_IN_USE: &str = "instance has used this Redis with this prefix and secret";

#[derive(Clone, Copy)]
pub(crate) enum Action<'a> {
    Inspect,
    /// Resets one rule, or all of them.
    Reset(Option<&'a str>),
    /// Sets the limit under a rule, perhaps for a time, or clears it.
    Override(&'a str, Option<OwnLimit>, Option<Duration>),
    /// Adds a grant under a rule, or clears them all.
    Grant(&'a str, Option<u64>),
    Block(Duration),
    Unblock,
}

impl Action<'_> {
    /// Returns the action's name, and the words that say that it was done.
    async fn apply(
        self,
        policy: &Policy,
        caller: &Caller,
    ) -> Result<(&'static str, String), Error> {
        Ok(match self {
            Self::Inspect => ("inspect", String::new()),
            Self::Reset(rule) => {
                match rule {
                    Some(rule) => policy.reset_rule(caller, rule).await?,
                    None => policy.reset(caller).await?,
                }
                ("reset", "Reset. ".to_owned())
            }
            Self::Override(rule, Some(limit), duration) => {
                policy.set_override(caller, rule, limit, duration).await?;
                ("override", "Overridden. ".to_owned())
            }
            Self::Override(rule, None, _) => (
                "override",
                cleared(policy.clear_override(caller, rule).await?),
            ),
            Self::Grant(rule, Some(amount)) => {
                policy.grant(caller, rule, amount).await?;
                ("grant", format!("Granted {amount}. "))
            }
            Self::Grant(rule, None) => ("grant", cleared(policy.clear_grants(caller, rule).await?)),
            Self::Block(duration) => {
                policy.block(caller, duration).await?;
                ("block", format!("Blocked for {}. ", spelled(duration)))
            }
            Self::Unblock => {
                policy.unblock(caller).await?;
                ("unblock", "Unblocked. ".to_owned())
            }
        })
    }
}

fn cleared(was_there: bool) -> String {
    let words = if was_there {
        "Cleared. "
    } else {
        "There was nothing to clear. "
    };
    words.to_owned()
}

/// Acts, and reports how the caller stands afterwards.
pub(crate) async fn run(target: &Target, action: Action<'_>) -> Result<Report, Failure> {
    let caller = keys::caller(target, |_| true)?;
    let act = async |policy: &Policy| action.apply(policy, &caller).await;
    let policy = connect(
        &target.config,
        &target.policy,
        target.redis.as_deref(),
        &act,
    )
    .await?;
    let is_change = !matches!(action, Action::Inspect);
    if is_change && !target.force {
        require_use(&policy).await?;
    }
    let (name, done) = act(&policy).await?;
    let standing = Standing::read(&policy, target).await?;
    let report = Report::new(format!("{done}{standing}"), standing.to_json(name));
    match action {
        Action::Inspect => note_use(&policy, report).await,
        Action::Grant(_, Some(_)) => reach_regions(&policy, report).await.map_err(|mut failure| {
            failure.message += ". Grants add up, so first run this with --clear";
            failure
        }),
        _ => {
            let report = reach_regions(&policy, report).await?;
            require_effect(action, &policy, &caller).await?;
            Ok(report)
        }
    }
}

/// Fails if the caller is still admitted after a block, or still blocked after an unblock.
async fn require_effect(
    action: Action<'_>,
    policy: &Policy,
    caller: &Caller,
) -> Result<(), Failure> {
    let problem = match action {
        Action::Block(_) if policy.peek(caller).await.is_ok() => {
            "the block is stored, but refuses nothing while the caller is exempt from this policy"
        }
        Action::Unblock if policy.inspect(caller).await?.blocked_for().is_some() => {
            "any block on exactly these keys is lifted, but the caller is still blocked under others"
        }
        _ => return Ok(()),
    };
    Err(Failure::new(Kind::Usage, problem))
}

/// Fails if a change would be made to counters that no service reads.
pub(crate) async fn require_use(policy: &Policy) -> Result<(), Failure> {
    if policy.limiter().is_store_in_use().await? {
        return Ok(());
    }
    let problem = format!(
        "no {NOT_IN_USE}, so the change would reach nobody. Give the command the service's \
         URL, prefix and secret, or add --force if the service has yet to start"
    );
    Err(Failure::new(Kind::NotInUse, problem))
}

/// Adds a note to `report` if it tells of counters that no service reads.
pub(crate) async fn note_use(policy: &Policy, mut report: Report) -> Result<Report, Failure> {
    if !policy.limiter().is_store_in_use().await? {
        report.text += &format!("\nNo {NOT_IN_USE}, so these may not be the service's counters.");
        report.json["store_in_use"] = false.into();
    }
    Ok(report)
}

/// Waits until the other regions have the change that `report` tells of, and adds their names to it.
pub(crate) async fn reach_regions(policy: &Policy, mut report: Report) -> Result<Report, Failure> {
    let regions = policy.reach_regions().await.map_err(|error| {
        let problem =
            format!("the change stands in this region, but {error}. Mend that, and repeat it");
        Failure::new(Kind::Redis, problem)
    })?;
    if !regions.is_empty() {
        report.text += &format!("\nOther regions that have it: {}", regions.join("; "));
        report.json["other_regions"] = regions.into();
    }
    Ok(report)
}

/// Returns the policy of this name, on the file's Redis or on `redis`.
///
/// It first tries `act` on a copy of the policy in memory, so that a mistake on the command line is
/// not hidden by a problem with Redis.
pub(crate) async fn connect<T>(
    file: &Path,
    name: &str,
    redis: Option<&str>,
    act: &impl AsyncFn(&Policy) -> Result<T, Error>,
) -> Result<Policy, Failure> {
    let config = Config::load(file)?;
    act(&find(&config.build_offline().await?, file, name)?).await?;

    let config = match redis {
        Some(url) => config.redis_url(url),
        None => config,
    };
    let config = config.for_administration(TIMEOUT).ok_or_else(|| {
        let problem = format!(
            "{} keeps its counters in the service's memory, which this command cannot reach. \
             Set `url` under [store], or give --redis URL if the service is given its Redis apart",
            printable_name(file)
        );
        Failure::new(Kind::MemoryStore, problem)
    })?;
    // No cookie is signed here, so any secret will do for reaching the known devices' counters.
    let config = config.customize_limiter(|limiter| limiter.device_secrets([[0; 16]]));
    find(&config.build().await?, file, name)
}

fn find(policies: &Policies, file: &Path, name: &str) -> Result<Policy, Failure> {
    policies.get(name).ok_or_else(|| {
        let names: Vec<String> = policies.iter().map(|own| own.name().to_owned()).collect();
        let file = printable_name(file);
        let known = match names.is_empty() {
            true => "it has none".to_owned(),
            false => format!("use one of {}", names.join(", ")),
        };
        Failure::new(
            Kind::Usage,
            format!("{file} has no policy {name:?}: {known}"),
        )
    })
}
