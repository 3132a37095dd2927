//! Reads the settings of weir's allocators back from the suite that a result stores, so that an
//! answer can tell what differs between two of them, whatever the user has named them.

use serde_json::{Map, Value};
use weir_alloc::params::{BUFFER_SIZE, BUFFERED, Config, Param, RESERVOIR, parse_flag, parse_size};

use crate::model::result::Results;

/// One of the suite's allocators that is weir.
pub(super) struct Weir<'a> {
    pub name: &'a str,
    entry: &'a Map<String, Value>,
}

impl<'a> Weir<'a> {
    /// Those that have a case in the result, in the suite's order.
    pub fn all_in(results: &'a Results) -> Vec<Self> {
        let entries = results.suite["allocators"].as_array().into_iter().flatten();
        entries
            .filter(|entry| entry["use"] == "weir")
            .filter_map(|entry| {
                Some(Self { name: entry["name"].as_str()?, entry: entry.as_object()? })
            })
            .filter(|weir| results.cases.iter().any(|case| case.allocator == weir.name))
            .collect()
    }

    fn text(&self, param: &Param) -> Option<&'a str> {
        self.entry.get(param.name)?.as_str()
    }

    pub fn class(&self) -> &'a str {
        let given = self.entry.get("pool").and_then(|pool| pool["class"].as_str());
        given.unwrap_or(Config::new().class().name)
    }

    pub fn is_collected(&self) -> bool {
        self.class() == "ams"
    }

    pub fn is_buffered(&self) -> bool {
        self.text(&BUFFERED).and_then(parse_flag).unwrap_or(BUFFERED.default != 0)
    }

    /// `None` if it has the default size.
    pub fn buffer_bytes(&self) -> Option<u64> {
        self.text(&BUFFER_SIZE).and_then(parse_size)
    }

    pub fn reservoir_bytes(&self) -> u64 {
        self.text(&RESERVOIR).and_then(parse_size).unwrap_or(RESERVOIR.default)
    }

    /// Whether the two have the same settings, apart from `params`.
    pub fn is_like(&self, other: &Self, params: &[&Param]) -> bool {
        let is_compared = |key: &&String| *key != "name" && params.iter().all(|it| it.name != *key);
        let mut keys = self.entry.keys().chain(other.entry.keys()).filter(is_compared);
        keys.all(|key| self.entry.get(key) == other.entry.get(key))
    }
}
