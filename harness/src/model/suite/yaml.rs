//! Reads a YAML file into a tree that keeps each value's text as it was typed, so that `0.10` stays
//! `0.10`. All use of serde_yaml is in this module.
//!
//! That crate gives a scalar's text only when asked for a string, and a position only with an error.
//! So the file is read more than once:
//! 1. A first pass finds the tree's shape: which nodes are lists, maps and scalars.
//! 2. A second pass asks for each scalar as a string.
//! 3. When an error needs a node's line, another pass fails at that node on purpose.

use std::cell::Cell;
use std::collections::HashSet;
use std::fmt;

use serde::de::{self, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};

use crate::base::error::{Error, Result, quoted};

/// The most values in a file. Aliases count as what they expand to, since a small file can expand
/// to a huge tree.
const MAX_NODES: usize = 200_000;
/// The most bytes in all scalars together, also with aliases expanded.
const MAX_TEXT: usize = 16 << 20;
/// How deep lists and maps may be nested.
const MAX_DEPTH: usize = 32;
/// The most brackets that may be open at once. It is well above [`MAX_DEPTH`], because those in
/// strings and comments are counted too.
const MAX_OPEN_BRACKETS: usize = 8 * MAX_DEPTH;

/// One `key: value` of a map.
#[derive(Clone)]
pub(crate) struct Entry<'a> {
    /// The key in the spelling that it is looked up by.
    pub name: String,
    /// The key as it was typed.
    pub key: &'a Node,
    pub value: &'a Node,
}

/// A value in the file.
#[derive(Clone, Debug)]
pub(crate) struct Node {
    /// Its number in the order of reading, by which a later pass finds it again.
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
    /// Its text, unless it is a list or a map.
    pub fn text(&self) -> Option<&str> {
        match &self.value {
            Value::Text(text) | Value::Null(text) => Some(text),
            _ => None,
        }
    }
}

/// A parsed file. It keeps the file's name and text for error messages.
pub(crate) struct YamlDocument {
    name: String,
    text: String,
    pub root: Node,
}

/// The state of one pass, which all its readers share.
#[derive(Default)]
struct Progress {
    /// How many nodes have been read.
    nodes: Cell<usize>,
    /// How many bytes of scalars have been read.
    text: Cell<usize>,
    /// The id of the node to fail at, in a pass that looks for a line.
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
    /// Gives the next node its id, and enforces the limits.
    fn next_id<E: de::Error>(self) -> Result<usize, E> {
        let id = self.progress.nodes.get();
        self.progress.nodes.set(id + 1);
        if Some(id) == self.progress.fail_at {
            return Err(E::custom("here"));
        }
        if id >= MAX_NODES {
            return Err(E::custom(format!("with its aliases it has more than {MAX_NODES} values")));
        }
        if self.depth > MAX_DEPTH {
            return Err(E::custom(format!("it is nested more than {MAX_DEPTH} deep")));
        }
        Ok(id)
    }

    /// The reader of a child. In a map, keys and values are counted alike: entry `n` has its key at
    /// index `2n`, and its value at the next.
    fn child(self, index: usize) -> Self {
        let shape = self.shape.and_then(|shape| match &shape.value {
            Value::List(items) => items.get(index),
            Value::Map(entries) => {
                let (key, value) = entries.get(index / 2)?;
                Some(if index.is_multiple_of(2) { key } else { value })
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

/// Visits numbers and booleans as empty text. Only the first pass meets them, and it needs only the
/// shape.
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
        let value = if is_null { Value::Null(text.into()) } else { Value::Text(text.into()) };
        Ok(Node { id: self.next_id()?, value })
    }

    fn visit_unit<E: de::Error>(self) -> Result<Node, E> {
        Ok(Node { id: self.next_id()?, value: Value::Null(String::new()) })
    }

    fn visit_none<E: de::Error>(self) -> Result<Node, E> {
        self.visit_unit()
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut source: A) -> Result<Node, A::Error> {
        let id = self.next_id()?;
        let mut items = Vec::new();
        while let Some(item) = source.next_element_seed(self.child(items.len()))? {
            items.push(item);
        }
        Ok(Node { id, value: Value::List(items) })
    }

    fn visit_map<A: MapAccess<'de>>(self, mut source: A) -> Result<Node, A::Error> {
        let id = self.next_id()?;
        let mut entries = Vec::new();
        while let Some(key) = source.next_key_seed(self.child(2 * entries.len()))? {
            entries.push((key, source.next_value_seed(self.child(2 * entries.len() + 1))?));
        }
        Ok(Node { id, value: Value::Map(entries) })
    }
}

/// Reads the whole text once. See [`Reader`] for `shape`, and [`Progress`] for `fail_at`.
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
    /// Parses the `text` of the file called `name`.
    pub fn parse(name: &str, text: &str) -> Result<Self> {
        let text = text.replace("\r\n", "\n").replace('\r', "\n");
        // A closing `---` would begin a second, empty document.
        let text = text.trim_end().strip_suffix("\n---").unwrap_or(&text).to_owned();
        check_open_brackets(name, &text)?;
        // A file that is one scalar is no suite, so its text is not needed.
        let second_pass = |shape: Node| {
            if shape.text().is_some() { Ok(shape) } else { pass(&text, Some(&shape), None) }
        };
        match pass(&text, None, None).and_then(second_pass) {
            Ok(root) => Ok(Self { name: name.into(), text, root }),
            Err(error) => Err(syntax_error(name, &text, &error)),
        }
    }

    /// Adds the file's name and the node's line to an error.
    pub fn locate(&self, node: &Node, error: Error) -> Error {
        let line = pass(&self.text, None, Some(node.id))
            .err()
            .and_then(|failure| failure.location())
            .map_or(1, |location| location.line());
        error.at(format!("{}:{line}", self.name))
    }

    /// A new error at a node's line.
    pub fn error(&self, node: &Node, cause: impl fmt::Display) -> Error {
        self.locate(node, Error::new(cause))
    }

    /// A map's entries, followed by those that it merges in with `<<` and does not have itself.
    ///
    /// `normalize` turns a key into its entry's name; two keys with one name are an error. `what`
    /// describes the map in errors.
    pub fn entries<'a>(
        &self,
        node: &'a Node,
        what: &str,
        normalize: fn(&str) -> String,
    ) -> Result<Vec<Entry<'a>>> {
        let Value::Map(pairs) = &node.value else {
            return Err(self.error(node, format!("{what} must be a map of `key: value`")));
        };
        let mut entries = Vec::new();
        let mut merged = Vec::new();
        let mut seen = HashSet::new();
        for (key, value) in pairs {
            let text = key.text().ok_or_else(|| self.error(key, "a key must be plain text"))?;
            if !seen.insert(normalize(text)) {
                return Err(self.error(key, format!("the key {} is given twice", quoted(text))));
            }
            match (text, &value.value) {
                ("<<", Value::List(sources)) => merged.extend(sources),
                ("<<", _) => merged.push(value),
                _ => entries.push(Entry { name: normalize(text), key, value }),
            }
        }
        for source in merged {
            for entry in self.entries(source, "what `<<` merges", normalize)? {
                if seen.insert(entry.name.clone()) {
                    entries.push(entry);
                }
            }
        }
        Ok(entries)
    }
}

/// Refuses deep nesting before serde_yaml sees it: its scanner's time grows with the square of the
/// number of open brackets.
fn check_open_brackets(name: &str, text: &str) -> Result<()> {
    let mut open = 0usize;
    for (line, number) in text.lines().zip(1..) {
        for byte in line.bytes() {
            match byte {
                b'[' | b'{' => open += 1,
                b']' | b'}' => open = open.saturating_sub(1),
                _ => {}
            }
            if open > MAX_OPEN_BRACKETS {
                return Err(Error::new(format!("it is nested more than {MAX_DEPTH} deep"))
                    .at(format!("{name}:{number}")));
            }
        }
    }
    Ok(())
}

/// Converts an error of serde_yaml. If its line or the next is indented with a tab, the error names
/// that as the cause, which the crate's own message does not.
fn syntax_error(name: &str, text: &str, error: &serde_yaml::Error) -> Error {
    let Some(error_line) = error.location().map(|location| location.line()) else {
        return Error::new(error).at(name);
    };
    let mut nearby = text.lines().zip(1..).skip(error_line.saturating_sub(1)).take(2);
    match nearby.find(|(line, _)| is_indented_by_tab(line)) {
        Some((_, number)) => Error::new("a tab is used as indentation")
            .help("YAML allows only spaces there")
            .at(format!("{name}:{number}")),
        None => Error::new(crate::base::text::printable(&error.to_string()))
            .at(format!("{name}:{error_line}")),
    }
}

fn is_indented_by_tab(line: &str) -> bool {
    let content = line.trim_start();
    let indentation = &line[..line.len() - content.len()];
    indentation.contains('\t') && !content.is_empty()
}

/// Writes a value as YAML.
pub(crate) fn to_text(value: &serde_json::Value) -> String {
    serde_yaml::to_string(value).expect("JSON is a part of YAML")
}
