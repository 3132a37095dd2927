//! Segments: the pieces of memory in which a collected pool keeps its objects.
//!
//! ```text
//! | Segment | mark table | allocation table | objects and free runs ...        |
//! ^ a multiple of SEGMENT_SIZE
//! ```
//!
//! A segment is divided into *cells* of the pool's alignment, and each table has a bit for each cell.
//! A collection sets the mark bits of what it reaches. The *sweep* then makes those the allocation
//! bits, which frees all else. It is put off until the segment is next needed.
//! A *free run* is a series of neighbouring cells whose allocation bits are clear.
//!
//! A *large* segment holds one object, and is as long as that needs. Its tables still cover only
//! [`SEGMENT_SIZE`] bytes, and the bit of the object's first cell stands for all of it.

use core::cell::Cell;

use super::RankSet;
use super::bits::{BitTable, WORD_BITS};
use crate::range::{Range, align_up, pointer};

/// The size of an ordinary segment, and the alignment of all. So the address of an object gives its
/// segment with no look-up.
pub(crate) const SEGMENT_SIZE: usize = 256 << 10;

/// The header at the start of a segment. The pool's lock guards it, and the tables after it.
#[repr(C, align(64))]
pub(crate) struct Segment {
    /// The memory after the tables.
    pub objects: Range,
    /// The rank of the references in all its objects.
    pub rank_set: RankSet,
    /// The size of a cell is 2 to this power.
    cell_shift: u32,
    pub is_large: bool,
    /// Whether a collection has marked it, and the sweep is still to come.
    pub needs_sweep: Cell<bool>,
    /// Whether it was added after the pool last restarted its searches for free runs. The older
    /// segments had no room then, so a search that fails in this one stops.
    pub is_new: Cell<bool>,
    /// Whether it has marked objects that are not yet scanned, because the mark stack was full.
    pub needs_rescan: Cell<bool>,
    /// The pool's next segment with the same rank set.
    pub next: Cell<Option<&'static Segment>>,
    /// The next segment in the same bucket of the pool's hash table.
    pub(super) next_in_bucket: Cell<Option<&'static Segment>>,
}

// SAFETY: the pool's lock guards it.
unsafe impl Sync for Segment {}

/// The words in each of a segment's two tables.
#[inline(always)]
fn table_words(cell_shift: u32) -> usize {
    (SEGMENT_SIZE >> cell_shift).div_ceil(WORD_BITS)
}

impl Segment {
    /// The bytes before the first object, in a pool with this alignment.
    pub fn header_size(alignment: usize) -> usize {
        let table_size = table_words(alignment.ilog2()) * size_of::<u64>();
        align_up(size_of::<Self>() + 2 * table_size, alignment)
    }

    /// Makes `memory` a segment with no objects.
    ///
    /// # Safety
    /// The memory is the pool's, starts at a multiple of [`SEGMENT_SIZE`], and is longer than the
    /// header. The result is not used after the memory is freed.
    pub unsafe fn create(
        memory: Range,
        alignment: usize,
        rank_set: RankSet,
        is_large: bool,
    ) -> &'static Self {
        let header_size = Self::header_size(alignment);
        let header = Self {
            objects: Range::new(memory.base + header_size, memory.limit),
            rank_set,
            cell_shift: alignment.ilog2(),
            is_large,
            needs_sweep: Cell::new(false),
            is_new: Cell::new(true),
            needs_rescan: Cell::new(false),
            next: Cell::new(None),
            next_in_bucket: Cell::new(None),
        };
        // SAFETY: the caller's promise.
        unsafe {
            memory.start().write_bytes(0, header_size);
            pointer::<Self>(memory.base).write(header);
            Self::containing(memory.base)
        }
    }

    /// # Safety
    /// The address is within the first [`SEGMENT_SIZE`] bytes of a live segment, as the start of
    /// every object is.
    #[inline(always)]
    pub unsafe fn containing(address: usize) -> &'static Self {
        // SAFETY: the caller's promise.
        unsafe { &*pointer(address & !(SEGMENT_SIZE - 1)) }
    }

    /// All its memory, with the header.
    #[inline(always)]
    pub fn memory(&self) -> Range {
        Range::new(core::ptr::from_ref(self).addr(), self.objects.limit)
    }

    /// The first table (0) or the second (1).
    #[inline(always)]
    fn table(&self, position: usize) -> BitTable<'_> {
        let words = table_words(self.cell_shift);
        let start = self.memory().base + size_of::<Self>() + position * words * size_of::<u64>();
        // SAFETY: the header has room for both tables.
        BitTable::new(unsafe { core::slice::from_raw_parts(pointer(start), words) })
    }

    /// Set for every cell of each object that the collection has reached.
    #[inline(always)]
    pub fn marks(&self) -> BitTable<'_> {
        self.table(0)
    }

    /// Set for every cell of each object and each buffer. A run of set bits starts with an object.
    #[inline(always)]
    pub fn allocated(&self) -> BitTable<'_> {
        self.table(1)
    }

    /// The index of the cell that has this address.
    #[inline(always)]
    pub fn cell(&self, address: usize) -> usize {
        (address - self.memory().base) >> self.cell_shift
    }

    /// The indices of the cells of an aligned range.
    #[inline(always)]
    pub fn cells(&self, range: Range) -> core::ops::Range<usize> {
        self.cell(range.base)..self.cell(range.limit)
    }

    /// The address of a cell.
    #[inline(always)]
    pub fn address(&self, cell: usize) -> usize {
        self.memory().base + (cell << self.cell_shift)
    }

    /// Keeps the uncommitted part of a buffer alive in a collection, without treating it as
    /// objects.
    ///
    /// That is the part of its region in which the client has not yet committed an object.
    /// It is marked, so that the sweep keeps it. Until then it does not count as allocated, so that
    /// the marker neither finds objects in it nor scans it.
    pub fn protect(&self, uncommitted: Range) {
        self.marks().fill(self.cells(uncommitted), true);
        self.allocated().fill(self.cells(uncommitted), false);
    }

    /// Frees what the last collection did not mark, unless that has been done already.
    #[inline]
    pub fn sweep(&self) {
        if self.needs_sweep.get() {
            self.needs_sweep.set(false);
            self.allocated().take_from(self.marks());
        }
    }

    /// Visits each run of objects that is not marked. It is called after marking, and before the
    /// sweep. The run of a large object ends where the tables do.
    #[cfg(feature = "events")]
    pub fn for_each_dead_run(&self, mut visit: impl FnMut(Range)) {
        let allocated = self.allocated();
        let marks = self.marks();
        let mut cell = allocated.find(0, true);
        while cell < allocated.len() {
            let end_of_objects = allocated.find(cell, false);
            while cell < end_of_objects {
                let start = marks.find(cell, false).min(end_of_objects);
                cell = marks.find(start, true).min(end_of_objects);
                if start < cell {
                    visit(Range::new(self.address(start), self.address(cell)));
                }
            }
            cell = allocated.find(cell, true);
        }
    }

    /// The bytes in its objects and buffers, as they are or will be after the sweep.
    pub fn used_size(&self) -> usize {
        let live = if self.needs_sweep.get() { self.marks() } else { self.allocated() };
        if self.is_large && live.get(self.cell(self.objects.base)) {
            self.objects.size()
        } else {
            live.count_ones() << self.cell_shift
        }
    }

    /// The first free run of at least `size` bytes at or above the address `from`. The segment must
    /// not be large.
    #[inline]
    pub fn find_free_run(&self, from: usize, size: usize) -> Option<Range> {
        self.sweep();
        let allocated = self.allocated();
        let mut cell = self.cell(from.max(self.objects.base));
        while cell < SEGMENT_SIZE >> self.cell_shift {
            let start = allocated.find(cell, false);
            let end = allocated.find(start, true);
            let run = Range::new(self.address(start), self.address(end));
            if run.size() >= size {
                return Some(run);
            }
            cell = end;
        }
        None
    }
}
