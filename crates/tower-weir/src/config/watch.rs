//! Reloads the policies when their file changes.
//!
//! The file is polled by its path, and its bytes are compared. Unlike notifications or timestamps,
//! that sees an edit in place, a rename over the file and a swap of any link on the way to it, on
//! any file system.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use tracing::dispatcher::{get_default, with_default};

use super::error::ConfigError;
use super::tree::{Node, Value};
use super::{Config, File, text};
use crate::policy::Policies;

const INTERVAL: Duration = Duration::from_millis(200);

/// How many times in a row a change must read the same. The start of a file that is still being
/// written can be a valid file that lacks some limits.
const SETTLED: u32 = 3;

/// How many times in a row a version must read the same if it seems to be cut short. That takes five
/// seconds, after which its end is taken to have been deleted on purpose.
const SETTLED_IF_CUT_SHORT: u32 = 25;

/// The file's bytes, or why there are none.
type Content = Result<Arc<[u8]>, String>;

impl Config {
    /// [Builds](Self::build) the policies, and [applies](Self::apply) each later version of the
    /// file to them, within a second.
    ///
    /// A version that lacks the end of the one in force may come from a writer that has stalled. It
    /// is applied only once it has stood for five seconds, so deleting the file's last policy, rule
    /// or setting takes up to six.
    ///
    /// A version that is bad, empty or missing is logged once, and the policies stay as they are.
    /// Watching ends when the [`Policies`], and every policy taken from them, have been dropped.
    ///
    /// # Errors
    ///
    /// Fails as `build` does, or if this was not [loaded](Self::load) from a regular file.
    pub async fn watch(self) -> Result<Policies, ConfigError> {
        let Some(file) = self.file.clone().filter(|file| file.path.is_file()) else {
            return Err(self.own(ConfigError::new(
                "there is no regular file to watch: use `Config::load`, or call `build`",
            )));
        };
        let policies = self.clone().build().await?;
        let watcher = Watcher {
            handled: Ok(Arc::clone(&file.bytes)),
            latest: Ok(Arc::clone(&file.bytes)),
            times: 0,
            file,
            in_force: self,
            policies: policies.clone(),
        };
        tokio::spawn(watcher.follow());
        Ok(policies)
    }

    /// Returns whether this version may be the start of one that is still being written, since it
    /// lacks the end of the `last`.
    fn seems_cut_short(&self, last: &Self) -> bool {
        let (Some(file), Some(last_file)) = (&self.file, &last.file) else {
            return false;
        };
        let is_start = file.bytes != last_file.bytes && last_file.bytes.starts_with(&file.bytes);
        // A version with no policy is either an error, or says `policy = []` on purpose.
        let has_policies = self.policies.as_ref().is_some_and(|all| !all.is_empty());
        has_policies && (is_start || !has_last_setting(&self.tree, &last.tree))
    }
}

struct Watcher {
    file: File,
    in_force: Config,
    policies: Policies,
    /// The last content that was applied or rejected.
    handled: Content,
    /// What the last read found, and how many `times` in a row.
    latest: Content,
    times: u32,
}

impl Watcher {
    async fn follow(mut self) {
        while self.policies.is_held_elsewhere() {
            tokio::time::sleep(INTERVAL).await;
            // Reading blocks, and a large file takes a while to parse and to build.
            let log = get_default(Clone::clone);
            let polled = tokio::task::spawn_blocking(move || {
                // A closure that panics must not end the watching.
                let poll = || catch_unwind(AssertUnwindSafe(|| self.poll()));
                drop(with_default(&log, poll));
                self
            });
            let Ok(watcher) = polled.await else { return };
            self = watcher;
        }
    }

    /// Reads the file once. If a new version has settled, this applies it and reports the result.
    fn poll(&mut self) {
        let content = text::read(&self.file.path).map_err(|error| error.to_string());
        if content != self.latest {
            (self.latest, self.times) = (content, 0);
        }
        self.times = self.times.saturating_add(1);
        if self.latest == self.handled || ![SETTLED, SETTLED_IF_CUT_SHORT].contains(&self.times) {
            return;
        }
        let version = parse(self.file.clone(), self.latest.clone());
        let is_cut_short = |version: &Config| version.seems_cut_short(&self.in_force);
        if self.times == SETTLED && version.as_ref().is_ok_and(is_cut_short) {
            return;
        }

        self.handled = self.latest.clone();
        let applied = version.and_then(|config| {
            config.try_apply(&self.policies)?;
            tracing::info!(file = %self.file.name.display(), "reloaded the policy file");
            self.in_force = config;
            Ok(())
        });
        self.policies.report_reload(applied.as_ref().err());
    }
}

fn parse(file: File, content: Content) -> Result<Config, ConfigError> {
    let bytes = content.map_err(|problem| ConfigError::new(problem).in_file(&file.name))?;
    Config::of_file(File { bytes, ..file })
}

/// Returns whether `new` has the setting that stands last in `old`, under the same policy and rule,
/// whatever its value.
fn has_last_setting(new: &Node, old: &Node) -> bool {
    if let Value::List(items) = &old.value
        && let Some(last) = items.last().filter(|last| last.name().is_some())
    {
        let same = new.items().iter().find(|item| item.name() == last.name());
        return same.is_some_and(|same| has_last_setting(same, last));
    }
    match old.entries().max_by_key(|(_, node)| last_line(node)) {
        Some((name, last)) => new
            .get(name)
            .is_some_and(|same| has_last_setting(same, last)),
        None => true,
    }
}

fn last_line(node: &Node) -> Option<usize> {
    let of_children = match &node.value {
        Value::List(items) => items.iter().map(last_line).max(),
        _ => node.entries().map(|(_, child)| last_line(child)).max(),
    };
    node.line.max(of_children.flatten())
}
