//! How an `ams` pool fills and empties buffers.
//!
//! A buffer gets the next free run that fits, in the segments of its rank set. The search goes on
//! from where the last one ended, and starts again after each collection. When it finds nothing, the
//! pool adds a segment. A large object always gets a new segment, which holds nothing else.
//!
//! A *free run* is a series of neighbouring cells of a segment that are not allocated.

use super::Ams;
use crate::arena::Density;
use crate::collect::segment::{SEGMENT_SIZE, Segment};
use crate::collect::{Format, Rank, RankBuffer, RankSet, SegmentBuffer, SegmentInfo, Segmented};
use crate::pool::Buffered;
use crate::{Arena, Error, Range, os};

/// A larger object gets a segment of its own. So when the end of a shared segment is too short for
/// a request, less than a quarter of the segment is passed over.
pub(super) const LARGEST_SHARED_SIZE: usize = SEGMENT_SIZE / 4;

/// Larger requests have a cursor of their own. They pass over many short runs, which small requests
/// can still use.
const LARGEST_SMALL_SIZE: usize = 512;

/// Room for 8,192 objects. If a collection needs more, it is only slower.
const MARK_STACK_SIZE: usize = 64 << 10;

/// Where a search for free runs goes on.
#[derive(Clone, Copy, Default)]
struct Cursor {
    /// `None` when every segment has been searched.
    segment: Option<&'static Segment>,
    /// The address within that segment; or 0 for its start.
    address: usize,
}

/// The two cursors of one rank set.
#[derive(Clone, Copy, Default)]
pub(super) struct Cursors {
    small: Cursor,
    medium: Cursor,
}

impl Cursors {
    /// Cursors at the start of a list of segments.
    pub fn starting_at(first: Option<&'static Segment>) -> Self {
        let cursor = Cursor { segment: first, address: 0 };
        Self { small: cursor, medium: cursor }
    }

    #[inline]
    fn for_size(&mut self, size: usize) -> &mut Cursor {
        if size > LARGEST_SMALL_SIZE { &mut self.medium } else { &mut self.small }
    }
}

/// Free memory for a buffer, and the segment that it is in.
struct FreeRegion {
    segment: &'static Segment,
    range: Range,
}

impl<F: Format> Ams<F> {
    /// Finds at least `size` free bytes for a buffer, in a new segment if need be.
    fn find_region(
        &mut self,
        arena: &Arena,
        rank_set: RankSet,
        size: usize,
    ) -> Result<FreeRegion, Error> {
        if size > LARGEST_SHARED_SIZE {
            let segment = self.add_segment(arena, rank_set, size)?;
            return Ok(FreeRegion { segment, range: segment.objects.head(size) });
        }
        if let Some(found) = self.search_segments(rank_set, size) {
            return Ok(found);
        }
        let segment = self.add_segment(arena, rank_set, size)?;
        let range = segment.objects.head(size.max(self.buffer_size));
        *self.cursors[rank_set.index()].for_size(size) =
            Cursor { segment: Some(segment), address: range.limit };
        Ok(FreeRegion { segment, range })
    }

    /// Moves a cursor to the next free run of at least `size` bytes, and takes a buffer's worth of it.
    fn search_segments(&mut self, rank_set: RankSet, size: usize) -> Option<FreeRegion> {
        let cursor = self.cursors[rank_set.index()].for_size(size);
        while let Some(segment) = cursor.segment {
            if !segment.is_large
                && let Some(run) = segment.find_free_run(cursor.address, size)
            {
                let range = run.head(size.max(self.buffer_size));
                cursor.address = range.limit;
                return Some(FreeRegion { segment, range });
            }
            // A segment is new if it was added since the searches last started again. A cursor
            // gets to one only after it has searched the old ones. Those follow the new ones in
            // the list, so the search ends here.
            let next = if segment.is_new.get() { None } else { segment.next.get() };
            *cursor = Cursor { segment: next, address: 0 };
        }
        None
    }

    /// Takes a segment from the arena: an ordinary one, or a large one if `object_size` needs that.
    fn add_segment(
        &mut self,
        arena: &Arena,
        rank_set: RankSet,
        object_size: usize,
    ) -> Result<&'static Segment, Error> {
        // A collection must not allocate, so its stack is taken along with the first segment.
        if self.mark_stack.is_empty() {
            self.mark_stack = arena.alloc(MARK_STACK_SIZE)?;
        }
        let is_large = object_size > LARGEST_SHARED_SIZE;
        let size = if is_large {
            Segment::header_size(self.alignment) + object_size
        } else {
            SEGMENT_SIZE
        };
        let memory = arena.grant(size, SEGMENT_SIZE, Density::Dense)?.range;
        // SAFETY: the memory is new, aligned and long enough. It is freed only as it leaves the set.
        let segment = unsafe { Segment::create(memory, self.alignment, rank_set, is_large) };
        self.segments.add(segment);
        self.total_size += memory.size();
        Ok(segment)
    }
}

/// What a buffer's region adds to the pool's used size. A large segment counts as all or nothing.
#[inline]
fn counted_size(segment: &Segment, region: Range) -> usize {
    if segment.is_large { segment.objects.size() } else { region.size() }
}

// SAFETY: a region is at least `size`.
unsafe impl<F: Format> Buffered for Ams<F> {
    type Buffer = SegmentBuffer;

    fn new_buffer(&self) -> SegmentBuffer {
        RankBuffer(Rank::Exact).into()
    }

    fn fill(
        &mut self,
        arena: &Arena,
        buffer: &mut SegmentBuffer,
        size: usize,
    ) -> Result<Range, Error> {
        let FreeRegion { segment, range } = self.find_region(arena, buffer.rank_set(), size)?;
        if segment.rank_set != buffer.rank_set() {
            os::die(format_args!("a buffer's rank set differs from its segment's"));
        }
        buffer.set_segment(SegmentInfo { range: segment.objects, rank_set: segment.rank_set });
        segment.allocated().fill(segment.cells(range), true);
        self.used_size += counted_size(segment, range);
        // The format's `pad` needs room for an object. `paddable_size` is known to be enough: it is
        // the least that a buffer has had committed. `size` may not be, since a client may reserve
        // less than any object, and not commit it.
        // A format that has a context may be called only while marking, and so is not checked.
        if cfg!(debug_assertions) && self.format_context == 0 && range.size() >= self.paddable_size
        {
            // SAFETY: the range is free, and has room for a real object.
            unsafe { check_padding::<F>(range) };
        }
        Ok(range)
    }

    unsafe fn empty(&mut self, _: &Arena, buffer: &mut SegmentBuffer, unused: Range) {
        let committed_size = unused.base - buffer.region_base();
        if committed_size > 0 {
            self.paddable_size = self.paddable_size.min(committed_size);
        }
        // A buffer with no room left does not keep its segment alive, so that may be gone.
        if unused.is_empty() {
            return;
        }
        // SAFETY: a region starts in the first part of its segment, which the unused part keeps alive.
        let segment = unsafe { Segment::containing(buffer.region_base()) };
        segment.sweep();
        segment.allocated().fill(segment.cells(unused), false);
        self.used_size -= counted_size(segment, unused);
    }
}

impl<F: Format> Segmented for Ams<F> {}

/// Stops the program unless the format's `skip` agrees with its `pad`.
///
/// # Safety
/// The range is free, and at least as long as some real object.
unsafe fn check_padding<F: Format>(range: Range) {
    // SAFETY: the caller's promise; and `pad` makes an object.
    let size = unsafe {
        F::pad(range.start(), range.size());
        F::skip(range.start())
    };
    if size != range.size() {
        os::die(format_args!(
            "the format does not add up: `skip` does not give the size that `pad` was given"
        ));
    }
}

/// Stops the program unless the object in a block that is being committed has the block's size.
///
/// # Safety
/// The block starts with an object.
pub(super) unsafe fn check_commit<F: Format>(block: Range, alignment: usize) {
    // SAFETY: the caller's promise.
    let size = unsafe { F::skip(block.start()) };
    if size.checked_next_multiple_of(alignment) != Some(block.size()) {
        os::die(format_args!(
            "wrong size at commit: {} bytes were reserved, and the format gives {size}",
            block.size()
        ));
    }
}
