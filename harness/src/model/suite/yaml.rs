//! All use of serde_yaml: a file as a tree of text, with each value as it was typed.
//!
//! The crate tells a position only with an error, and a scalar's text only if it is asked for a
//! string. So one pass finds the tree's shape, a second reads its text, and a node's line comes from
//! a third that fails at that node on purpose.

use std::cell::Cell;
use std::fmt;

use serde::de::{self, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};

use crate::base::error::{Error, Result, quoted};

/// These count what aliases expand to.
const MAX_NODES: usize = 200_000;
const MAX_TEXT: usize = 16 << 20;
const MAX_DEPTH: usize = 32;

#[derive(Clone, Debug)]
pub(crate) struct Node {
    /// Its place in the order of reading.
    id: usize,
    pub value: Value,
}

#[derive(Clone, Debug)]
pub(crate) enum Value {
    /// Nothing, `~` or `null`, as it was typed.
    Null(String),
    Text(String),
    List(Vec<Node>),
    Map(Vec<(Node, Node)>),
}

impl Node {
    pub fn text(&self) -> Option<&str> {
        match &self.value {
            Value::Text(text) | Value::Null(text) => Some(text),
            _ => None,
        }
    }
}

pub(crate) struct YamlDocument {
    name: String,
    text: String,
    pub root: Node,
}

#[derive(Default)]
struct Progress {
    nodes: Cell<usize>,
    text: Cell<usize>,
    fail_at: Option<usize>,
}

/// Reads one node. With a `shape` from an earlier pass, it reads scalars as text.
#[derive(Clone, Copy)]
struct Reader<'a> {
    progress: &'a Progress,
    shape: Option<&'a Node>,
    depth: usize,
}

impl<'a> Reader<'a> {
    fn begin<E: de::Error>(self) -> Result<usize, E> {
        match self.progress.nodes.replace(self.progress.nodes.get() + 1) {
            id if Some(id) == self.progress.fail_at => Err(E::custom("here")),
            MAX_NODES.. => {
                Err(E::custom(format!("with its aliases it has more than {MAX_NODES} values")))
            }
            _ if self.depth > MAX_DEPTH => {
                Err(E::custom(format!("it is nested more than {MAX_DEPTH} deep")))
            }
            id => Ok(id),
        }
    }

    /// The reader of a list's item, or of a map's key or value by turns.
    fn child(self, index: usize) -> Self {
        let shape = self.shape.and_then(|shape| match &shape.value {
            Value::List(items) => items.get(index),
            Value::Map(entries) => {
                entries.get(index / 2).map(|(key, value)| [key, value][index % 2])
            }
            _ => None,
        });
        Self { shape, depth: self.depth + 1, ..self }
    }
}

impl<'de> DeserializeSeed<'de> for Reader<'_> {
    type Value = Node;

    fn deserialize<D: Deserializer<'de>>(self, source: D) -> Result<Node, D::Error> {
        if self.shape.is_some_and(|shape| shape.text().is_some()) {
            source.deserialize_str(self)
        } else {
            source.deserialize_any(self)
        }
    }
}

macro_rules! scalars {
    ($($method:ident($type:ty)),*) => {$(
        fn $method<E: de::Error>(self, _: $type) -> Result<Node, E> {
            self.visit_str("")
        }
    )*};
}

impl<'de> Visitor<'de> for Reader<'_> {
    type Value = Node;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a value with no `!` tag")
    }

    scalars!(
        visit_bool(bool),
        visit_i64(i64),
        visit_u64(u64),
        visit_i128(i128),
        visit_u128(u128),
        visit_f64(f64)
    );

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Node, E> {
        self.progress.text.update(|total| total + text.len());
        if self.progress.text.get() > MAX_TEXT {
            return Err(E::custom("with its aliases it has more than 16 MiB of text"));
        }
        let is_null = matches!(self.shape, Some(Node { value: Value::Null(_), .. }));
        Ok(Node {
            id: self.begin()?,
            value: if is_null { Value::Null } else { Value::Text }(text.into()),
        })
    }

    fn visit_unit<E: de::Error>(self) -> Result<Node, E> {
        Ok(Node { id: self.begin()?, value: Value::Null(String::new()) })
    }

    fn visit_none<E: de::Error>(self) -> Result<Node, E> {
        self.visit_unit()
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut source: A) -> Result<Node, A::Error> {
        let (id, mut items) = (self.begin()?, Vec::new());
        while let Some(item) = source.next_element_seed(self.child(items.len()))? {
            items.push(item);
        }
        Ok(Node { id, value: Value::List(items) })
    }

    fn visit_map<A: MapAccess<'de>>(self, mut source: A) -> Result<Node, A::Error> {
        let (id, mut entries) = (self.begin()?, Vec::new());
        while let Some(key) = source.next_key_seed(self.child(2 * entries.len()))? {
            entries.push((key, source.next_value_seed(self.child(2 * entries.len() + 1))?));
        }
        Ok(Node { id, value: Value::Map(entries) })
    }
}

fn pass(
    text: &str,
    shape: Option<&Node>,
    fail_at: Option<usize>,
) -> Result<Node, serde_yaml::Error> {
    let progress = Progress { fail_at, ..Progress::default() };
    Reader { progress: &progress, shape, depth: 0 }
        .deserialize(serde_yaml::Deserializer::from_str(text))
}

impl YamlDocument {
    pub fn parse(name: &str, text: &str) -> Result<Self> {
        // A closing `---` would begin a second, empty document.
        let text = text.replace("\r\n", "\n").replace('\r', "\n");
        let text = text.trim_end().strip_suffix("\n---").unwrap_or(&text).to_owned();
        // The scanner's time grows with the square of the open brackets.
        let mut open = 0usize;
        for (line, number) in text.lines().zip(1..) {
            for byte in line.bytes() {
                open = (open + usize::from(b"[{".contains(&byte)))
                    .saturating_sub(b"]}".contains(&byte).into());
                if open > 8 * MAX_DEPTH {
                    return Err(Error::new(format!("it is nested more than {MAX_DEPTH} deep"))
                        .at(format!("{name}:{number}")));
                }
            }
        }
        let read = |shape: Node| {
            if shape.text().is_some() { Ok(shape) } else { pass(&text, Some(&shape), None) }
        };
        match pass(&text, None, None).and_then(read) {
            Ok(root) => Ok(Self { name: name.into(), text, root }),
            Err(error) => Err(syntax_error(name, &text, &error)),
        }
    }

    /// An error at a node's line.
    pub fn locate(&self, node: &Node, error: Error) -> Error {
        let line = pass(&self.text, None, Some(node.id))
            .err()
            .and_then(|it| it.location())
            .map_or(1, |it| it.line());
        error.at(format!("{}:{line}", self.name))
    }

    pub fn error(&self, node: &Node, cause: impl fmt::Display) -> Error {
        self.locate(node, Error::new(cause))
    }

    /// A map's entries with its merge keys applied. Keys that `fold` makes equal are an error.
    pub fn entries<'a>(
        &self,
        node: &'a Node,
        what: &str,
        fold: fn(&str) -> String,
    ) -> Result<Vec<(String, &'a Node, &'a Node)>> {
        let Value::Map(pairs) = &node.value else {
            return Err(self.error(node, format!("{what} must be a map of `key: value`")));
        };
        let (mut entries, mut merged, mut seen) =
            (Vec::new(), Vec::new(), std::collections::HashSet::new());
        for (key, value) in pairs {
            let text = key.text().ok_or_else(|| self.error(key, "a key must be plain text"))?;
            if !seen.insert(fold(text)) {
                return Err(self.error(key, format!("the key {} is given twice", quoted(text))));
            }
            match (text, &value.value) {
                ("<<", Value::List(sources)) => merged.extend(sources),
                ("<<", _) => merged.push(value),
                _ => entries.push((fold(text), key, value)),
            }
        }
        for source in merged {
            entries.extend(
                self.entries(source, "what `<<` merges", fold)?
                    .into_iter()
                    .filter(|it| seen.insert(it.0.clone())),
            );
        }
        Ok(entries)
    }
}

fn syntax_error(name: &str, text: &str, error: &serde_yaml::Error) -> Error {
    let Some(line) = error.location().map(|it| it.line()) else {
        return Error::new(error).at(name);
    };
    let is_indented_by_tab =
        |it: &&str| it[..it.len() - it.trim_start().len()].contains('\t') && !it.trim().is_empty();
    match text
        .lines()
        .zip(1..)
        .skip(line.saturating_sub(1))
        .take(2)
        .find(|(it, _)| is_indented_by_tab(it))
    {
        Some((_, line)) => Error::new("a tab is used as indentation")
            .help("YAML allows only spaces there")
            .at(format!("{name}:{line}")),
        None => Error::new(crate::base::text::printable(&error.to_string()))
            .at(format!("{name}:{line}")),
    }
}

pub(crate) fn to_text(value: &serde_json::Value) -> String {
    serde_yaml::to_string(value).expect("JSON is a part of YAML")
}
