//! Marking. It allocates nothing: when its stack is full, it notes the segment and looks there again.

use core::marker::PhantomData;
use core::sync::atomic::Ordering::Relaxed;

use super::roots::{Record, Records};
use super::segment::{Segment, Segments};
use super::{Format, Rank, RankSet};
use crate::range::{Range, align_up, pointer};
use crate::{arch, os};

/// Objects wait this long between their prefetch and their scan.
const AHEAD: usize = 8;

pub(crate) struct Marker<'a, F> {
    segments: &'a Segments,
    alignment: usize,
    stack: &'a mut [usize],
    depth: usize,
    has_overflow: bool,
    format: PhantomData<F>,
}

/// Keeps the part of a buffer that has no committed object, and hides it from every scan.
pub(crate) fn protect(segment: &Segment, unused: Range) {
    segment.marks().fill(segment.grains(unused), true);
    segment.allocated().fill(segment.grains(unused), false);
}

/// The places of a root's words.
fn places(record: &Record) -> impl Iterator<Item = *mut *mut u8> {
    let Range { base, limit } = record.words;
    let first = if record.thread.is_some() && base != limit {
        record.stack_pointer.load(Relaxed)
    } else {
        base
    };
    if !(base..=limit).contains(&first) {
        os::die(format_args!("a registered thread is running on another stack than its own"));
    }
    (align_up(first, 8)..limit).step_by(8).map(pointer)
}

/// # Safety
/// The place is readable. Its thread is stopped, or is this one.
#[inline(always)]
unsafe fn read(place: *mut *mut u8) -> usize {
    // SAFETY: the caller's promise.
    unsafe { place.read_volatile() }.addr()
}

impl<'a, F: Format> Marker<'a, F> {
    pub fn new(segments: &'a Segments, alignment: usize, stack: &'a mut [usize]) -> Self {
        Self { segments, alignment, stack, depth: 0, has_overflow: false, format: PhantomData }
    }

    #[inline(always)]
    unsafe fn extent(&self, segment: &Segment, object: usize) -> Range {
        // SAFETY: callers pass the start of an object.
        let size = unsafe { F::skip(pointer(object)) };
        if size.wrapping_sub(1) >= segment.objects.limit - object {
            os::die(format_args!(
                "the format does not add up: it gives {size} bytes for the object at {object:#x}"
            ));
        }
        Range::at(object, align_up(size, self.alignment))
    }

    #[inline(always)]
    unsafe fn fix_exact(&mut self, object: usize) {
        if object == 0 {
            return;
        }
        if cfg!(debug_assertions)
            && !self.segments.find(object).is_some_and(|it| {
                it.allocated().get(it.grain(object)) || it.marks().get(it.grain(object))
            })
        {
            os::die(format_args!("the exact reference {object:#x} is to no object of the pool"));
        }
        // SAFETY: an exact reference is to the start of an object.
        let segment = unsafe { Segment::of(object) };
        if segment.marks().claim(segment.grain(object)) {
            match self.stack.get_mut(self.depth) {
                Some(slot) => (*slot, self.depth) = (object, self.depth + 1),
                None => {
                    segment.has_overflow.set(true);
                    self.has_overflow = true;
                }
            }
        }
    }

    /// Finds the object that a word points into, by skipping from the start of its run.
    #[inline(never)]
    unsafe fn fix_ambiguous(&mut self, word: usize) {
        let Some(segment) = self.segments.find(word) else { return };
        let grain = segment.grain(if segment.is_large { segment.objects.base } else { word });
        if segment.allocated().get(grain) && !segment.marks().get(grain) {
            // SAFETY: a run of allocated grains is whole objects.
            unsafe {
                let mut object =
                    self.extent(segment, segment.address(segment.allocated().start_of_run(grain)));
                while segment.grain(object.limit) <= grain {
                    object = self.extent(segment, object.limit);
                }
                self.fix_exact(object.base);
            }
        }
    }

    /// Marks all of an object whose first grain is marked, and what it refers to. Gives its end.
    #[inline(always)]
    unsafe fn blacken(&mut self, object: usize) -> usize {
        // SAFETY: callers pass the start of an object, whose references have its segment's rank.
        unsafe {
            let segment = Segment::of(object);
            let extent = self.extent(segment, object);
            segment.marks().fill(segment.grains(extent), true);
            if segment.rank_set == RankSet::of(Rank::Exact) {
                F::scan(pointer(object), |place| self.fix_exact(read(place)));
            } else if segment.rank_set == RankSet::of(Rank::Ambiguous) {
                F::scan(pointer(object), |place| self.fix_ambiguous(read(place)));
            }
            extent.limit
        }
    }

    /// Empties the stack down to `kept`.
    #[inline(never)]
    unsafe fn drain(&mut self, kept: usize) {
        let (mut waiting, mut first, mut count) = ([0; AHEAD], 0, 0);
        loop {
            while count < AHEAD && self.depth > kept {
                self.depth -= 1;
                arch::prefetch(self.stack[self.depth]);
                waiting[(first + count) % AHEAD] = self.stack[self.depth];
                count += 1;
            }
            if count == 0 {
                return;
            }
            // SAFETY: the stack holds starts of objects.
            unsafe { self.blacken(waiting[first % AHEAD]) };
            (first, count) = (first + 1, count - 1);
        }
    }

    /// Visits each marked object of a segment. `visit` gives the object's end.
    fn each_marked(segment: &Segment, mut visit: impl FnMut(usize) -> usize) {
        let mut grain = 0;
        while let next = segment.marks().find(grain, true)
            && next < segment.marks().len()
        {
            grain = if segment.allocated().get(next) {
                segment.grain(visit(segment.address(next)))
            } else {
                next + 1
            };
        }
    }

    /// Marks all that the roots reach, and clears the weak references to the rest.
    ///
    /// # Safety
    /// The threads are stopped, the segments are swept, the buffers are protected, and the client
    /// has kept its guarantees.
    pub unsafe fn run(mut self, records: Records) {
        // SAFETY: the caller's promise.
        unsafe {
            for (rank, place) in
                records.iter().flat_map(|it| places(it).map(|place| (it.rank, place)))
            {
                match rank {
                    Rank::Ambiguous => self.fix_ambiguous(read(place)),
                    Rank::Exact => self.fix_exact(read(place)),
                    Rank::Weak => {}
                }
                // Several roots at a time give the prefetches something to overlap with.
                if self.depth >= 4 * AHEAD {
                    self.drain(0);
                }
            }
            self.drain(0);
            while core::mem::take(&mut self.has_overflow) {
                for segment in self.segments.iter().filter(|it| it.has_overflow.take()) {
                    Self::each_marked(segment, |object| (self.blacken(object), self.drain(0)).0);
                }
            }

            let weaken = |place: *mut *mut u8| {
                let object = read(place);
                if object != 0
                    && !Segment::of(object).marks().get(Segment::of(object).grain(object))
                {
                    place.write(core::ptr::null_mut());
                }
            };
            records.iter().filter(|it| it.rank == Rank::Weak).flat_map(places).for_each(weaken);
            for segment in self.segments.iter().filter(|it| it.rank_set == RankSet::of(Rank::Weak))
            {
                Self::each_marked(segment, |object| {
                    (F::scan(pointer(object), weaken), self.extent(segment, object).limit).1
                });
            }
        }
    }
}
