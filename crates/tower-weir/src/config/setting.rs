//! Reads one setting as the type that it should have.

use std::fmt::Display;
use std::path::Path;
use std::str::FromStr;
use std::time::Duration;

use http::{Method, StatusCode};

use super::error::{ConfigError, Read};
use super::spelling::{same_word, suggestion};
use super::tree::{Node, Value, holds_login};
use crate::model::display::check_visible;
use crate::model::error::BuildError;
use crate::model::networks::Networks;
use crate::request::routes::{self, Routes};

/// Returns where in the file a setting of this name belongs, if there is such a setting.
type HomeOf = fn(&str) -> Option<&'static str>;

#[derive(Clone)]
pub(super) struct Setting<'a> {
    /// Its path from the file, the policy or the rule that holds it, such as `exempt.routes`.
    pub(super) name: String,
    pub(super) node: &'a Node,
    table: Option<&'a Setting<'a>>,
    pub(super) home_of: HomeOf,
    /// Where paths start. It is `None` while the settings are only checked, which reads no other
    /// file and no environment variable.
    #[cfg_attr(
        not(feature = "redis"),
        allow(dead_code, reason = "only Redis has files")
    )]
    pub(super) directory: Option<&'a Path>,
}

impl<'a> Setting<'a> {
    /// Returns a table to start reading from.
    pub(super) fn top(name: &str, node: &'a Node, home_of: HomeOf) -> Self {
        Self {
            name: name.to_owned(),
            node,
            table: None,
            home_of,
            directory: None,
        }
    }

    pub(super) fn child<'s>(&'s self, name: &str, node: &'s Node) -> Setting<'s> {
        let name = match (self.name.as_str(), name) {
            (_, name) if holds_login(name) => self.name.clone(),
            ("", name) => name.to_owned(),
            (path, name) => format!("{path}.{name}"),
        };
        Setting {
            name,
            node,
            table: Some(self),
            ..*self
        }
    }

    /// Returns the table that holds this setting.
    pub(super) fn table(&self) -> &Self {
        self.table.unwrap_or(self)
    }

    /// Returns a policy's or a rule's table. Errors name the policy or the rule, so paths start
    /// afresh in it.
    pub(super) fn section(&self) -> Self {
        let name = if self.is_table() { "" } else { &self.name };
        Self::top(name, self.node, self.home_of)
    }

    pub(super) fn error(&self, problem: impl Display) -> ConfigError {
        ConfigError::new(problem)
            .on_line(self.node.line)
            .of_setting(&self.name)
    }

    /// Turns a builder's error into an error at this setting.
    pub(super) fn blame<T>(&self, result: Result<T, BuildError>) -> Read<T> {
        result.map_err(|error| self.error(error.problem.message))
    }

    /// Returns an error that names only the kind of value found, since the value may be a password.
    pub(super) fn wants(&self, wanted: &str) -> ConfigError {
        self.error(format!("write {wanted}, not {}", self.node.value.kind()))
    }

    pub(super) fn is_table(&self) -> bool {
        matches!(self.node.value, Value::Table(_))
    }

    /// Returns each item of a list, or a lone value as a list of one.
    pub(super) fn items(&self) -> impl Iterator<Item = Self> {
        self.node.items().iter().map(|node| Self {
            node,
            ..self.clone()
        })
    }

    pub(super) fn each<T>(&self, read: impl Fn(&Self) -> Read<T>) -> Read<Vec<T>> {
        self.items().map(|item| read(&item)).collect()
    }

    pub(super) fn text(&self) -> Read<&'a str> {
        self.text_such_as("text in quotes")
    }

    pub(super) fn texts(&self) -> Read<Vec<String>> {
        self.each(|item| item.text().map(str::to_owned))
    }

    /// Reads text that an error may quote.
    pub(super) fn text_such_as(&self, wanted: &str) -> Read<&'a str> {
        match &self.node.value {
            Value::Text(text) if holds_login(text) => {
                Err(self.error(
                "this looks like a URL with a login or a query, which may hold a secret: remove that \
                 part. Only a Redis URL under [store] can have one",
            ))
            }
            Value::Text(text) => self.tidy(text),
            _ => Err(self.wants(wanted)),
        }
    }

    /// Trims this setting's text or name, and checks that all of it can be seen.
    pub(super) fn tidy<'t>(&self, text: &'t str) -> Read<&'t str> {
        check_visible(text).map_err(|problem| self.error(problem))?;
        Ok(text.trim())
    }

    pub(super) fn parsed<T: FromStr<Err: Display>>(&self, wanted: &str) -> Read<T> {
        self.text_such_as(wanted)?
            .parse()
            .map_err(|error| self.error(error))
    }

    pub(super) fn choice<T: Clone>(&self, choices: &[(&str, T)]) -> Read<T> {
        let names: Vec<&str> = choices.iter().map(|(name, _)| *name).collect();
        let word = self.text_such_as(&format!("one of {}", names.join(", ")))?;
        match choices.iter().find(|(name, _)| same_word(name, word)) {
            Some((_, chosen)) => Ok(chosen.clone()),
            None => Err(self.error(format!("{word:?} is unknown: {}", suggestion(word, &names)))),
        }
    }

    /// Reads a flag. Text is accepted for a flag or a number, since an environment variable can
    /// hold nothing else.
    pub(super) fn flag(&self) -> Read<bool> {
        match &self.node.value {
            Value::Flag(flag) => Some(*flag),
            Value::Text(text) => text.trim().to_ascii_lowercase().parse().ok(),
            _ => None,
        }
        .ok_or_else(|| self.wants("true or false"))
    }

    /// Calls the builder's `method`, if the setting is `true`.
    pub(super) fn switch<B>(&self, builder: B, method: fn(B) -> B) -> Read<B> {
        Ok(if self.flag()? {
            method(builder)
        } else {
            builder
        })
    }

    pub(super) fn number<T: TryFrom<i128>>(&self) -> Read<T> {
        let number = match &self.node.value {
            Value::Number(number) => Some(*number),
            Value::Text(text) => text.trim().parse().ok(),
            _ => None,
        };
        match number.ok_or_else(|| self.wants("a whole number"))? {
            ..0 => Err(self.error("it cannot be negative: remove the sign")),
            number => T::try_from(number).map_err(|_| self.error("it is far too large: lower it")),
        }
    }

    pub(super) fn duration(&self) -> Read<Duration> {
        let text = self.text_such_as("a time with its unit, such as \"100ms\" or \"5min\"")?;
        tower_weir_core::parse_duration(text).map_err(|error| self.error(error))
    }

    /// Reads a number that may be written as in a rate, such as `"20,000"` or `"1MB"`.
    pub(super) fn amount(&self) -> Read<u64> {
        let Value::Text(_) = &self.node.value else {
            return self.number();
        };
        tower_weir_core::parse_amount(self.text()?).map_err(|error| self.error(error))
    }

    pub(super) fn bytes(&self) -> Read<usize> {
        let Value::Text(_) = &self.node.value else {
            return self.number();
        };
        let size = tower_weir_core::parse_size(self.text()?).map_err(|error| self.error(error))?;
        Ok(size.try_into().unwrap_or(usize::MAX))
    }

    pub(super) fn status(&self) -> Read<StatusCode> {
        let code = u16::try_from(self.number::<u64>()?).ok();
        code.and_then(|code| StatusCode::from_u16(code).ok())
            .ok_or_else(|| self.error("write an HTTP status of three digits"))
    }

    pub(super) fn methods(&self) -> Read<Vec<Method>> {
        self.each(|item| routes::parse_method(item.text()?).map_err(|fix| item.error(fix)))
    }

    /// The builders check these too, but cannot tell on which line of a long list a fault lies.
    pub(super) fn routes(&self) -> Read<Vec<String>> {
        self.checked_texts(|route| Routes::parse("routes", [route]).map(drop))
    }

    pub(super) fn networks(&self) -> Read<Vec<String>> {
        self.checked_texts(|network| Networks::parse("networks", [network]).map(drop))
    }

    fn checked_texts(&self, check: fn(&str) -> Result<(), BuildError>) -> Read<Vec<String>> {
        self.each(|item| {
            let text = item.text()?;
            item.blame(check(text)).map(|()| text.to_owned())
        })
    }
}
