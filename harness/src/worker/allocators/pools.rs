//! Adapts weir's manual pools to the workloads' `Heap` trait.
//!
//! There are two ways to use a pool. [`DirectHeap`] calls it directly, under its lock.
//! [`BufferedHeap`] gives each thread an allocation point: a private buffer that the pool refills.

use std::alloc::Layout;
use std::ptr::{NonNull, null_mut};
use std::sync::OnceLock;

use weir_alloc::classes::{Mbr, Mfs, Msc, Mvff, Mvt};
use weir_alloc::params::Config;
use weir_alloc::pool::{Buffered, Direct, Frame, Manual, PoolClass};
use weir_alloc::{AllocationPoint, Arena, Pool};
use weir_workloads::{Heap, PatternSet, ThreadHeap};

use super::weir::add_pool_metrics;
use crate::model::protocol::Fault;
use crate::model::result::Trial;
use crate::worker::Session;

/// A pool in an arena of its own. Both are made at the first use, which comes after the memory
/// baseline is taken, so that all their memory is counted.
pub(super) struct LazyPool<C: PoolClass + 'static> {
    config: Config,
    pool: OnceLock<Pool<'static, C>>,
}

impl<C: PoolClass> LazyPool<C> {
    /// Fails if the class refuses `config`, which a throwaway pool finds out.
    pub fn new(config: &Config) -> Result<Self, Fault> {
        Pool::<C>::new(&Arena::new(&Config::new()), config).map_err(Fault::unsupported)?;
        Ok(Self { config: *config, pool: OnceLock::new() })
    }

    pub fn get(&self) -> &Pool<'static, C> {
        self.pool.get_or_init(|| {
            let arena = Box::leak(Box::new(Arena::new(&self.config)));
            Pool::new(arena, &self.config).expect("`new` tried these parameters")
        })
    }

    /// Adds the statistics of the pool and its arena to `trial`.
    pub fn add_metrics(&self, trial: &mut Trial) {
        add_pool_metrics(trial, self.get().stats(), self.get().arena());
    }
}

/// A heap whose every call takes the pool's lock.
pub(super) struct DirectHeap<C: PoolClass + 'static> {
    pool: LazyPool<C>,
}

impl<C: Direct> DirectHeap<C> {
    /// Runs the session on a new pool with these parameters.
    pub fn serve<S: PatternSet>(config: &Config, session: &mut Session) -> Result<(), Fault> {
        let heap = Self { pool: LazyPool::new(config)? };
        session.run_with_metrics::<S, _>(heap, |heap, trial| heap.pool.add_metrics(trial))
    }
}

/// One thread's use of a [`DirectHeap`].
pub(super) struct DirectThread<C: PoolClass + 'static> {
    pool: &'static Pool<'static, C>,
}

// SAFETY: any thread may free into the pool.
unsafe impl<C: Direct> Heap for DirectHeap<C> {
    type Thread = DirectThread<C>;

    fn thread(&'static self) -> Self::Thread {
        DirectThread { pool: self.pool.get() }
    }

    fn with_permit(&self, handler: &mut dyn FnMut()) {
        weir_alloc::with_permit(handler);
    }
}

// SAFETY: a pool's blocks fit their layouts.
unsafe impl<C: Direct> ThreadHeap for DirectThread<C> {
    #[inline(always)]
    unsafe fn alloc(&mut self, layout: Layout) -> *mut u8 {
        self.pool.alloc(layout).map_or(null_mut(), NonNull::as_ptr)
    }

    #[inline(always)]
    unsafe fn free(&mut self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller guarantees that this pool gave the block, with this layout.
        unsafe { self.pool.free(NonNull::new_unchecked(block), layout) }
    }
}

/// How a pool class handles frames. A frame is a group of blocks that are freed together when it is
/// popped. The defaults are for a class that has none.
pub(super) trait Framing: Buffered + Manual + 'static {
    const HAS_FRAMES: bool = false;

    /// Begins a frame.
    fn push(_point: &mut AllocationPoint<'static, Self>) -> Option<Frame> {
        None
    }

    /// Frees every block that was allocated since `frame` began.
    ///
    /// # Safety
    /// As for `AllocationPoint::pop_frame`.
    unsafe fn pop(_point: &mut AllocationPoint<'static, Self>, _frame: Frame) {}
}

impl Framing for Msc {}
impl Framing for Mfs {}
impl Framing for Mvff {}
impl Framing for Mvt {}

impl Framing for Mbr {
    const HAS_FRAMES: bool = true;

    #[inline]
    fn push(point: &mut AllocationPoint<'static, Self>) -> Option<Frame> {
        Some(point.push_frame())
    }

    #[inline]
    unsafe fn pop(point: &mut AllocationPoint<'static, Self>, frame: Frame) {
        // SAFETY: the caller meets the conditions of `pop_frame`.
        unsafe { point.pop_frame(frame) }
    }
}

/// A heap in which each thread has an allocation point.
pub(super) struct BufferedHeap<C: Framing> {
    pool: LazyPool<C>,
}

impl<C: Framing> BufferedHeap<C> {
    /// Runs the session on a new pool with these parameters.
    pub fn serve<S: PatternSet>(config: &Config, session: &mut Session) -> Result<(), Fault> {
        let heap = Self { pool: LazyPool::new(config)? };
        session.run_with_metrics::<S, _>(heap, |heap, trial| heap.pool.add_metrics(trial))
    }
}

/// One thread's use of a [`BufferedHeap`].
pub(super) struct BufferedThread<C: Framing> {
    point: AllocationPoint<'static, C>,
    /// The frame that has been pushed and not yet popped. Workloads do not nest them.
    frame: Option<Frame>,
}

// SAFETY: a block may be freed through any of the pool's points.
unsafe impl<C: Framing> Heap for BufferedHeap<C> {
    type Thread = BufferedThread<C>;

    fn thread(&'static self) -> Self::Thread {
        let point = self
            .pool
            .get()
            .allocation_point()
            .expect("the commit limit leaves no room for a buffer");
        BufferedThread { point, frame: None }
    }

    fn has_frames(&self) -> bool {
        C::HAS_FRAMES
    }

    fn with_permit(&self, handler: &mut dyn FnMut()) {
        weir_alloc::with_permit(handler);
    }
}

// SAFETY: a pool's blocks fit their layouts.
unsafe impl<C: Framing> ThreadHeap for BufferedThread<C> {
    #[inline(always)]
    unsafe fn alloc(&mut self, layout: Layout) -> *mut u8 {
        self.point.alloc(layout).map_or(null_mut(), NonNull::as_ptr)
    }

    #[inline(always)]
    unsafe fn free(&mut self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller guarantees that this pool gave the block, with this layout.
        unsafe { self.point.free(NonNull::new_unchecked(block), layout) }
    }

    #[inline]
    fn push_frame(&mut self) {
        self.frame = C::push(&mut self.point);
    }

    #[inline]
    unsafe fn pop_frame(&mut self) {
        if let Some(frame) = self.frame.take() {
            // SAFETY: the frame is this point's only one, and the caller gives up its blocks.
            unsafe { C::pop(&mut self.point, frame) }
        }
    }
}
