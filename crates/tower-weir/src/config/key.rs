//! A key: a name, a list that combines keys, or `{ first_of = [..] }`.

use super::error::Read;
use super::setting::Setting;
use super::spelling::same_word;
use super::tree::Value;
use crate::key::Key;

/// Keys nest as they are joined, so a list without bound could overflow the stack.
const MAX_PARTS: usize = 16;

impl Setting<'_> {
    pub(super) fn key(&self) -> Read<Key> {
        match &self.node.value {
            Value::List(_) => self.join_keys(Key::and),
            Value::Table(_) => {
                let [list] = self.fields([("first_of", r#"["user", "ip"]"#)])?;
                list.join_keys(Key::or)
            }
            _ => self.blame(self.one_name("a key, such as \"ip\"")?.parse()),
        }
    }

    /// Reads a body field's name, or `{ key = .. }` for a value that is found elsewhere.
    pub(super) fn field_or_key(&self, example: &str, from_field: fn(&str) -> Key) -> Read<Key> {
        if self.is_table() {
            let [key] = self.fields([("key", "\"user\"")])?;
            return key.key();
        }
        let field = self.one_name(&format!("a body field's name, such as {example:?}"))?;
        if field.contains(':') && field.parse::<Key>().is_ok() {
            return Err(self.error(format!(
                "write the body field's name alone, such as {example:?}, or {{ key = {field:?} }}"
            )));
        }
        let key = from_field(field);
        self.blame(key.validate()).map(|()| key)
    }

    /// Reads the name of one key or field. Several in one string would pass for a field's name.
    fn one_name(&self, wanted: &str) -> Read<&str> {
        let name = self.text_such_as(wanted)?;
        let joins = |word: &str| same_word(word, "and") || same_word(word, "or");
        if name.contains([',', '+', '&', '|']) || name.split_whitespace().any(joins) {
            return Err(self.error(
                "this joins several keys. To count each combination, write \
                 `key = [\"account:email\", \"ip\"]`. To take the first that a request has, write \
                 `key = { first_of = [\"user\", \"ip\"] }`",
            ));
        }
        Ok(name)
    }

    fn join_keys(&self, join: fn(Key, Key) -> Key) -> Read<Key> {
        Some(self.each(|item| item.key())?)
            .filter(|keys| keys.len() <= MAX_PARTS)
            .and_then(|keys| keys.into_iter().reduce(join))
            .ok_or_else(|| self.error(format!("list 1 to {MAX_PARTS} keys")))
    }
}
