//! Reads typed values from a suite's YAML tree, with errors that name the key and the line.
//!
//! [`Fields`] is a map and [`Field`] is one value. A *sweep* is a list where one value is expected:
//! `live: [1k, 2k]` stands for two workloads, named `NAME[live=1k]` and `NAME[live=2k]`.

use weir_alloc::params;

use super::yaml::{Entry, Node, Value, YamlDocument};
use crate::base::error::{Result, quoted, unknown};

/// The most allocators, workloads or cases that a suite may have once its sweeps are spelled out.
pub(crate) const MAX_CASES: usize = 10_000;
/// The most entries in all the combinations of one sweep together, which bounds their memory.
const MAX_SWEPT_ENTRIES: usize = 100 * MAX_CASES;
/// The most characters of a swept value that appear in a name.
const MAX_LABEL_CHARS: usize = 100;

/// One choice of a value from each list of a sweep.
#[derive(Clone)]
pub(super) struct Combination<'a> {
    /// `key=value` for each choice.
    labels: Vec<String>,
    /// The map, with each list replaced by the chosen value.
    pub fields: Fields<'a>,
}

impl Combination<'_> {
    /// `base[key=value,…]`, or just `base` if nothing was swept.
    pub fn name(&self, base: &str) -> String {
        if self.labels.is_empty() {
            base.into()
        } else {
            format!("{base}[{}]", self.labels.join(","))
        }
    }
}

/// The spelling in which names are compared: lower case, with `_` for `-`. Users may type weir's
/// own keys and keywords either way.
pub(crate) fn fold(name: &str) -> String {
    name.trim().to_lowercase().replace('-', "_")
}

/// A map's entries, to be taken one by one.
#[derive(Clone)]
pub(super) struct Fields<'a> {
    pub document: &'a YamlDocument,
    pub entries: Vec<Entry<'a>>,
}

/// A key's value.
#[derive(Clone, Copy)]
pub(super) struct Field<'a> {
    pub document: &'a YamlDocument,
    /// The key as it was typed, for errors.
    pub key: &'a str,
    pub node: &'a Node,
}

impl<'a> Fields<'a> {
    /// The entries of the map `node`, with their keys folded. `what` describes it in errors.
    pub fn of(document: &'a YamlDocument, node: &'a Node, what: &str) -> Result<Self> {
        Ok(Self { document, entries: document.entries(node, what, fold)? })
    }

    /// Removes the entry called `name`, and returns its value.
    pub fn take(&mut self, name: &str) -> Option<Field<'a>> {
        let index = self.entries.iter().position(|entry| entry.name == name)?;
        let entry = self.entries.remove(index);
        Some(Field { document: self.document, key: entry.key.text()?, node: entry.value })
    }

    /// Removes the entry called `name`, and returns its items. A missing entry has none.
    pub fn take_items(&mut self, name: &str) -> Result<Vec<Field<'a>>> {
        self.take(name).map_or(Ok(Vec::new()), Field::items)
    }

    /// Whether an entry is called `name`.
    pub fn has(&self, name: &str) -> bool {
        self.entries.iter().any(|entry| entry.name == name)
    }

    /// The name and value of each entry that has not been taken.
    pub fn all(&self) -> impl Iterator<Item = (&str, Field<'a>)> {
        self.entries.iter().map(|entry| {
            let key = entry.key.text().unwrap_or_default();
            (entry.name.as_str(), Field { document: self.document, key, node: entry.value })
        })
    }

    /// Refuses any key that is not in `known`. The error calls it an unknown `what`.
    pub fn allow(&self, what: &str, known: &[&str]) -> Result<()> {
        match self.entries.iter().find(|entry| !known.contains(&entry.name.as_str())) {
            Some(Entry { key, .. }) => {
                Err(self.document.locate(key, unknown(what, key.text().unwrap_or_default(), known)))
            }
            None => Ok(()),
        }
    }

    /// Every combination of the values that are lists, among the keys that `is_swept` accepts.
    pub fn sweep(&self, is_swept: impl Fn(&str) -> bool) -> Result<Vec<Combination<'a>>> {
        let mut combinations = vec![Combination { labels: Vec::new(), fields: self.clone() }];
        for (index, (name, field)) in self.all().enumerate() {
            if !is_swept(name) || !matches!(field.node.value, Value::List(_)) {
                continue;
            }
            let items = field.items()?;
            let count = combinations.len() * items.len();
            if count > MAX_CASES || count * self.entries.len() > MAX_SWEPT_ENTRIES {
                return Err(field.error(format!("makes a sweep of more than {MAX_CASES} cases")));
            }
            for earlier in std::mem::take(&mut combinations) {
                for item in &items {
                    let mut combination = earlier.clone();
                    combination.labels.push(format!("{name}={}", label(item.node)));
                    combination.fields.entries[index].value = item.node;
                    combinations.push(combination);
                }
            }
        }
        Ok(combinations)
    }
}

/// A swept value as it appears in a name.
fn label(node: &Node) -> String {
    let text = match &node.value {
        Value::Text(text) | Value::Null(text) => text.clone(),
        Value::List(items) => items.iter().map(label).collect::<Vec<_>>().join(" "),
        Value::Map(pairs) => pairs
            .iter()
            .map(|(key, value)| format!("{}:{}", label(key), label(value)))
            .collect::<Vec<_>>()
            .join(" "),
    };
    text.chars().take(MAX_LABEL_CHARS).collect()
}

/// `16..512` or `16-512`, with each end read by `parse`.
pub(crate) fn parse_range<T>(text: &str, parse: impl Fn(&str) -> Option<T>) -> Option<(T, T)> {
    let split_at = |index: usize, separator: &str| {
        let low = parse(&text[..index])?;
        let high = parse(&text[index + separator.len()..])?;
        Some((low, high))
    };
    // `1...5` could be `1.` to `5`, or `1` to `.5`.
    if text.contains("...") {
        return None;
    }
    for separator in ["..=", "..", "–"] {
        if let Some(index) = text.find(separator) {
            return split_at(index, separator);
        }
    }
    // The low end may have two hyphens of its own, as `-1e-3` does, so the first three are tried.
    text.match_indices('-').take(3).find_map(|(index, hyphen)| split_at(index, hyphen))
}

/// Reads a time such as `250ms`, and returns milliseconds. A bare number is seconds.
pub(crate) fn parse_duration(text: &str) -> Option<u64> {
    let is_bare = text.trim().ends_with(|last: char| last.is_ascii_digit());
    params::parse_millis(&format!("{text}{}", if is_bare { "s" } else { "" }))
}

impl<'a> Field<'a> {
    /// `problem` is the rest of a sentence that starts with the key.
    pub fn error(self, problem: impl std::fmt::Display) -> crate::base::error::Error {
        self.document.error(self.node, format!("{} {problem}", quoted(self.key)))
    }

    /// The text of a single value.
    pub fn text(self) -> Result<&'a str> {
        match &self.node.value {
            Value::Null(text) if text.is_empty() => Err(self.error("has no value")),
            Value::Text(text) | Value::Null(text) if text.contains('\0') => {
                Err(self.error("has a zero byte"))
            }
            Value::Text(text) | Value::Null(text) => Ok(text),
            _ => Err(self.error("must be a single value")),
        }
    }

    /// The value as the name of a suite, an allocator or a workload.
    pub fn name(self) -> Result<String> {
        match self.text()?.trim() {
            name if (1..=200).contains(&name.chars().count())
                && !name.contains(char::is_control) =>
            {
                Ok(name.into())
            }
            _ => Err(self.error("must be one line of 1 to 200 characters")),
        }
    }

    /// A list that is not empty. A single value is a list of one.
    pub fn items(self) -> Result<Vec<Self>> {
        match &self.node.value {
            Value::List(items) if items.is_empty() => Err(self.error("is an empty list")),
            Value::List(items) => Ok(items.iter().map(|node| Self { node, ..self }).collect()),
            Value::Null(_) => Err(self.error("has no value")),
            _ => Ok(vec![self]),
        }
    }

    /// The value as a map of weir's own keys.
    pub fn fields(self) -> Result<Fields<'a>> {
        Fields::of(self.document, self.node, &quoted(self.key))
    }

    /// A map whose keys are not weir's own, and are kept as typed.
    pub fn verbatim(self) -> Result<Fields<'a>> {
        Ok(Fields {
            document: self.document,
            entries: self.document.entries(self.node, &quoted(self.key), str::to_owned)?,
        })
    }

    /// Converts the text with `parse`. If that fails, the error says that it must be `expected`.
    pub fn parse<T>(self, expected: &str, parse: impl FnOnce(&str) -> Option<T>) -> Result<T> {
        let text = self.text()?;
        parse(text).ok_or_else(|| self.error(format!("must be {expected}, not {}", quoted(text))))
    }

    /// A whole number from `min` to `max`, such as `1e6`.
    pub fn count(self, min: u64, max: u64) -> Result<u64> {
        self.parse(&format!("a whole number from {min} to {max}"), |text| {
            params::parse_count(text).filter(|number| (min..=max).contains(number))
        })
    }

    /// A number of bytes from `min` to `max`, such as `64 KiB`.
    pub fn size(self, min: u64, max: u64) -> Result<u64> {
        let expected = format!("a size from {} to {}", params::Bytes(min), params::Bytes(max));
        self.parse(&expected, |text| {
            params::parse_size(text).filter(|number| (min..=max).contains(number))
        })
    }

    /// The word of `known` that the value names, exactly or else after [`fold`].
    pub fn keyword<'k>(
        self,
        what: &str,
        known: impl IntoIterator<Item = &'k str> + Clone,
    ) -> Result<&'k str> {
        let text = self.text()?;
        let found = known
            .clone()
            .into_iter()
            .find(|word| *word == text)
            .or_else(|| known.clone().into_iter().find(|word| fold(word) == fold(text)));
        found.ok_or_else(|| self.document.locate(self.node, unknown(what, text, known)))
    }
}
