//! Allocation points whose fast paths are not in this crate: `weir_reserve` and `weir_commit` are
//! inline functions of the C header, and so are compiled into the user's program.
//!
//! Those functions work on an [`InlineHead`], into which a point has moved its buffer's descriptor.
//! The methods here are their slow paths. The header's reserve writes nothing, so a program can
//! abandon a reservation at no cost:
//!
//! | The buffer has | Reserve | Commit |
//! |---|---|---|
//! | A region | Reads `init` and `limit` | Moves `init`, and reads `limit` |
//! | Bins, and so a `limit` of 1 | Reads the top block of a bin | Pops that block |

use core::alloc::Layout;
use core::cell::{Cell, UnsafeCell};
use core::mem::{MaybeUninit, offset_of};
use core::ptr::{NonNull, null, null_mut};

use super::AllocationPoint;
use crate::arena::MAX_REQUEST;
use crate::buffer::Buffer;
use crate::pool::Buffered;
use crate::{Error, Range};

/// The header finds the block size and the bin of a small request in tables, which have an entry for
/// each this many bytes.
const BYTES_PER_ENTRY: usize = 8;
/// The header has the same bound. A larger block takes long enough to fill that a call adds little.
const MAX_SIZE_IN_TABLE: usize = 1024;
const ENTRIES: usize = MAX_SIZE_IN_TABLE / BYTES_PER_ENTRY;

/// How the header turns the size of a request into that of a block, by one formula for all classes.
#[derive(Clone, Copy)]
#[repr(C)]
struct Rounding {
    /// A larger request is not cut from the region inline.
    max_size: usize,
    /// The bits that stay of the request's negated size.
    keep_bits: usize,
    /// The bits that are then set, to give the block's negated size.
    set_bits: usize,
}

impl Rounding {
    fn to_one_size(unit: usize) -> Self {
        Self { max_size: unit, keep_bits: 0, set_bits: unit.wrapping_neg() }
    }

    fn to_multiple_of(alignment: usize) -> Self {
        Self { max_size: MAX_REQUEST, keep_bits: !(alignment - 1), set_bits: 0 }
    }

    fn table(self) -> [usize; ENTRIES] {
        /// No region is this long, and no address overflows if it is added.
        const NEVER_FITS: usize = 1 << 62;
        core::array::from_fn(|index| {
            let size = (index + 1) * BYTES_PER_ENTRY;
            if size <= self.max_size { self.block_size(size) } else { NEVER_FITS }
        })
    }

    fn block_size(self, size: usize) -> usize {
        let negated_size = size.max(1).wrapping_neg();
        ((negated_size & self.keep_bits) | self.set_bits).wrapping_neg()
    }
}

/// The part of a point that the C header reads. Its `struct weir_point` declares the first fields.
#[repr(C)]
pub struct InlineHead {
    /// What `rounding` gives, or more than any region if the class refuses the size.
    block_sizes: Cell<[usize; ENTRIES]>,
    rounding: Cell<Rounding>,
    /// The start of `bin_table`, if the class has bins.
    bins: Cell<*const Cell<*mut ()>>,
    buffer: UnsafeCell<MaybeUninit<Buffer>>,
    /// The block that the slow path has taken from the bins for a reserve, until its commit; or 0.
    uncommitted: Cell<usize>,
    bin_table: [Cell<*mut ()>; ENTRIES],
}

// These offsets are in users' programs for ever. `Buffer` and the bins of `msc` check their own.
const _: () = {
    assert!(offset_of!(InlineHead, block_sizes) == 0);
    assert!(offset_of!(InlineHead, rounding) == 1024);
    assert!(offset_of!(Rounding, max_size) == 0);
    assert!(offset_of!(Rounding, keep_bits) == 8);
    assert!(offset_of!(Rounding, set_bits) == 16);
    assert!(offset_of!(InlineHead, bins) == 1048);
    assert!(offset_of!(InlineHead, buffer) == 1056);
};

impl InlineHead {
    /// A head that no point has yet.
    pub const fn unused() -> Self {
        Self {
            block_sizes: Cell::new([0; _]),
            rounding: Cell::new(Rounding { max_size: 0, keep_bits: 0, set_bits: 0 }),
            bins: Cell::new(null()),
            buffer: UnsafeCell::new(MaybeUninit::uninit()),
            uncommitted: Cell::new(0),
            bin_table: [const { Cell::new(null_mut()) }; _],
        }
    }
}

/// The layout of a request that the table has a bin for. The bins take a size of 0 as 1.
fn layout_of(size: usize) -> Layout {
    Layout::array::<u8>(size.clamp(1, MAX_SIZE_IN_TABLE)).unwrap_or(Layout::new::<u8>())
}

/// Each method after the first takes the head that the point has moved into.
#[doc(hidden)]
impl<C: Buffered> AllocationPoint<'_, C> {
    /// Moves the buffer's descriptor into `head`, so that the header finds it with no further load.
    ///
    /// # Safety
    /// No other point has `head`. It and this point stay where they are until the point is dropped.
    pub unsafe fn move_into(&mut self, head: &InlineHead) {
        let rounding = if C::IS_FIXED {
            Rounding::to_one_size(self.pool.unit())
        } else {
            Rounding::to_multiple_of(self.pool.alignment())
        };
        head.rounding.set(rounding);
        head.block_sizes.set(rounding.table());
        if let Some(binned) = C::BINNED {
            for (index, entry) in head.bin_table.iter().enumerate() {
                let layout = layout_of((index + 1) * BYTES_PER_ENTRY);
                entry.set(self.with_extension(|bins| (binned.address_of_bin)(bins, layout)));
            }
            head.bins.set(head.bin_table.as_ptr());
        }

        let place = NonNull::from(&head.buffer).cast::<Buffer>();
        let buffers = &mut self.pool.lock().buffers;
        // SAFETY: only the pool's list and this point refer to the descriptor, and both follow it.
        unsafe {
            buffers.remove(self.buffer());
            place.write(self.buffer.read());
            self.buffer = place;
            buffers.insert(self.buffer());
        }
    }

    /// The slow path of `weir_reserve`.
    ///
    /// # Errors
    /// As for [`reserve`](Self::reserve).
    ///
    /// # Safety
    /// As for [`cancel_for_header`](Self::cancel_for_header).
    pub unsafe fn reserve_for_header(
        &mut self,
        head: &InlineHead,
        layout: Layout,
    ) -> Result<NonNull<u8>, Error> {
        // SAFETY: the caller's promise.
        unsafe { self.cancel_for_header(head) };
        let reservation = self.reserve(layout)?;
        let block = reservation.start();
        if C::BINNED.is_some() {
            head.uncommitted.set(block.addr().get());
            core::mem::forget(reservation);
        }
        // Otherwise dropping it leaves the block the next in the region, where the header expects it.
        Ok(block)
    }

    /// The slow path of `weir_commit`. Returns whether the commit has succeeded.
    ///
    /// # Safety
    /// The block was reserved with this size, in the last use of the point.
    pub unsafe fn commit_for_header(&self, head: &InlineHead, start: usize, size: usize) -> bool {
        let Some(binned) = C::BINNED else {
            return self.commit(Range::at(start, head.rounding.get().block_size(size)));
        };
        if head.uncommitted.get() == start {
            head.uncommitted.set(0);
        } else {
            // The header found the block on top of its bin, and the buffer was trapped since.
            self.with_extension(|bins| (binned.pop)(bins, layout_of(size)));
        }
        true
    }

    /// Cancels a reservation that the program has abandoned, if there is one. The point may then be
    /// dropped.
    ///
    /// # Safety
    /// The point has moved into `head`, and has since reserved only through the header and has not
    /// been detached. Otherwise the block that `head` notes may already be freed.
    ///
    /// ```compile_fail,E0133
    /// # use weir_alloc::{AllocationPoint, classes::Msc, raw::InlineHead};
    /// fn cancel(point: &AllocationPoint<Msc>, head: &InlineHead) {
    ///     point.cancel_for_header(head);
    /// }
    /// ```
    pub unsafe fn cancel_for_header(&self, head: &InlineHead) {
        // A block of the bins that the header has committed would still look reserved.
        self.buffer().resume_at(self.buffer().init());
        let block = head.uncommitted.take();
        if C::BINNED.is_some() && block != 0 {
            self.buffer().reserve_block(Range::at(block, self.pool.alignment()));
            self.cancel_binned(&mut self.pool.lock());
        }
    }
}
