//! The feature `checked`, which stops the program at a misuse of memory. It has the functions of
//! `fast`, and takes their place.
//!
//! ```text
//! | padding for the alignment | Header | the program's block | GUARD |
//! ```
//!
//! A freed block is filled with poison, and waits in a quarantine before its memory is used again.
//! The header and the guard are checked at each free, and the poison when the wait is over.

use core::alloc::Layout;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{AcqRel, Relaxed};

use super::unchecked as fast;
use crate::arena::map;
use crate::link::encode_link;
use crate::misuse;
use crate::os::die;
use crate::range::pointer;
use crate::size_class::MAX_SMALL;

type Guard = [u8; 16];
/// The bytes after each block. A write beyond the block changes them.
const GUARD: Guard = [0xab; _];
const POISON: u8 = 0xdf;

/// The states of a block. Their values mean nothing.
const LIVE: usize = 0x11fe;
const FREED: usize = 0xdead;

/// A ring of the latest freed blocks, with 0 in the empty slots.
static QUARANTINE: [AtomicUsize; 1024] = [const { AtomicUsize::new(0) }; _];
/// Counts the blocks that have entered the ring.
static QUARANTINED: AtomicUsize = AtomicUsize::new(0);

/// What is known of a block. It ends where the block starts.
#[repr(C, align(32))]
struct Header {
    size: usize,
    /// The bytes from the start of the underlying allocation to the block.
    offset: usize,
    /// The block's state, mixed with its address and the two fields above.
    checksum: AtomicUsize,
}

impl Header {
    /// The checksum that an intact header has in this state.
    fn checksum_for(&self, state: usize) -> usize {
        let address = core::ptr::from_ref(self).addr();
        encode_link(state, address ^ self.size.rotate_left(20) ^ self.offset.rotate_left(44))
    }

    /// # Safety
    /// The block came from this module, and its memory is still mapped.
    unsafe fn of<'a>(block: *mut u8) -> &'a Self {
        // SAFETY: the caller's promise.
        unsafe { &*block.cast::<Self>().sub(1) }
    }

    /// Stops the program unless the block is live and intact, and then gives it the `next` state.
    ///
    /// # Safety
    /// As for [`of`](Self::of).
    unsafe fn verify<'a>(block: *mut u8, next: usize) -> &'a Self {
        if map::find_tag(block.addr()).is_none() {
            misuse::not_live(block.addr());
        }
        if !block.cast::<Self>().is_aligned() {
            misuse::not_a_start(block.addr());
        }
        // SAFETY: the caller's promise.
        let header = unsafe { Self::of(block) };
        let found = header.checksum.swap(header.checksum_for(next), AcqRel);
        if found == header.checksum_for(FREED) {
            die(format_args!("double free, or use after free, of {block:p}"));
        }
        if found != header.checksum_for(LIVE) {
            die(format_args!(
                "{block:p} is no live block, or the bytes before it were overwritten"
            ));
        }
        // SAFETY: an intact header tells the block's true size.
        if unsafe { block.add(header.size).cast::<Guard>().read() } != GUARD {
            die(format_args!("overrun of the {} bytes at {block:p}", header.size));
        }
        header
    }
}

/// Allocates memory with `source`, and lays a header, a block and a guard out in it.
fn alloc_with(source: fn(Layout) -> *mut u8, layout: Layout) -> *mut u8 {
    let size = layout.size();
    let offset = layout.align().max(size_of::<Header>());
    let whole_size = size.checked_add(offset + GUARD.len());
    let whole = whole_size.and_then(|size| Layout::from_size_align(size, offset).ok());
    let memory = whole.map_or(core::ptr::null_mut(), source);
    if memory.is_null() {
        return memory;
    }
    // SAFETY: the memory has room for the header, the block and the guard.
    unsafe {
        let block = memory.add(offset);
        block.cast::<Header>().sub(1).write(Header { size, offset, checksum: AtomicUsize::new(0) });
        let header = Header::of(block);
        header.checksum.store(header.checksum_for(LIVE), Relaxed);
        block.add(size).cast::<Guard>().write(GUARD);
        block
    }
}

/// Allocates a block. A size of 0 gets one too.
pub fn alloc(layout: Layout) -> *mut u8 {
    alloc_with(fast::alloc, layout)
}

/// No block can come straight from the bins, since each needs a header.
pub fn malloc_from_cache(_size: usize) -> Option<*mut u8> {
    None
}

/// Allocates a block of zeros.
pub fn alloc_zeroed(layout: Layout) -> *mut u8 {
    alloc_with(fast::alloc_zeroed, layout)
}

/// With its header, a block does not have the size that a class was fitted to.
pub use {alloc as malloc, alloc_zeroed as calloc};

/// Frees a block of any size.
///
/// # Safety
/// The block is null, or came from this module.
pub unsafe fn free(block: *mut u8) {
    if block.is_null() {
        return;
    }
    // SAFETY: the block is verified to be live, and one in the quarantine is nobody else's.
    unsafe {
        let header = Header::verify(block, FREED);
        // Large blocks would make the quarantine hold too much memory.
        if header.size.max(header.offset) > MAX_SMALL {
            return fast::free(block.sub(header.offset));
        }
        block.write_bytes(POISON, header.size);
        let slot = &QUARANTINE[QUARANTINED.fetch_add(1, Relaxed) % QUARANTINE.len()];
        let oldest = slot.swap(block.expose_provenance(), AcqRel);
        if oldest != 0 {
            release_from_quarantine(pointer(oldest));
        }
    }
}

/// Checks and frees every block in the quarantine, so that none counts as in use or outlasts a trim.
pub fn empty_quarantine() {
    for slot in &QUARANTINE {
        let block = slot.swap(0, AcqRel);
        if block != 0 {
            // SAFETY: the swap took the block out of the quarantine.
            unsafe { release_from_quarantine(pointer(block)) };
        }
    }
}

/// Stops the program if a block was written to since it was freed, and otherwise frees its memory.
///
/// # Safety
/// The caller has just taken the block out of the quarantine.
unsafe fn release_from_quarantine(block: *mut u8) {
    // SAFETY: the caller's promise. The size is read only from an intact header.
    unsafe {
        let header = Header::of(block);
        // Unlike `all`, a fold does not stop early, and so the compiler can use vectors.
        let is_poisoned =
            |bytes: &[u8]| bytes.iter().fold(true, |all, &byte| all & (byte == POISON));
        let is_intact = header.checksum.load(Relaxed) == header.checksum_for(FREED)
            && is_poisoned(core::slice::from_raw_parts(block, header.size));
        if !is_intact {
            die(format_args!("write after free to the block at {block:p}"));
        }
        fast::free(block.sub(header.offset));
    }
}

/// The bytes that the program asked for.
///
/// # Safety
/// The block came from this module.
pub unsafe fn usable_size(block: *mut u8) -> usize {
    // SAFETY: the caller's promise.
    unsafe { Header::verify(block, LIVE) }.size
}

// Asking for the size verifies the block.
pub use usable_size as size_before_realloc;

/// # Safety
/// The block came from this module.
unsafe fn verify_size(block: *mut u8, layout: Layout) {
    // SAFETY: the caller's promise.
    let size = unsafe { usable_size(block) };
    let claimed = layout.size();
    if size != claimed {
        die(format_args!("wrong size: {block:p} has {size} bytes, and was said to have {claimed}"));
    }
}

/// # Safety
/// The block came from this module.
pub(super) unsafe fn free_sized(block: *mut u8, layout: Layout) {
    // SAFETY: the caller's promise.
    unsafe {
        verify_size(block, layout);
        free(block);
    }
}

/// Resizes a block. It always moves, so that a use of its old address is caught.
///
/// # Safety
/// The block came from this module, and the result takes its place unless it is null.
pub unsafe fn realloc(block: *mut u8, new: Layout) -> *mut u8 {
    // SAFETY: the caller's promise. Two live blocks do not overlap.
    unsafe {
        let old_size = usable_size(block);
        let copy = alloc(new);
        if !copy.is_null() {
            copy.copy_from_nonoverlapping(block, old_size.min(new.size()));
            free(block);
        }
        copy
    }
}

/// # Safety
/// As for [`realloc`].
pub(super) unsafe fn realloc_sized(block: *mut u8, old: Layout, new: Layout) -> *mut u8 {
    // SAFETY: the caller's promise.
    unsafe {
        verify_size(block, old);
        realloc(block, new)
    }
}
