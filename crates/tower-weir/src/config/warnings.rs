//! The warning that a reloaded file changes what is read only at the start.

use super::table::names;
use super::tree::Node;
use super::{Config, SETTINGS, client_ip, store};
use crate::model::warning::{Warning, WarningKind};
use crate::policy::Policies;

impl Config {
    /// Warns of each setting that differs from the file that the limiter was `started_with`.
    pub(super) fn warn_of_needed_restart(&self, running: &Policies, started_with: Option<&Node>) {
        let (limiter, warnings) = (running.limiter(), self.changes_to_limiter(started_with));
        let log = &limiter.core().telemetry.warnings;
        log.replace(&[WarningKind::RestartNeeded], warnings);
    }

    fn changes_to_limiter(&self, started_with: Option<&Node>) -> Vec<Warning> {
        let mut paths = Vec::new();
        for name in names(SETTINGS) {
            let inner = match name {
                "policy" => continue,
                "store" => store::setting_names(),
                "client_ip" => names(client_ip::SETTINGS),
                _ => {
                    paths.push(name.to_owned());
                    continue;
                }
            };
            paths.extend(inner.iter().map(|inner| format!("{name}.{inner}")));
        }
        let change = |path: String| {
            let new = path.split('.').try_fold(&*self.tree, Node::get);
            let old = started_with.and_then(|tree| path.split('.').try_fold(tree, Node::get));
            let message = "this change needs a restart to take effect";
            let mut warning = Warning::new(WarningKind::RestartNeeded, message).at_setting(&path);
            warning.problem.file = self.file_name();
            warning.problem.line = new.and_then(|node| node.line);
            (new != old).then_some(warning)
        };
        paths.into_iter().filter_map(change).collect()
    }
}
