//! What an error or a warning says about a setting, and where that setting stands.

use std::fmt;
use std::path::PathBuf;

use super::display::{escaped, listed, printable, printable_message};

/// It displays as its place, such as `weir.toml:7: policy "api", rule "ip": `, and then its message.
#[derive(Clone, Default, PartialEq, Eq)]
pub(crate) struct Problem {
    pub(crate) file: Option<PathBuf>,
    pub(crate) line: Option<usize>,
    pub(crate) policy: Option<String>,
    pub(crate) rule: Option<String>,
    /// It is spelled as in the policy file, which is how the loader finds its line.
    pub(crate) setting: Option<String>,
    /// The cause, and then the fix.
    pub(crate) message: String,
}

impl Problem {
    pub(crate) fn new(message: impl Into<String>) -> Self {
        Self {
            message: message.into(),
            ..Self::default()
        }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let file = self.file.as_ref().map(|it| escaped(&it.to_string_lossy()));
        match (file, self.line) {
            (Some(file), Some(line)) => write!(f, "{file}:{line}: ")?,
            (Some(file), None) => write!(f, "{file}: ")?,
            (None, Some(line)) => write!(f, "line {line}: ")?,
            (None, None) => {}
        }
        let setting = self.setting.as_deref().map(str::escape_debug);
        let names = [
            self.policy.as_ref().map(|name| format!("policy {name:?}")),
            self.rule.as_ref().map(|name| format!("rule {name:?}")),
            setting.map(|name| format!("`{name}`")),
        ];
        let names = listed(names.iter().flatten().map(printable));
        if !names.is_empty() {
            write!(f, "{names}: ")?;
        }
        f.write_str(&printable_message(&self.message))
    }
}
