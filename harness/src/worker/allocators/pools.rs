//! weir's pools as heaps.

use std::alloc::Layout;
use std::ptr::{NonNull, null_mut};

use weir_alloc::classes::Mbr;
use weir_alloc::params::Config;
use weir_alloc::pool::{Buffered, Direct, Frame, Manual, PoolClass};
use weir_alloc::{AllocationPoint, Arena, Pool};
use weir_workloads::{Heap, PatternSet, ThreadHeap};

use super::weir::note_metrics;
use crate::model::protocol::Fault;
use crate::worker::Session;

/// A pool that is made when a heap is first wanted, so that all its memory is counted.
pub(super) struct Lazy<C: PoolClass + 'static>(Config, std::sync::OnceLock<Pool<'static, C>>);

pub(super) fn open<C: PoolClass>(config: &Config) -> Result<Lazy<C>, Fault> {
    Pool::<C>::new(&Arena::new(&Config::new()), config)
        .map(|_| Lazy(*config, std::sync::OnceLock::new()))
        .map_err(Fault::unsupported)
}

impl<C: PoolClass> Lazy<C> {
    pub fn get(&self) -> &Pool<'static, C> {
        self.1.get_or_init(|| {
            Pool::new(Box::leak(Box::new(Arena::new(&self.0))), &self.0)
                .expect("`open` tried these parameters")
        })
    }

    pub fn note(&self, trial: &mut crate::model::result::Trial) {
        note_metrics(trial, self.get().stats(), self.get().arena());
    }
}

/// Every call takes the pool's lock.
pub(super) struct Shared<C: PoolClass + 'static>(pub Lazy<C>);

impl<C: Direct> Shared<C> {
    pub fn serve<S: PatternSet>(self, session: &mut Session) -> Result<(), Fault> {
        session.run::<S, _>(self, |heap, trial| heap.0.note(trial))
    }
}

pub(super) struct SharedThread<C: PoolClass + 'static>(&'static Pool<'static, C>);

// SAFETY: any thread may free into the pool.
unsafe impl<C: Direct> Heap for Shared<C> {
    type Thread = SharedThread<C>;

    fn thread(&'static self) -> Self::Thread {
        SharedThread(self.0.get())
    }

    fn with_permit(&self, handler: &mut dyn FnMut()) {
        weir_alloc::with_permit(handler);
    }
}

// SAFETY: a pool's blocks fit their layouts.
unsafe impl<C: Direct> ThreadHeap for SharedThread<C> {
    #[inline(always)]
    unsafe fn alloc(&mut self, layout: Layout) -> *mut u8 {
        self.0.alloc(layout).map_or(null_mut(), NonNull::as_ptr)
    }

    #[inline(always)]
    unsafe fn free(&mut self, block: *mut u8, layout: Layout) {
        // SAFETY: the two contracts are the same.
        unsafe { self.0.free(NonNull::new_unchecked(block), layout) }
    }
}

/// What a class does at the ends of a frame: nothing, unless it frees by frames.
pub(super) trait Framing: Buffered + Manual + 'static {
    const HAS_FRAMES: bool = false;

    fn push(_point: &mut AllocationPoint<'static, Self>) -> Option<Frame> {
        None
    }

    /// # Safety
    /// As for `AllocationPoint::pop_frame`.
    unsafe fn pop(_point: &mut AllocationPoint<'static, Self>, _frame: Frame) {}
}

impl Framing for Mbr {
    const HAS_FRAMES: bool = true;

    #[inline]
    fn push(point: &mut AllocationPoint<'static, Self>) -> Option<Frame> {
        Some(point.push_frame())
    }

    #[inline]
    unsafe fn pop(point: &mut AllocationPoint<'static, Self>, frame: Frame) {
        // SAFETY: the caller's promise.
        unsafe { point.pop_frame(frame) }
    }
}

/// Each thread has an allocation point.
pub(super) struct ThroughBuffers<C: Framing>(pub Lazy<C>);

impl<C: Framing> ThroughBuffers<C> {
    pub fn serve<S: PatternSet>(self, session: &mut Session) -> Result<(), Fault> {
        session.run::<S, _>(self, |heap, trial| heap.0.note(trial))
    }
}

pub(super) struct PointThread<C: Framing>(AllocationPoint<'static, C>, Option<Frame>);

// SAFETY: a block may be freed through any of the pool's points.
unsafe impl<C: Framing> Heap for ThroughBuffers<C> {
    type Thread = PointThread<C>;

    fn thread(&'static self) -> Self::Thread {
        PointThread(
            self.0.get().allocation_point().expect("the commit limit leaves no room for a buffer"),
            None,
        )
    }

    fn has_frames(&self) -> bool {
        C::HAS_FRAMES
    }

    fn with_permit(&self, handler: &mut dyn FnMut()) {
        weir_alloc::with_permit(handler);
    }
}

// SAFETY: a pool's blocks fit their layouts.
unsafe impl<C: Framing> ThreadHeap for PointThread<C> {
    #[inline(always)]
    unsafe fn alloc(&mut self, layout: Layout) -> *mut u8 {
        self.0.alloc(layout).map_or(null_mut(), NonNull::as_ptr)
    }

    #[inline(always)]
    unsafe fn free(&mut self, block: *mut u8, layout: Layout) {
        // SAFETY: the two contracts are the same.
        unsafe { self.0.free(NonNull::new_unchecked(block), layout) }
    }

    #[inline]
    fn push_frame(&mut self) {
        self.1 = C::push(&mut self.0);
    }

    #[inline]
    unsafe fn pop_frame(&mut self) {
        if let Some(frame) = self.1.take() {
            // SAFETY: the frame is this point's only one, and the caller gives up its blocks.
            unsafe { C::pop(&mut self.0, frame) }
        }
    }
}
