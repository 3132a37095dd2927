//! The feature `checked`: each block has a header before it and guard bytes after it. A freed block
//! is poisoned, and waits in a quarantine before its memory is used again.

use core::alloc::Layout;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{AcqRel, Relaxed};

use super::fast;
use crate::arch::MAX_SMALL;
use crate::link::encode_link;
use crate::os::die;
use crate::range::pointer;

const GUARD: [u8; 16] = [0xab; 16];
const POISON: u8 = 0xdf;
const LIVE: usize = 0x11fe;
const FREED: usize = 0xdead;

static QUARANTINE: [AtomicUsize; 1024] = [const { AtomicUsize::new(0) }; _];
static FREES: AtomicUsize = AtomicUsize::new(0);

/// It ends where the block starts.
#[repr(C, align(32))]
struct Header {
    size: usize,
    /// From the start of the memory to the block.
    offset: usize,
    /// A state, mixed with the block's address and the two fields above.
    seal: AtomicUsize,
}

impl Header {
    fn seal(&self, state: usize) -> usize {
        encode_link(
            state,
            (self as *const Self).addr() ^ self.size.rotate_left(20) ^ self.offset.rotate_left(44),
        )
    }

    /// # Safety
    /// The block came from this module, and its memory is still mapped.
    unsafe fn of<'a>(block: *mut u8) -> &'a Self {
        // SAFETY: the caller's promise.
        unsafe { &*block.cast::<Self>().sub(1) }
    }

    /// Stops the program unless the block is live and whole, and then gives it the `next` state.
    unsafe fn verify<'a>(block: *mut u8, next: usize) -> &'a Self {
        // SAFETY: a header that is sealed tells the block's true size.
        unsafe {
            let header = Self::of(block);
            match header.seal.swap(header.seal(next), AcqRel) {
                seal if seal == header.seal(FREED) => {
                    die(format_args!("double free, or use after free, of {block:p}"))
                }
                seal if seal != header.seal(LIVE) => die(format_args!(
                    "{block:p} is no live block, or the bytes before it were overwritten"
                )),
                _ if block.add(header.size).cast::<[u8; 16]>().read() != GUARD => {
                    die(format_args!("overrun of the {} bytes at {block:p}", header.size))
                }
                _ => header,
            }
        }
    }
}

/// As [`fast::alloc`].
pub fn alloc(layout: Layout) -> *mut u8 {
    let (size, offset) = (layout.size(), layout.align().max(size_of::<Header>()));
    let whole = size
        .checked_add(offset + GUARD.len())
        .and_then(|size| Layout::from_size_align(size, offset).ok());
    let Some(memory) = whole.map(fast::alloc).filter(|memory| !memory.is_null()) else {
        return core::ptr::null_mut();
    };
    // SAFETY: the memory has room for the header, the block and the guard.
    unsafe {
        let block = memory.add(offset);
        block.cast::<Header>().sub(1).write(Header { size, offset, seal: AtomicUsize::new(0) });
        Header::of(block).seal.store(Header::of(block).seal(LIVE), Relaxed);
        block.add(size).cast::<[u8; 16]>().write(GUARD);
        block
    }
}

/// No block can come straight from the cache.
pub fn malloc(_size: usize, otherwise: impl FnOnce() -> *mut u8) -> *mut u8 {
    otherwise()
}

/// Allocates a block of zeros.
pub fn alloc_zeroed(layout: Layout) -> *mut u8 {
    let block = alloc(layout);
    if !block.is_null() {
        // SAFETY: the block has this size.
        unsafe { block.write_bytes(0, layout.size()) };
    }
    block
}

/// # Safety
/// The block came from this module.
pub unsafe fn free(block: *mut u8) {
    // SAFETY: the block is verified to be live, and one in the quarantine is nobody else's.
    unsafe {
        let header = Header::verify(block, FREED);
        if header.size > MAX_SMALL {
            return fast::free(block.sub(header.offset));
        }
        block.write_bytes(POISON, header.size);
        let slot = &QUARANTINE[FREES.fetch_add(1, Relaxed) % QUARANTINE.len()];
        if let oldest @ 1.. = slot.swap(block.expose_provenance(), AcqRel) {
            let (block, header) = (pointer::<u8>(oldest), Header::of(pointer(oldest)));
            let is_poisoned = || {
                core::slice::from_raw_parts(block, header.size)
                    .iter()
                    .fold(true, |all, &byte| all & (byte == POISON))
            };
            if header.seal.load(Relaxed) != header.seal(FREED) || !is_poisoned() {
                die(format_args!("write after free to the block at {block:p}"));
            }
            fast::free(block.sub(header.offset));
        }
    }
}

/// # Safety
/// The block came from this module.
pub unsafe fn usable_size(block: *mut u8) -> usize {
    // SAFETY: the caller's promise.
    unsafe { Header::verify(block, LIVE) }.size
}

unsafe fn verify_size(block: *mut u8, layout: Layout) {
    // SAFETY: callers pass a block of this module.
    let size = unsafe { usable_size(block) };
    if size != layout.size() {
        die(format_args!(
            "wrong size: {block:p} has {size} bytes, and was said to have {}",
            layout.size()
        ));
    }
}

pub(super) unsafe fn free_sized(block: *mut u8, layout: Layout) {
    // SAFETY: callers pass a block of this module.
    unsafe {
        verify_size(block, layout);
        free(block);
    }
}

/// A block always moves, so that a use of its old address is caught.
///
/// # Safety
/// The block came from this module, and the result takes its place unless it is null.
pub unsafe fn realloc(block: *mut u8, new: Layout) -> *mut u8 {
    // SAFETY: the caller's promise. Two live blocks are apart.
    unsafe {
        let (size, moved) = (usable_size(block), alloc(new));
        if !moved.is_null() {
            moved.copy_from_nonoverlapping(block, size.min(new.size()));
            free(block);
        }
        moved
    }
}

pub(super) unsafe fn realloc_sized(block: *mut u8, old: Layout, new: Layout) -> *mut u8 {
    // SAFETY: callers pass a block of this module.
    unsafe {
        verify_size(block, old);
        realloc(block, new)
    }
}
