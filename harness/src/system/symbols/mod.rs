//! Turns places in a program or library into function names and source lines.
//!
//! Lines and inlined calls come from DWARF, in the file itself or in a separate debug file. Without
//! that, the symbol table still gives the names of the functions that were not inlined.

mod files;

use std::path::{Path, PathBuf};

use addr2line::Loader;
use cpp_demangle::DemangleOptions;
use elf::abi::PT_LOAD;
use elf::segment::ProgramHeader;

use crate::base::error::{Context, Result};

/// A function, and the line in it, at some address.
#[derive(Clone, Debug, Default)]
pub(crate) struct SourceLine {
    /// The name as the linker has it. See [`demangle`].
    pub symbol: String,
    /// The path of the source file, or empty.
    pub file: String,
    /// 0 if it is not known.
    pub line: u32,
}

/// The symbols of one program or library.
pub(crate) struct Symbols {
    segments: Vec<ProgramHeader>,
    loader: Loader,
}

impl Symbols {
    /// Opens the file that a process had mapped from `path`. Unless `build_id` is empty, only files
    /// with that id are used, since the symbols of another build would give wrong names.
    pub fn open(path: &Path, build_id: &str, debug_folders: &[PathBuf]) -> Result<Self> {
        let binary = files::find_binary(path, build_id, debug_folders)?;
        let mut segments = files::open_elf(&binary)?.segments().clone();
        segments.retain(|segment| segment.p_type == PT_LOAD);

        let source = files::find_debug_file(&binary, build_id, debug_folders).unwrap_or(binary);
        let supplement = files::find_supplement(&source);
        let loader = Loader::new_with_sup(&source, supplement).context(source.display())?;
        Ok(Self { segments, loader })
    }

    /// The code at this offset in the file. Each line but the last was inlined into the next. There
    /// are none if no symbol covers the offset.
    pub fn lines_at(&self, offset: u64) -> Vec<SourceLine> {
        let Some(address) = self.address_of(offset) else { return Vec::new() };
        let mut lines = self.dwarf_lines(address).unwrap_or_default();
        // `_init` has no size, so in a stripped library it seems to cover the code after it.
        if let Some(symbol) = self.loader.find_symbol(address).filter(|&name| name != "_init") {
            let mut outermost = lines.pop().unwrap_or_default();
            // Reduced DWARF has bare names such as `push`, where the symbol has the whole path.
            if outermost.symbol.is_empty() || (is_mangled(symbol) && !is_mangled(&outermost.symbol))
            {
                outermost.symbol = symbol.to_owned();
            }
            lines.push(outermost);
        }
        lines.retain(|line| !line.symbol.is_empty());
        lines
    }

    /// The address that the linker gave to the byte at this offset.
    fn address_of(&self, offset: u64) -> Option<u64> {
        self.segments.iter().find_map(|segment| {
            let distance = offset.checked_sub(segment.p_offset)?;
            (distance < segment.p_filesz).then_some(segment.p_vaddr.wrapping_add(distance))
        })
    }

    /// `None` if the DWARF is damaged.
    fn dwarf_lines(&self, address: u64) -> Option<Vec<SourceLine>> {
        let mut frames = self.loader.find_frames(address).ok()?;
        let mut lines = Vec::new();
        while let Some(frame) = frames.next().ok()? {
            let mut line = SourceLine::default();
            if let Some(function) = frame.function {
                line.symbol = function.raw_name().ok()?.into_owned();
            }
            if let Some(location) = frame.location {
                line.file = location.file.unwrap_or_default().to_owned();
                line.line = location.line.unwrap_or_default();
            }
            lines.push(line);
        }
        Some(lines)
    }
}

fn is_mangled(symbol: &str) -> bool {
    symbol.starts_with("_Z") || symbol.starts_with("_R")
}

/// A Rust or C++ function's name as in the source, without hash, parameters or return type. Any
/// other symbol stays as it is.
pub(crate) fn demangle(symbol: &str) -> String {
    // The C++ demangler would read a C function named `f` as the type `float`.
    if !is_mangled(symbol) {
        return symbol.to_owned();
    }
    if let Ok(name) = rustc_demangle::try_demangle(symbol) {
        return format!("{name:#}");
    }
    let options = DemangleOptions::new().no_params().no_return_type();
    let parsed = cpp_demangle::Symbol::new(symbol).ok();
    let name = parsed.and_then(|parsed| parsed.demangle_with_options(&options).ok());
    name.unwrap_or_else(|| symbol.to_owned())
}

#[cfg(test)]
mod tests {
    use super::demangle;

    #[test]
    fn names_are_demangled_and_c_names_are_left_alone() {
        for (symbol, name) in [
            ("f", "f"),
            ("_Znwm", "operator new"),
            ("_ZN5cache6insertIiEEPvT_", "cache::insert<int>"),
            ("_ZN3app4load17h0123456789abcdefE", "app::load"),
            ("_RNvCs1234_3app4load", "app::load"),
            ("_Z", "_Z"),
        ] {
            assert_eq!(demangle(symbol), name);
        }
    }
}
