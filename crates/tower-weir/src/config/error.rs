//! What is wrong with a policy file, and where.

use std::fmt;
use std::path::Path;

use crate::model::error::{StoreError, debug_as_message};
use crate::model::problem::Problem;

pub(super) type Read<T> = Result<T, ConfigError>;

/// A policy file that cannot be used. The message names the file, the line, the setting and the
/// fix, and never shows a password.
#[derive(thiserror::Error)]
#[error("{problem}")]
pub struct ConfigError {
    problem: Box<Problem>,
    store: Option<StoreError>,
}

impl ConfigError {
    /// Returns the file, if the settings came from one.
    pub fn file(&self) -> Option<&Path> {
        self.problem.file.as_deref()
    }

    /// Returns the line, counted from 1. Settings that were deserialized have none.
    pub fn line(&self) -> Option<usize> {
        self.problem.line
    }

    /// Returns the setting, such as `limit` or `store.url`, if the fault lies with one.
    pub fn setting(&self) -> Option<&str> {
        self.problem.setting.as_deref()
    }

    /// Returns the cause, if the settings are sound and the store could not be used.
    pub fn store_error(&self) -> Option<&StoreError> {
        self.store.as_ref()
    }

    pub(super) fn new(problem: impl fmt::Display) -> Self {
        Self::of(Problem::new(problem.to_string()))
    }

    pub(super) fn of(problem: Problem) -> Self {
        Self {
            problem: Box::new(problem),
            store: None,
        }
    }

    #[cfg(feature = "redis")]
    pub(super) fn caused_by(mut self, error: StoreError) -> Self {
        self.store = Some(error);
        self
    }

    pub(super) fn in_file(mut self, file: &Path) -> Self {
        self.problem.file = Some(file.to_owned());
        self
    }

    pub(super) fn on_line(mut self, line: impl Into<Option<usize>>) -> Self {
        self.problem.line = line.into();
        self
    }

    pub(super) fn in_policy(mut self, name: Option<&str>) -> Self {
        self.problem.policy = name.map(str::to_owned);
        self
    }

    pub(super) fn in_rule(mut self, name: Option<&str>) -> Self {
        self.problem.rule = name.map(str::to_owned);
        self
    }

    pub(super) fn of_setting(mut self, name: &str) -> Self {
        self.problem.setting = (!name.is_empty()).then(|| name.to_owned());
        self
    }
}

debug_as_message!(ConfigError);
