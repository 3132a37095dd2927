//! What the kernel and the loader know of the process's mappings and symbols.

use core::ffi::CStr;

use super::files::for_each_line;
use super::{preserving_errno, process_id};
use crate::range::{Range, pointer};

/// A line of `/proc/self/maps`.
struct Mapping<'a> {
    range: Range,
    file_offset: usize,
    path: &'a [u8],
}

impl<'a> Mapping<'a> {
    fn parse(line: &'a [u8]) -> Option<Self> {
        let hex = |text| usize::from_str_radix(str::from_utf8(text).ok()?, 16).ok();
        let mut fields = line.splitn(6, |&byte| byte == b' ');
        let mut bounds = fields.next()?.split(|&byte| byte == b'-');
        let range = Range::new(hex(bounds.next()?)?, hex(bounds.next()?)?);
        let file_offset = hex(fields.nth(1)?)?;
        let path = fields.nth(2).unwrap_or_default().trim_ascii_start();
        Some(Self { range, file_offset, path: path.strip_suffix(b" (deleted)").unwrap_or(path) })
    }
}

fn for_each_mapping(mut visit: impl FnMut(Mapping<'_>)) {
    for_each_line(&[b"/proc/thread-self/maps"], &mut |line| {
        if let Some(mapping) = Mapping::parse(line) {
            visit(mapping);
        }
    });
}

/// Shows `read` the absolute path of the file that is mapped at an address, if `/proc` tells it.
pub(crate) fn with_path_at(address: usize, mut read: impl FnMut(&[u8])) {
    for_each_mapping(|mapping| {
        if mapping.range.has(address) && !mapping.path.is_empty() {
            read(mapping.path);
        }
    });
}

/// The nearest address, at or below this one, at which the start of a file is mapped.
pub(crate) fn start_of_file_at(address: usize) -> Option<usize> {
    let mut start = None;
    let mut previous_limit = 0;
    for_each_mapping(|mapping| {
        if mapping.file_offset != 0 || mapping.path.is_empty() || mapping.range.base > address {
            return;
        }
        // A small library may have several segments in the first page of its file.
        let is_same_file = mapping.range.base == previous_limit
            && start.is_some_and(|start| have_same_words(start, mapping.range.base));
        if !is_same_file {
            start = Some(mapping.range.base);
        }
        previous_limit = mapping.range.limit;
    });
    start
}

/// Whether two mappings start with the same bytes, as those of one page of a file do.
fn have_same_words(first: usize, second: usize) -> bool {
    let read = |address| {
        let mut words = [0; 32];
        copy_if_readable(address, &mut words).then_some(words)
    };
    read(first) == read(second)
}

/// Copies memory that may not be mapped, and says whether it was.
pub(crate) fn copy_if_readable(address: usize, copy: &mut [u64]) -> bool {
    let size = size_of_val(copy);
    let to = libc::iovec { iov_base: copy.as_mut_ptr().cast(), iov_len: size };
    let from = libc::iovec { iov_base: pointer(address), iov_len: size };
    // SAFETY: the kernel checks what it reads, and writes within the copy.
    let copied =
        preserving_errno(|| unsafe { libc::process_vm_readv(process_id(), &to, 1, &from, 1, 0) });
    copied == size as isize
}

/// The address of a symbol that only some versions of glibc have, or 0. This takes the loader's lock
/// and may allocate, so it is for a constructor.
pub(crate) fn find_symbol(name: &CStr) -> usize {
    if !cfg!(all(target_env = "gnu", not(target_feature = "crt-static"))) {
        return 0;
    }
    // SAFETY: the name ends in a zero.
    let symbol = preserving_errno(|| unsafe { libc::dlsym(libc::RTLD_DEFAULT, name.as_ptr()) });
    if symbol.is_null() {
        // SAFETY: this only clears the error, which is none of the program's.
        unsafe { libc::dlerror() };
    }
    symbol.expose_provenance()
}
