//! A loaded program or library, as its ELF program headers describe it in memory.

use core::ffi::{CStr, c_char};
use std::sync::OnceLock;

use libc::{Elf64_Ehdr, Elf64_Phdr};

use super::entry::Tables;
use super::reader::Reader;
use crate::hash::{hash, words_of};
use crate::range::{Range, pointer};

/// The type of the note that holds a build id.
const NT_GNU_BUILD_ID: u32 = 3;

/// A loaded object. It may be used only while it stays loaded, as it does while it has a frame on
/// the calling thread's stack.
#[derive(Clone, Copy)]
pub(crate) struct Object {
    /// From the start of its first segment to the end of its last.
    pub range: Range,
    /// What was added to the addresses in its file.
    pub bias: usize,
    /// The address of its `.eh_frame_hdr`.
    pub(super) unwind_index: Option<usize>,
    headers: &'static [Elf64_Phdr],
    /// Null if it is not known.
    name: *const c_char,
}

// SAFETY: an object only points to memory that nobody writes.
unsafe impl Send for Object {}
// SAFETY: as above.
unsafe impl Sync for Object {}

static EXECUTABLE: OnceLock<Option<Object>> = OnceLock::new();

impl Object {
    /// The program itself.
    #[inline]
    pub fn executable() -> Option<Self> {
        EXECUTABLE.get().copied().unwrap_or_else(Self::read_executable)
    }

    /// Spares later calls of [`executable`](Self::executable) the reading of its headers, which a
    /// stack needs several times. This takes a lock, so call it from a constructor.
    pub fn remember_executable() {
        EXECUTABLE.get_or_init(Self::read_executable);
    }

    fn read_executable() -> Option<Self> {
        // SAFETY: the kernel gives every program these values, and they last as long as it does.
        unsafe {
            let first = libc::getauxval(libc::AT_PHDR) as usize;
            let count = libc::getauxval(libc::AT_PHNUM) as usize;
            let headers = core::slice::from_raw_parts(pointer::<Elf64_Phdr>(first), count);
            let name = pointer(libc::getauxval(libc::AT_EXECFN) as usize);
            match headers.iter().find(|header| header.p_type == libc::PT_PHDR) {
                Some(table) => Self::new(headers, first.wrapping_sub(table.p_vaddr as usize), name),
                // In a static program, the headers follow the ELF header on the first page.
                None => Self::with_header_at(first & !(crate::os::page_size() - 1), name),
            }
        }
    }

    /// The object whose first page is at `start`, if that has an ELF header and the program headers.
    ///
    /// # Safety
    /// The page is readable. `name` is null or a C string that lasts as long as the object.
    pub(super) unsafe fn with_header_at(start: usize, name: *const c_char) -> Option<Self> {
        // SAFETY: the caller's promise.
        let elf = unsafe { &*pointer::<Elf64_Ehdr>(start) };
        let offset = elf.e_phoff as usize;
        let count = usize::from(elf.e_phnum);
        let end = offset.checked_add(count * size_of::<Elf64_Phdr>())?;
        let is_usable = elf.e_ident.starts_with(b"\x7fELF\x02")
            && offset.is_multiple_of(align_of::<Elf64_Phdr>())
            && end <= crate::os::page_size();
        if !is_usable {
            return None;
        }
        // SAFETY: the headers lie in the page.
        let headers: &[Elf64_Phdr] =
            unsafe { core::slice::from_raw_parts(pointer(start + offset), count) };
        let first = headers.iter().find(|header| header.p_type == libc::PT_LOAD)?;
        let bias = start.wrapping_sub(first.p_vaddr.wrapping_sub(first.p_offset) as usize);
        Self::new(headers, bias, name)
    }

    fn new(headers: &'static [Elf64_Phdr], bias: usize, name: *const c_char) -> Option<Self> {
        let mut object = Self { range: Range::at(0, 0), bias, unwind_index: None, headers, name };
        let first = object.range_of(object.segments(libc::PT_LOAD).next()?);
        let last = object.range_of(object.segments(libc::PT_LOAD).next_back()?);
        object.range = Range::new(first.base, last.limit);
        let index = object.segments(libc::PT_GNU_EH_FRAME).next();
        object.unwind_index = index.map(|header| object.range_of(header).base);
        Some(object)
    }

    fn segments(&self, kind: u32) -> impl DoubleEndedIterator<Item = &'static Elf64_Phdr> + use<> {
        self.headers.iter().filter(move |header| header.p_type == kind)
    }

    /// Where a segment lies in memory.
    pub fn range_of(&self, segment: &Elf64_Phdr) -> Range {
        Range::at(self.bias.wrapping_add(segment.p_vaddr as usize), segment.p_memsz as usize)
    }

    /// Its segments of code.
    pub fn code_segments(&self) -> impl Iterator<Item = &'static Elf64_Phdr> + use<> {
        self.segments(libc::PT_LOAD).filter(|segment| segment.p_flags & libc::PF_X != 0)
    }

    /// The segment of code that has this address.
    pub fn code_segment_at(&self, address: usize) -> Option<&'static Elf64_Phdr> {
        self.code_segments().find(|segment| self.range_of(segment).has(address))
    }

    /// Some bytes of its code, if they can be read.
    pub(super) fn code_at(&self, address: usize, length: usize) -> Option<&[u8]> {
        self.code_segment_at(address)?;
        self.bytes_from(address)?.get(..length)
    }

    pub fn is_executable(&self) -> bool {
        Self::executable().is_some_and(|program| program.range.base == self.range.base)
    }

    /// The path by which it was loaded, which may be relative; or nothing.
    pub fn name(&self) -> &[u8] {
        // SAFETY: the name lasts as long as the object.
        if self.name.is_null() { &[] } else { unsafe { CStr::from_ptr(self.name) }.to_bytes() }
    }

    /// A number that identifies its code, as a key for cached unwind rules. The program is never
    /// unloaded, so 0 will do for it. A library with no build id gives `None`, since it could not
    /// be told from another that is later loaded in its place.
    pub(super) fn build(&self) -> Option<u64> {
        if self.is_executable() {
            return Some(0);
        }
        let build_id = self.build_id();
        (!build_id.is_empty()).then(|| hash(words_of(build_id)))
    }

    /// The build id that the linker gave it; or nothing.
    pub fn build_id(&self) -> &[u8] {
        let found = self.segments(libc::PT_NOTE).find_map(|segment| {
            let range = self.range_of(segment);
            let is_loaded =
                |load| self.range_of(load).has(range.base) && range.limit <= self.range.limit;
            if !self.segments(libc::PT_LOAD).any(is_loaded) {
                return None;
            }
            // SAFETY: the notes lie in a loaded segment.
            let notes = unsafe { core::slice::from_raw_parts(range.start(), range.size()) };
            build_id_in(Reader(notes))
        });
        found.unwrap_or_default()
    }
}

impl Tables for Object {
    fn bytes_from(&self, address: usize) -> Option<&[u8]> {
        let readable = self.segments(libc::PT_LOAD).filter(|load| load.p_flags & libc::PF_R != 0);
        let segment = readable.map(|load| self.range_of(load)).find(|range| range.has(address))?;
        // SAFETY: the bytes lie in a readable segment.
        Some(unsafe { core::slice::from_raw_parts(pointer(address), segment.limit - address) })
    }
}

pub(super) fn build_id_in<'a>(mut notes: Reader<'a>) -> Option<&'a [u8]> {
    loop {
        let name_size = notes.u32()? as usize;
        let content_size = notes.u32()? as usize;
        let kind = notes.u32()?;
        let name = notes.take(name_size.next_multiple_of(4))?;
        let content = notes.take(content_size.next_multiple_of(4))?;
        if kind == NT_GNU_BUILD_ID && name == b"GNU\0" {
            return Some(&content[..content_size]);
        }
    }
}
