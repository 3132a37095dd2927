//! Finds the object (the loaded program or library) that has an address, without a lock of the
//! loader.
//!
//! glibc has `_dl_find_object` for that since 2.35. Without it, the kernel's list of mappings says
//! where the object starts. That is slow to read, so the starts are remembered.

use core::ffi::{c_char, c_int, c_void};
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use super::Object;
use crate::os;

/// glibc's `struct dl_find_object`. Its later fields differ between processors.
#[repr(C)]
struct Found {
    flags: u64,
    map_start: usize,
    map_end: usize,
    link_map: *const LinkMap,
    rest: [usize; 12],
}

/// The start of glibc's `struct link_map`.
#[repr(C)]
struct LinkMap {
    bias: usize,
    name: *const c_char,
}

type FindObject = unsafe extern "C" fn(address: usize, found: *mut Found) -> c_int;

/// The address of `_dl_find_object`, or 0.
static FIND_OBJECT: AtomicUsize = AtomicUsize::new(0);

/// A ring of the addresses at which libraries were found to start, with 0 in the empty slots. A
/// library may have been unloaded since.
static STARTS: [AtomicUsize; 64] = [const { AtomicUsize::new(0) }; _];
/// Counts the addresses that have entered the ring.
static STARTS_FOUND: AtomicUsize = AtomicUsize::new(0);

/// Looks up `_dl_find_object`, which makes taking a stack faster. The look-up takes the loader's
/// lock, so call this from a constructor, and not during an allocation.
pub(crate) fn use_loader() {
    if FIND_OBJECT.load(Relaxed) == 0 {
        FIND_OBJECT.store(os::find_symbol(c"_dl_find_object"), Relaxed);
    }
}

impl Object {
    /// The object that has this address, which is that of a frame on the calling thread's stack.
    pub fn at(address: usize) -> Option<Self> {
        let find_object = crate::range::pointer::<c_void>(FIND_OBJECT.load(Relaxed));
        // SAFETY: it is null, or that function.
        let find_object =
            unsafe { core::mem::transmute::<*mut c_void, Option<FindObject>>(find_object) };
        let executable = Self::executable().filter(|program| program.range.has(address));
        executable.or_else(|| match find_object {
            Some(find_object) => ask_loader(find_object, address),
            None => recall(address).or_else(|| ask_kernel(address)),
        })
    }
}

fn ask_loader(find_object: FindObject, address: usize) -> Option<Object> {
    // SAFETY: zeros are a valid record, and the call writes to it alone. An object that it finds
    // starts with a readable page, and has a link map.
    unsafe {
        let mut found: Found = core::mem::zeroed();
        if find_object(address, &mut found) != 0 {
            return None;
        }
        Object::with_header_at(found.map_start, (*found.link_map).name)
    }
}

/// Tries the nearest remembered start below the address.
pub(super) fn recall(address: usize) -> Option<Object> {
    let starts = STARTS.iter().map(|start| start.load(Relaxed));
    library_at(starts.filter(|start| (1..=address).contains(start)).max()?, address)
}

/// Finds the library in the kernel's list of mappings, and remembers its start.
pub(super) fn ask_kernel(address: usize) -> Option<Object> {
    let library = library_at(os::start_of_file_at(address)?, address)?;
    let slot = STARTS_FOUND.fetch_add(1, Relaxed) % STARTS.len();
    STARTS[slot].store(library.range.base, Relaxed);
    Some(library)
}

/// The library that starts at `start`, if there is one, and it has code at `address`.
fn library_at(start: usize, address: usize) -> Option<Object> {
    // What lies there may be another library, which another thread unmaps at any moment. So it is
    // judged by a copy first.
    let mut copy = [0u64; 128];
    if !os::copy_if_readable(start, &mut copy) || !has_code_at(&copy, address - start) {
        return None;
    }
    // SAFETY: the library has a frame on this thread's stack, so its first page stays.
    unsafe { Object::with_header_at(start, core::ptr::null()) }
}

/// Whether these first words of a library say that it has code at this distance from its start.
fn has_code_at(words: &[u64; 128], distance: usize) -> bool {
    const HEADER_WORDS: usize = size_of::<libc::Elf64_Phdr>() / 8;
    // SAFETY: the words are larger than the header, which is plain numbers.
    let elf = unsafe { words.as_ptr().cast::<libc::Elf64_Ehdr>().read() };
    let table = words.get(elf.e_phoff as usize / 8..).unwrap_or_default();
    let mut headers = table.chunks_exact(HEADER_WORDS).take(elf.e_phnum.into());
    elf.e_ident.starts_with(b"\x7fELF")
        && headers.any(|words| {
            // SAFETY: the words have the size of a program header, which is plain numbers.
            let header = unsafe { words.as_ptr().cast::<libc::Elf64_Phdr>().read() };
            header.p_type == libc::PT_LOAD
                && header.p_flags & libc::PF_X != 0
                && (distance as u64).wrapping_sub(header.p_vaddr) < header.p_memsz
        })
}
