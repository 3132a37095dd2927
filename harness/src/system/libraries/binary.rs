//! Reads from an ELF file how it will be loaded, and whether it has a `malloc`. This lets libraries
//! and programs be checked without running any of their code.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use elf::endian::AnyEndian;
use elf::file::{Class, FileHeader};
use elf::note::Note;
use elf::segment::ProgramHeader;
use elf::{ElfStream, ParseError, abi};

use super::error::LoadError;

/// The ELF machine of this build, where it is one that we can name.
const OWN_MACHINE: Option<u16> = if cfg!(target_arch = "x86_64") {
    Some(abi::EM_X86_64)
} else if cfg!(target_arch = "aarch64") {
    Some(abi::EM_AARCH64)
} else {
    None
};

/// What known allocators call their `malloc` when they are linked in beside the C library's.
const PRIVATE_MALLOCS: [(&str, &str); 6] = [
    ("_rjem_malloc", "jemalloc"),
    ("_rjem_mallocx", "jemalloc"),
    ("je_malloc", "jemalloc"),
    ("mi_malloc", "mimalloc"),
    ("mi_malloc_aligned", "mimalloc"),
    ("tc_malloc", "tcmalloc"),
];

/// An ELF file for this machine.
pub(super) struct Binary {
    /// A shared library, and not an executable or an object file.
    pub is_library: bool,
    /// The loader that it asks for. A static program has none.
    pub interpreter: Option<String>,
    /// Whether it gives the loader a `malloc`; `None` if it has no section of dynamic symbols,
    /// which would tell.
    pub exports_malloc: Option<bool>,
    /// Whether it has a `malloc` inside, exported or not, as far as its symbols tell.
    pub contains_malloc: bool,
    /// A known allocator that is linked into it under names of its own.
    pub private_allocator: Option<&'static str>,
}

impl Binary {
    /// Fails if the file is not ELF, is damaged, or is for another architecture.
    pub fn read(path: &Path) -> Result<Binary, LoadError> {
        let file = open_regular(path)?;
        let damaged = |error: ParseError| match error {
            ParseError::BadMagic(_) => LoadError::unfit(path, "is not an ELF file"),
            _ => LoadError::unfit(path, format!("is not a whole ELF file ({error})")),
        };
        let mut elf = ElfStream::<AnyEndian, _>::open_stream(&file).map_err(damaged)?;
        let header = elf.ehdr;
        check_architecture(path, &header)?;

        // A position-independent executable has the same file type as a library, but for this flag.
        let is_pie = elf.dynamic().map_err(damaged)?.is_some_and(|table| {
            table.iter().any(|entry| {
                entry.d_tag == abi::DT_FLAGS_1 && entry.d_val() & abi::DF_1_PIE as u64 != 0
            })
        });
        let exports_malloc =
            elf.dynamic_symbol_table().map_err(damaged)?.map(|it| defines_function(&it, "malloc"));
        let all_symbols = elf.symbol_table().map_err(damaged)?;
        let defines = |name| all_symbols.as_ref().is_some_and(|it| defines_function(it, name));
        let contains_malloc = exports_malloc == Some(true) || defines("malloc");
        let private_allocator =
            PRIVATE_MALLOCS.iter().find(|(function, _)| defines(function)).map(|&(_, name)| name);
        let interpreter = read_interpreter(&file, elf.segments()).map_err(LoadError::file(path))?;
        let is_library = header.e_type == abi::ET_DYN && !is_pie;
        Ok(Binary { is_library, interpreter, exports_malloc, contains_malloc, private_allocator })
    }
}

/// Fails unless the file at `path` is for the architecture of this build.
fn check_architecture(path: &Path, header: &FileHeader<AnyEndian>) -> Result<(), LoadError> {
    let bits = if header.class == Class::ELF64 { 64 } else { 32 };
    if bits == usize::BITS && OWN_MACHINE.is_none_or(|machine| machine == header.e_machine) {
        return Ok(());
    }
    let machine = elf::to_str::e_machine_to_human_str(header.e_machine).unwrap_or("unknown");
    let expected = std::env::consts::ARCH;
    let cause = format!("is built for another architecture ({bits}-bit {machine}), not {expected}");
    Err(LoadError::unfit(path, cause))
}

/// The path of the dynamic loader that the file asks for, if any.
fn read_interpreter(file: &File, segments: &[ProgramHeader]) -> std::io::Result<Option<String>> {
    let Some(segment) = segments.iter().find(|segment| segment.p_type == abi::PT_INTERP) else {
        return Ok(None);
    };
    // A damaged file can claim any size.
    let length = segment.p_filesz.min(libc::PATH_MAX as u64) as usize;
    let mut name = vec![0; length];
    file.read_exact_at(&mut name, segment.p_offset)?;
    Ok(Some(String::from_utf8_lossy(&name).trim_end_matches('\0').to_owned()))
}

/// Opens a file, but not a pipe or a device, on which it could wait for ever.
pub(super) fn open_regular(path: &Path) -> Result<File, LoadError> {
    if !fs::metadata(path).map_err(LoadError::file(path))?.is_file() {
        return Err(LoadError::unfit(path, "is not a file"));
    }
    File::open(path).map_err(LoadError::file(path))
}

/// A symbol table, and the table of its names.
type Symbols<'a> = (elf::symbol::SymbolTable<'a, AnyEndian>, elf::string_table::StringTable<'a>);

/// Whether the table defines this function, and does not only refer to it.
fn defines_function((symbols, names): &Symbols<'_>, function: &str) -> bool {
    symbols.iter().any(|symbol| {
        !symbol.is_undefined()
            && matches!(symbol.st_symtype(), abi::STT_FUNC | abi::STT_GNU_IFUNC | abi::STT_NOTYPE)
            && names.get_raw(symbol.st_name as usize).is_ok_and(|name| name == function.as_bytes())
    })
}

/// The digest of an ELF file that its linker stored in it, in hexadecimal, if there is one.
pub fn build_id(path: &Path) -> Option<String> {
    let mut elf = ElfStream::<AnyEndian, _>::open_stream(open_regular(path).ok()?).ok()?;
    let section = *elf.section_header_by_name(".note.gnu.build-id").ok()??;
    match elf.section_data_as_notes(&section).ok()?.next()? {
        Note::GnuBuildId(id) => Some(id.0.iter().map(|byte| format!("{byte:02x}")).collect()),
        _ => None,
    }
}

/// How an ELF file is loaded.
pub struct ElfKind {
    /// Whether it is a library and not a program.
    pub is_library: bool,
    /// The loader that it asks for, if any.
    pub interpreter: Option<String>,
}

/// Reads from a file's headers how it is loaded.
pub fn elf_kind(path: &Path) -> Result<ElfKind, LoadError> {
    let binary = Binary::read(path)?;
    Ok(ElfKind { is_library: binary.is_library, interpreter: binary.interpreter })
}
