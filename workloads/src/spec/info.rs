//! How a pattern declares its name, its keys and their defaults.
//!
//! A key is a setting that the user writes in a suite, such as `threads`. The harness parses,
//! lists and documents keys from these declarations, and `Job::load` checks values against them.

use super::{MAX_LIVE, MAX_OPS, MAX_THREADS, Sizes, Source, Value, Workload};
use crate::error::Error;

/// A pattern's name, keys and defaults.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct PatternInfo {
    /// What a suite writes after `pattern:`.
    pub name: &'static str,
    /// What it stresses, in one line.
    pub summary: &'static str,
    /// The keys that only this pattern has.
    pub keys: &'static [Key],
    /// The default of `threads`.
    pub threads: usize,
    /// The default of `ops`.
    pub ops: u64,
    /// The default of `live`.
    pub live: u64,
    /// The default of `sizes`.
    pub sizes: Sizes,
}

/// One of a pattern's own keys.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Key {
    /// As a suite spells it.
    pub name: &'static str,
    /// What it does, in one line.
    pub help: &'static str,
    /// Its unit, range and default.
    pub kind: KeyKind,
}

/// The values that a [`Key`] takes. Ranges include both ends.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the fields' names say it all")]
pub enum KeyKind {
    /// A [`Value::Number`]. In a suite, its suffix `k` means 1000.
    Count { min: u64, max: u64, default: u64 },
    /// A [`Value::Number`] of bytes. In a suite, its suffix `k` means 1024.
    Bytes { min: u64, max: u64, default: u64 },
    /// A [`Value::Word`] from this list. The first is the default.
    Choice(&'static [&'static str]),
}

impl Key {
    /// Declares a key.
    pub const fn new(name: &'static str, help: &'static str, kind: KeyKind) -> Self {
        Self { name, help, kind }
    }

    /// Its value when a suite gives none.
    pub fn default(&self) -> Value {
        match self.kind {
            KeyKind::Count { default, .. } | KeyKind::Bytes { default, .. } => {
                Value::Number(default)
            }
            KeyKind::Choice(words) => Value::Word(words.first().unwrap_or(&"").to_string()),
        }
    }

    /// Checks that the key takes `value`.
    pub fn check(&self, value: &Value) -> Result<(), Error> {
        match self.kind {
            KeyKind::Count { min, max, .. } | KeyKind::Bytes { min, max, .. } => match value {
                Value::Number(number) => check_range(self.name, *number, min, max),
                Value::Word(word) => {
                    Err(Error::key(self.name, format!("must be a number, not `{word}`")))
                }
            },
            KeyKind::Choice(choices) => match value {
                Value::Word(word) if choices.contains(&word.as_str()) => Ok(()),
                _ => Err(Error::key(self.name, format!("must be one of {}", choices.join(", ")))),
            },
        }
    }
}

impl PatternInfo {
    /// A pattern with no keys of its own, and the defaults of `churn`. Change the fields to suit.
    pub fn new(name: &'static str, summary: &'static str) -> Self {
        let sizes = Sizes::Uniform { min: 16, max: 512 };
        Self { name, summary, keys: &[], threads: 1, ops: 2_000_000, live: 10_000, sizes }
    }

    /// Checks a workload of this pattern, and fills in the keys that it leaves out.
    pub(crate) fn check_and_complete(&self, workload: &mut Workload) -> Result<(), Error> {
        check_range("threads", workload.threads as u64, 1, MAX_THREADS as u64)?;
        check_range("ops", workload.ops, 1, MAX_OPS)?;
        check_range("live", workload.live, 1, MAX_LIVE)?;
        let Source::Pattern { keys: values, .. } = &mut workload.source else {
            return Ok(());
        };
        if let Some(unknown) = values.keys().find(|name| !self.has_key(name)) {
            return Err(Error::key(unknown, format!("is not a key of `{}`", self.name)));
        }
        for key in self.keys {
            let value = values.entry(key.name.to_owned()).or_insert_with(|| key.default());
            key.check(value)?;
        }
        Ok(())
    }

    fn has_key(&self, name: &str) -> bool {
        self.keys.iter().any(|key| key.name == name)
    }
}

/// Fails with an error that names `key`, unless `value` lies in `min..=max`.
pub(crate) fn check_range(key: &str, value: u64, min: u64, max: u64) -> Result<(), Error> {
    if (min..=max).contains(&value) {
        Ok(())
    } else {
        Err(Error::key(key, format!("must be from {min} to {max}, not {value}")))
    }
}
