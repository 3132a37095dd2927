//! Finds the files that hold a program's symbols, in the places where GDB looks.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use elf::ElfStream;
use elf::endian::AnyEndian;

use crate::base::error::{Context, Error, Result};
use crate::system::libraries;

/// Where distributions install their debug files.
const SYSTEM_DEBUG_FOLDER: &str = "/usr/lib/debug";

type Elf = ElfStream<AnyEndian, File>;

/// Refuses a pipe or a device, on which it could wait for ever.
pub(super) fn open_elf(path: &Path) -> Result<Elf> {
    if !path.metadata().context(path.display())?.is_file() {
        return Err(Error::new(format!("{} is not a file", path.display())));
    }
    let file = File::open(path).context(path.display())?;
    Elf::open_stream(file).context(path.display())
}

/// Whether `path` is an ELF file of this build. Any is, if the id is empty.
fn is_of_build(path: &Path, build_id: &str) -> bool {
    if build_id.is_empty() {
        return open_elf(path).is_ok();
    }
    libraries::build_id(path).is_some_and(|id| id == build_id)
}

/// The file that was mapped from `path`: still there, or under the same name in a debug folder.
pub(super) fn find_binary(
    path: &Path,
    build_id: &str,
    debug_folders: &[PathBuf],
) -> Result<PathBuf> {
    let name = path.file_name().unwrap_or_default();
    let mut candidates = vec![path.to_owned()];
    candidates.extend(debug_folders.iter().map(|folder| folder.join(name)));
    if let Some(found) = candidates.into_iter().find(|it| is_of_build(it, build_id)) {
        return Ok(found);
    }
    // This names the cause if the file is missing or damaged.
    open_elf(path)?;
    Err(Error::new(format!("{} is another build than the one that ran", path.display())))
}

/// The file with the DWARF of `binary`, which may be that file itself.
pub(super) fn find_debug_file(
    binary: &Path,
    build_id: &str,
    debug_folders: &[PathBuf],
) -> Option<PathBuf> {
    let mut candidates = vec![binary.to_owned()];
    // Without an id, nothing would show that another file is of the same build.
    if let Some((head, tail)) = build_id.split_at_checked(2) {
        let mut folders = debug_folders.to_vec();
        folders.push(SYSTEM_DEBUG_FOLDER.into());
        let by_id = format!(".build-id/{head}/{tail}.debug");
        candidates.extend(folders.iter().map(|folder| folder.join(&by_id)));

        folders.push(binary.parent()?.to_owned());
        folders.push(binary.with_file_name(".debug"));
        let own_name = Path::new(binary.file_name()?);
        let mut names = vec![own_name.to_owned(), own_name.with_added_extension("debug")];
        names.extend(linked_name(binary, ".gnu_debuglink"));
        for folder in folders {
            candidates.extend(names.iter().map(|name| folder.join(name)));
        }
    }
    candidates.into_iter().find(|path| is_of_build(path, build_id) && has_dwarf(path))
}

/// The file into which `dwz` has moved the DWARF that `debug_file` shares with others, if any.
pub(super) fn find_supplement(debug_file: &Path) -> Option<PathBuf> {
    let name = linked_name(debug_file, ".gnu_debugaltlink")?;
    let path = debug_file.canonicalize().ok()?.parent()?.join(name);
    Some(path).filter(|path| has_dwarf(path))
}

fn has_dwarf(path: &Path) -> bool {
    let Ok(mut elf) = open_elf(path) else { return false };
    matches!(elf.section_header_by_name(".debug_info"), Ok(Some(_)))
}

/// The file's name with which a section starts.
fn linked_name(path: &Path, section: &str) -> Option<PathBuf> {
    let mut elf = open_elf(path).ok()?;
    let header = *elf.section_header_by_name(section).ok()??;
    let (contents, _) = elf.section_data(&header).ok()?;
    let name = contents.split(|&byte| byte == 0).next()?;
    Some(OsStr::from_bytes(name).into())
}
