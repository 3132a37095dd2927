//! The messages of pprof's format, with the names and field numbers of its `profile.proto`.
//!
//! Every text is an index into [`Profile::string_table`], whose first entry is empty. Mappings,
//! locations and functions refer to each other by ids, where 0 means none.

use prost::Message;

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Profile {
    /// What each of a sample's values measures.
    #[prost(message, repeated, tag = "1")]
    pub sample_type: Vec<ValueType>,
    #[prost(message, repeated, tag = "2")]
    pub sample: Vec<Sample>,
    /// The first is the program's own.
    #[prost(message, repeated, tag = "3")]
    pub mapping: Vec<Mapping>,
    #[prost(message, repeated, tag = "4")]
    pub location: Vec<Location>,
    #[prost(message, repeated, tag = "5")]
    pub function: Vec<Function>,
    /// Bytes and not `String`, since a file's name need not be UTF-8.
    #[prost(bytes = "vec", repeated, tag = "6")]
    pub string_table: Vec<Vec<u8>>,
    /// A regular expression. pprof hides the functions that match it, and all that they call.
    #[prost(uint64, tag = "7")]
    pub drop_frames: u64,
    /// The exceptions to `drop_frames`.
    #[prost(uint64, tag = "8")]
    pub keep_frames: u64,
    #[prost(int64, tag = "9")]
    pub time_nanos: i64,
    #[prost(int64, tag = "10")]
    pub duration_nanos: i64,
    #[prost(message, optional, tag = "11")]
    pub period_type: Option<ValueType>,
    /// In a heap profile, the mean bytes between samples.
    #[prost(int64, tag = "12")]
    pub period: i64,
    #[prost(uint64, repeated, tag = "13")]
    pub comment: Vec<u64>,
    #[prost(uint64, tag = "14")]
    pub default_sample_type: u64,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct ValueType {
    #[prost(uint64, tag = "1")]
    pub r#type: u64,
    #[prost(uint64, tag = "2")]
    pub unit: u64,
}

/// A call stack, and what was allocated from it.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Sample {
    /// The innermost call is first.
    #[prost(uint64, repeated, tag = "1")]
    pub location_id: Vec<u64>,
    #[prost(int64, repeated, tag = "2")]
    pub value: Vec<i64>,
    /// Messages that weir only passes on.
    #[prost(bytes = "vec", repeated, tag = "3")]
    pub label: Vec<Vec<u8>>,
}

/// A part of a program or library in the process's memory.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Mapping {
    #[prost(uint64, tag = "1")]
    pub id: u64,
    #[prost(uint64, tag = "2")]
    pub memory_start: u64,
    #[prost(uint64, tag = "3")]
    pub memory_limit: u64,
    #[prost(uint64, tag = "4")]
    pub file_offset: u64,
    #[prost(uint64, tag = "5")]
    pub filename: u64,
    #[prost(uint64, tag = "6")]
    pub build_id: u64,
    #[prost(bool, tag = "7")]
    pub has_functions: bool,
    #[prost(bool, tag = "8")]
    pub has_filenames: bool,
    #[prost(bool, tag = "9")]
    pub has_line_numbers: bool,
    #[prost(bool, tag = "10")]
    pub has_inline_frames: bool,
}

/// The address of a call.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Location {
    #[prost(uint64, tag = "1")]
    pub id: u64,
    #[prost(uint64, tag = "2")]
    pub mapping_id: u64,
    #[prost(uint64, tag = "3")]
    pub address: u64,
    /// Empty without symbols. Each but the last was inlined into the next.
    #[prost(message, repeated, tag = "4")]
    pub line: Vec<Line>,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Line {
    #[prost(uint64, tag = "1")]
    pub function_id: u64,
    /// 0 if it is not known.
    #[prost(uint64, tag = "2")]
    pub line: u64,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Function {
    #[prost(uint64, tag = "1")]
    pub id: u64,
    #[prost(uint64, tag = "2")]
    pub name: u64,
    /// The name before demangling.
    #[prost(uint64, tag = "3")]
    pub system_name: u64,
    #[prost(uint64, tag = "4")]
    pub filename: u64,
    #[prost(uint64, tag = "5")]
    pub start_line: u64,
}

impl Mapping {
    /// Where in the mapping's file the byte at `address` is.
    pub fn offset_of(&self, address: u64) -> u64 {
        address.wrapping_sub(self.memory_start).wrapping_add(self.file_offset)
    }
}

impl Profile {
    /// An entry of the string table. It is empty if there is no such entry.
    pub fn bytes(&self, index: u64) -> &[u8] {
        self.string_table.get(index as usize).map_or(&[], Vec::as_slice)
    }

    /// The same as text.
    pub fn text(&self, index: u64) -> String {
        String::from_utf8_lossy(self.bytes(index)).into_owned()
    }

    /// Appends to the string table, and gives the index.
    pub fn add_text(&mut self, text: &str) -> u64 {
        self.string_table.push(text.into());
        self.string_table.len() as u64 - 1
    }

    /// The place among a sample's values of the sample type with this name.
    pub fn column(&self, name: &str) -> Option<usize> {
        self.sample_type.iter().position(|kind| self.bytes(kind.r#type) == name.as_bytes())
    }
}
