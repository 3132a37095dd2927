//! Adds function names and source lines to a profile that has only addresses. The profile can then
//! be read on any machine, and after the program has been rebuilt.

use std::collections::{BTreeSet, HashMap};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use crate::base::error::Result;
use crate::model::heap_profile::HeapProfile;
use crate::model::heap_profile::pprof::{Function, Line, Mapping, Profile};
use crate::system::symbols::{SourceLine, Symbols, demangle};

/// A program or library, as a mapping names it.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Build {
    path: PathBuf,
    id: String,
}

/// Reads each program and library once, for any number of profiles.
pub(crate) struct Symbolizer {
    debug_folders: Vec<PathBuf>,
    opened: HashMap<Build, Result<Symbols>>,
}

impl Symbolizer {
    /// `debug_folders` are searched for debug files, and for programs that have moved.
    pub fn new(debug_folders: &[PathBuf]) -> Self {
        Self { debug_folders: debug_folders.to_vec(), opened: HashMap::new() }
    }

    /// Gives lines to each location that has none, as far as symbols can be found.
    pub fn add_symbols(&mut self, profile: &mut HeapProfile) {
        let message = &mut profile.message;
        let mapping_indices: HashMap<u64, usize> =
            message.mapping.iter().enumerate().map(|(index, it)| (it.id, index)).collect();
        let mut functions = FunctionTable::renumber(message);
        let mut locations = std::mem::take(&mut message.location);
        for location in locations.iter_mut().filter(|location| location.line.is_empty()) {
            let Some(&index) = mapping_indices.get(&location.mapping_id) else { continue };
            let mapping = &message.mapping[index];
            let Ok(symbols) = self.symbols_of(mapping, message) else { continue };
            for source in symbols.lines_at(mapping.offset_of(location.address)) {
                note_contents(&mut message.mapping[index], &source);
                let function_id = functions.id_of(&source, message);
                location.line.push(Line { function_id, line: source.line.into() });
            }
        }
        message.location = locations;
    }

    /// Why files could not be used, for each that a profile so far has needed.
    pub fn failures(&self) -> BTreeSet<String> {
        self.opened.values().filter_map(|it| it.as_ref().err()).map(ToString::to_string).collect()
    }

    fn symbols_of(&mut self, mapping: &Mapping, message: &Profile) -> &Result<Symbols> {
        let build = Build {
            path: OsStr::from_bytes(message.bytes(mapping.filename)).into(),
            id: message.text(mapping.build_id),
        };
        self.opened
            .entry(build)
            .or_insert_with_key(|build| Symbols::open(&build.path, &build.id, &self.debug_folders))
    }
}

/// Tells pprof what the mapping's locations have, so that it does not look for symbols itself.
fn note_contents(mapping: &mut Mapping, source: &SourceLine) {
    mapping.has_functions = true;
    if source.line != 0 {
        mapping.has_filenames = true;
        mapping.has_line_numbers = true;
        mapping.has_inline_frames = true;
    }
}

/// The functions that have been added to one profile.
struct FunctionTable {
    /// By symbol and source file.
    ids: HashMap<(String, String), u64>,
}

impl FunctionTable {
    /// Numbers the functions that the profile has already from 1, so that the next ids are free.
    fn renumber(message: &mut Profile) -> Self {
        let mut new_ids = HashMap::new();
        for (function, new_id) in message.function.iter_mut().zip(1..) {
            new_ids.insert(function.id, new_id);
            function.id = new_id;
        }
        for line in message.location.iter_mut().flat_map(|location| &mut location.line) {
            line.function_id = new_ids[&line.function_id];
        }
        Self { ids: HashMap::new() }
    }

    /// Adds the function to the profile if it is new.
    fn id_of(&mut self, source: &SourceLine, message: &mut Profile) -> u64 {
        let key = (source.symbol.clone(), source.file.clone());
        if let Some(&id) = self.ids.get(&key) {
            return id;
        }
        let id = message.function.len() as u64 + 1;
        let demangled = demangle(&source.symbol);
        let name = message.add_text(&demangled);
        // If the two names were equal, pprof would shorten them, and `drop_frames` would not match.
        let system_name =
            if demangled == source.symbol { 0 } else { message.add_text(&source.symbol) };
        let filename = message.add_text(&source.file);
        message.function.push(Function { id, name, system_name, filename, start_line: 0 });
        self.ids.insert(key, id);
        id
    }
}
