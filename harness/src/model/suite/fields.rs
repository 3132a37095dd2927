//! Typed values from a document's nodes, and sweeps over them.

use weir_alloc::params;

use super::yaml::{Node, Value, YamlDocument};
use crate::base::error::{Result, quoted, unknown};

/// The most allocators, workloads or cases that a suite may have once its sweeps are spelled out.
pub(crate) const MAX_CASES: usize = 10_000;

/// weir's own keys and keywords may be in any letter case, with `-` for `_`.
pub(crate) fn fold(name: &str) -> String {
    name.trim().to_lowercase().replace('-', "_")
}

/// A map's entries, to be taken one by one.
#[derive(Clone)]
pub(super) struct Fields<'a> {
    pub document: &'a YamlDocument,
    pub entries: Vec<(String, &'a Node, &'a Node)>,
}

/// A key's value.
#[derive(Clone, Copy)]
pub(super) struct Field<'a> {
    pub document: &'a YamlDocument,
    pub key: &'a str,
    pub node: &'a Node,
}

impl<'a> Fields<'a> {
    pub fn of(document: &'a YamlDocument, node: &'a Node, what: &str) -> Result<Self> {
        Ok(Self { document, entries: document.entries(node, what, fold)? })
    }

    pub fn take(&mut self, name: &str) -> Option<Field<'a>> {
        let (_, key, node) =
            self.entries.remove(self.entries.iter().position(|entry| entry.0 == name)?);
        Some(Field { document: self.document, key: key.text()?, node })
    }

    pub fn all(&self) -> impl Iterator<Item = (&str, Field<'a>)> {
        self.entries.iter().map(|(name, key, node)| {
            (
                name.as_str(),
                Field { document: self.document, key: key.text().unwrap_or_default(), node },
            )
        })
    }

    /// Refuses any key that is not one of these.
    pub fn allow(&self, what: &str, known: &[&str]) -> Result<()> {
        match self.entries.iter().find(|entry| !known.contains(&entry.0.as_str())) {
            Some((_, key, _)) => {
                Err(self.document.locate(key, unknown(what, key.text().unwrap_or_default(), known)))
            }
            None => Ok(()),
        }
    }

    /// A copy for each combination of the lists among the keys that `sweeps` accepts, each with the
    /// end of its name.
    pub fn sweep(&self, sweeps: impl Fn(&str) -> bool) -> Result<Vec<(String, Self)>> {
        let mut copies = vec![(Vec::new(), self.clone())];
        for (index, (name, field)) in self.all().enumerate().filter(|(_, (name, _))| sweeps(name)) {
            let Value::List(_) = field.node.value else { continue };
            let items = field.items()?;
            if copies.len() * items.len() > MAX_CASES
                || copies.len() * items.len() * self.entries.len() > 100 * MAX_CASES
            {
                return Err(field.error(format!("makes a sweep of more than {MAX_CASES} cases")));
            }
            let choose = |(labels, fields): &(Vec<String>, Self), item: &Field<'a>| {
                let (mut labels, mut fields) = (labels.clone(), fields.clone());
                labels.push(format!("{name}={}", label(item.node)));
                fields.entries[index].2 = item.node;
                (labels, fields)
            };
            copies = copies
                .iter()
                .flat_map(|copy| items.iter().map(|item| choose(copy, item)))
                .collect();
        }
        let suffix = |labels: Vec<String>| {
            if labels.is_empty() { String::new() } else { format!("[{}]", labels.join(",")) }
        };
        Ok(copies.into_iter().map(|(labels, fields)| (suffix(labels), fields)).collect())
    }
}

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
    text.chars().take(100).collect()
}

/// `16..512` or `16-512`, with each end read by `parse`.
pub(crate) fn parse_range<T>(text: &str, parse: impl Fn(&str) -> Option<T>) -> Option<(T, T)> {
    let ends =
        |at: usize, mark: &str| Some((parse(&text[..at])?, parse(&text[at + mark.len()..])?));
    match ["..=", "..", "–"].iter().find_map(|mark| Some((text.find(mark)?, mark))) {
        Some((at, mark)) => ends(at, mark).filter(|_| !text.contains("...")),
        None => text.match_indices('-').take(3).find_map(|(at, mark)| ends(at, mark)),
    }
}

/// A time. A bare number is seconds.
pub(crate) fn parse_duration(text: &str) -> Option<u64> {
    let is_bare = text.trim().ends_with(|last: char| last.is_ascii_digit());
    params::parse_millis(&format!("{text}{}", if is_bare { "s" } else { "" }))
}

impl<'a> Field<'a> {
    /// `problem` is the rest of a sentence that starts with the key.
    pub fn error(self, problem: impl std::fmt::Display) -> crate::base::error::Error {
        self.document.error(self.node, format!("{} {problem}", quoted(self.key)))
    }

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

    pub fn parse<T>(self, expected: &str, parse: impl FnOnce(&str) -> Option<T>) -> Result<T> {
        let text = self.text()?;
        parse(text).ok_or_else(|| self.error(format!("must be {expected}, not {}", quoted(text))))
    }

    pub fn count(self, min: u64, max: u64) -> Result<u64> {
        self.parse(&format!("a whole number from {min} to {max}"), |text| {
            params::parse_count(text).filter(|it| (min..=max).contains(it))
        })
    }

    pub fn size(self, min: u64, max: u64) -> Result<u64> {
        let expected = format!("a size from {} to {}", params::Bytes(min), params::Bytes(max));
        self.parse(&expected, |text| params::parse_size(text).filter(|it| (min..=max).contains(it)))
    }

    /// One of `known`, in that one's spelling.
    pub fn keyword<'k>(
        self,
        what: &str,
        known: impl IntoIterator<Item = &'k str> + Clone,
    ) -> Result<&'k str> {
        let text = self.text()?;
        let found = known
            .clone()
            .into_iter()
            .find(|it| *it == text)
            .or_else(|| known.clone().into_iter().find(|it| fold(it) == fold(text)));
        found.ok_or_else(|| self.document.locate(self.node, unknown(what, text, known)))
    }
}
