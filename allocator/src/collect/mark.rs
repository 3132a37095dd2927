//! Marking: finding every object that the roots reach, while the client's threads are stopped.
//!
//! To *fix* a reference is to mark the first cell of its object, and to push the object on the mark
//! stack. To *scan* an object is to mark the rest of its cells, and to fix each reference in it.
//! Marking ends when every marked object is scanned.
//!
//! It allocates nothing, so that it works when memory has run out. If the mark stack is full, the
//! object's segment is flagged instead, and all its marked objects are scanned again later.
//!
//! A segment has two bits for each cell: *marked* and *allocated*. Before marking, the part of each
//! buffer that holds no committed object is *protected*: it is made marked and not allocated, so
//! that it survives the collection and is never taken for an object.

use core::marker::PhantomData;

use super::roots::Records;
use super::segment::Segment;
use super::segment_set::SegmentSet;
use super::{Format, Rank, RankSet};
use crate::range::{Range, align_up, pointer};
use crate::{arch, os};

/// An object is prefetched this many objects before its scan, so that the cache misses overlap.
const PREFETCH_DISTANCE: usize = 8;
/// Scanning starts once the roots have pushed this many objects, and not after each one, so that
/// there are enough to keep the prefetch queue full.
const ROOT_BATCH: usize = 4 * PREFETCH_DISTANCE;

/// The state of one collection's marking, for objects in the format `F`.
///
/// Every unsafe method has the conditions of [`mark_from`](Self::mark_from), besides its own.
pub(crate) struct Marker<'a, F> {
    segments: &'a SegmentSet,
    alignment: usize,
    /// The addresses of objects that are marked and not yet scanned.
    stack: &'a mut [usize],
    stack_len: usize,
    /// Whether some segment has been flagged because the stack was full.
    needs_rescan: bool,
    format: PhantomData<F>,
}

/// Reads the reference in a field of an object or a root.
///
/// # Safety
/// The field is readable. Any other thread that writes it is stopped.
#[inline(always)]
unsafe fn read(field: *mut *mut u8) -> usize {
    // SAFETY: the caller's promise.
    unsafe { field.read_volatile() }.addr()
}

impl<'a, F: Format> Marker<'a, F> {
    pub fn new(segments: &'a SegmentSet, alignment: usize, stack: &'a mut [usize]) -> Self {
        Self { segments, alignment, stack, stack_len: 0, needs_rescan: false, format: PhantomData }
    }

    /// Marks all that the roots reach, and clears the weak references to the rest.
    ///
    /// # Safety
    /// The threads are stopped, the segments are swept, the buffers are protected, and the client
    /// has kept its guarantees.
    pub unsafe fn mark_from(mut self, roots: Records) {
        // SAFETY: the caller's promise.
        unsafe {
            self.trace_roots(roots);
            self.rescan_flagged_segments();
            self.clear_weak_references(roots);
        }
    }

    /// Fixes each reference in the roots, and scans what that pushes.
    unsafe fn trace_roots(&mut self, roots: Records) {
        // SAFETY: a root's words are readable, and hold what its rank says.
        unsafe {
            for root in roots.iter() {
                for field in root.fields() {
                    match root.rank {
                        Rank::Ambiguous => self.fix_ambiguous(read(field)),
                        Rank::Exact => self.fix_exact(read(field)),
                        // It keeps nothing alive. `clear_weak_references` sees to it at the end.
                        Rank::Weak => {}
                    }
                    if self.stack_len >= ROOT_BATCH {
                        self.drain_stack();
                    }
                }
            }
            self.drain_stack();
        }
    }

    /// Scans the objects that did not fit on the stack. That may fill the stack again.
    unsafe fn rescan_flagged_segments(&mut self) {
        while self.needs_rescan {
            self.needs_rescan = false;
            for segment in self.segments.iter() {
                if !segment.needs_rescan.get() {
                    continue;
                }
                segment.needs_rescan.set(false);
                // SAFETY: each address is the start of a marked object.
                for_each_marked_object(segment, |object| unsafe {
                    let end = self.scan(object);
                    self.drain_stack();
                    end
                });
            }
        }
    }

    /// Sets each weak reference to an unmarked object to null, in the roots and in live objects.
    unsafe fn clear_weak_references(&self, roots: Records) {
        // SAFETY: each field holds a weak reference, which is null or the start of an object.
        let clear_if_dead = |field: *mut *mut u8| unsafe {
            let object = read(field);
            if object == 0 {
                return;
            }
            let segment = Segment::containing(object);
            if !segment.marks().get(segment.cell(object)) {
                field.write(core::ptr::null_mut());
            }
        };
        for root in roots.iter().filter(|root| root.rank == Rank::Weak) {
            root.fields().for_each(clear_if_dead);
        }
        let weak = RankSet::of(Rank::Weak);
        for segment in self.segments.iter().filter(|segment| segment.rank_set == weak) {
            // SAFETY: each address is the start of an object.
            for_each_marked_object(segment, |object| unsafe {
                F::scan(pointer(object), clear_if_dead);
                self.extent(segment, object).limit
            });
        }
    }

    /// The memory that an object takes.
    ///
    /// # Safety
    /// `object` is the start of an object in `segment`.
    #[inline(always)]
    unsafe fn extent(&self, segment: &Segment, object: usize) -> Range {
        // SAFETY: the caller's promise.
        let size = unsafe { F::skip(pointer(object)) };
        // One comparison refuses both a size of 0 and a size that passes the segment's end.
        if size.wrapping_sub(1) >= segment.objects.limit - object {
            os::die(format_args!(
                "the format does not add up: it gives {size} bytes for the object at {object:#x}"
            ));
        }
        Range::at(object, align_up(size, self.alignment))
    }

    /// Marks an object and queues it for its scan, unless it is marked already.
    ///
    /// # Safety
    /// `object` is 0, or the start of an object.
    #[inline(always)]
    unsafe fn fix_exact(&mut self, object: usize) {
        if object == 0 {
            return;
        }
        if cfg!(debug_assertions) && !self.is_in_use(object) {
            os::die(format_args!("the exact reference {object:#x} is to no object of the pool"));
        }
        // SAFETY: the caller's promise.
        let segment = unsafe { Segment::containing(object) };
        let is_newly_marked = segment.marks().set_if_clear(segment.cell(object));
        if !is_newly_marked {
            return;
        }
        if let Some(top) = self.stack.get_mut(self.stack_len) {
            *top = object;
            self.stack_len += 1;
        } else {
            segment.needs_rescan.set(true);
            self.needs_rescan = true;
        }
    }

    /// Whether an address is in an object, or in a buffer's protected part, which is only marked.
    fn is_in_use(&self, address: usize) -> bool {
        self.segments.find(address).is_some_and(|segment| {
            let cell = segment.cell(address);
            segment.allocated().get(cell) || segment.marks().get(cell)
        })
    }

    /// Fixes the object that a word points into, if there is one.
    #[inline(never)]
    unsafe fn fix_ambiguous(&mut self, word: usize) {
        let Some(segment) = self.segments.find(word) else { return };
        // A large segment has one object, and the bit of its first cell stands for all of it.
        let cell = segment.cell(if segment.is_large { segment.objects.base } else { word });
        if !segment.allocated().get(cell) || segment.marks().get(cell) {
            return;
        }
        // Nothing records where objects start. So this goes to the start of the run of allocated
        // cells, and skips from object to object until it reaches the word's cell.
        let start_of_run = segment.address(segment.allocated().start_of_run(cell));
        // SAFETY: a run of allocated cells is whole objects.
        unsafe {
            let mut object = self.extent(segment, start_of_run);
            while segment.cell(object.limit) <= cell {
                object = self.extent(segment, object.limit);
            }
            self.fix_exact(object.base);
        }
    }

    /// Marks all the cells of an object, and fixes its references. Returns the address of its end.
    ///
    /// # Safety
    /// `object` is the start of an object.
    #[inline(always)]
    unsafe fn scan(&mut self, object: usize) -> usize {
        // SAFETY: the caller's promise; and an object's references have its segment's rank.
        unsafe {
            let segment = Segment::containing(object);
            let extent = self.extent(segment, object);
            segment.marks().fill(segment.cells(extent), true);
            match segment.rank_set.rank() {
                Some(Rank::Exact) => F::scan(pointer(object), |field| self.fix_exact(read(field))),
                Some(Rank::Ambiguous) => {
                    F::scan(pointer(object), |field| self.fix_ambiguous(read(field)));
                }
                Some(Rank::Weak) | None => {}
            }
            extent.limit
        }
    }

    /// Scans objects until the stack is empty. Between the stack and its scan, each object is
    /// prefetched and waits in a short ring-shaped queue.
    #[inline(never)]
    unsafe fn drain_stack(&mut self) {
        let mut queue = [0; PREFETCH_DISTANCE];
        let mut front = 0;
        let mut queued = 0;
        loop {
            while queued < PREFETCH_DISTANCE && self.stack_len > 0 {
                self.stack_len -= 1;
                let object = self.stack[self.stack_len];
                arch::prefetch(object);
                queue[(front + queued) % PREFETCH_DISTANCE] = object;
                queued += 1;
            }
            if queued == 0 {
                return;
            }
            // SAFETY: the stack, and so the queue, holds the starts of objects.
            unsafe { self.scan(queue[front % PREFETCH_DISTANCE]) };
            front += 1;
            queued -= 1;
        }
    }
}

/// Calls `visit` with the address of each marked object in a segment. `visit` returns the address of
/// that object's end.
fn for_each_marked_object(segment: &Segment, mut visit: impl FnMut(usize) -> usize) {
    let marks = segment.marks();
    let mut cell = marks.find(0, true);
    while cell < marks.len() {
        // A cell that is marked and not allocated is in a buffer's protected part.
        let is_object = segment.allocated().get(cell);
        let next = if is_object {
            let end = visit(segment.address(cell));
            segment.cell(end)
        } else {
            cell + 1
        };
        cell = marks.find(next, true);
    }
}
