//! Adapts weir's garbage-collected pool, `ams`, to the workloads' `Heap` trait.
//!
//! The collector must know where an object's references are, so this heap serves only workloads
//! whose blocks are all [`Node`]s. Allocation has two steps: `alloc` reserves a block, and `commit`
//! makes it an object once the workload has initialized it.

use std::alloc::Layout;
use std::ptr::{NonNull, null_mut};

use weir_alloc::AllocationPoint;
use weir_alloc::classes::Ams;
use weir_alloc::collect::{Format, Rank, RankBuffer, Root, Stack, Thread};
use weir_alloc::params::Config;
use weir_alloc::pool::Reservation;
use weir_workloads::{Heap, Node, PatternSet, ThreadHeap};

use super::pools::LazyPool;
use crate::model::protocol::Fault;
use crate::model::result::Trial;
use crate::worker::Session;

/// Tells the collector how a [`Node`] is laid out.
pub(super) struct NodeFormat;

// SAFETY: a node has its size, and its children are its only references.
unsafe impl Format for NodeFormat {
    #[inline(always)]
    unsafe fn skip(object: *mut u8) -> usize {
        // SAFETY: the object is a node.
        unsafe { (*object.cast::<Node>()).size as usize }
    }

    #[inline(always)]
    unsafe fn scan(object: *mut u8, mut fix: impl FnMut(*mut *mut u8)) {
        for index in [1, 0] {
            // SAFETY: the object is a node.
            fix(unsafe { (&raw mut (*object.cast::<Node>()).children[index]).cast() });
        }
    }

    unsafe fn pad(start: *mut u8, size: usize) {
        // Padding is a node with no children.
        let node = start.cast::<Node>();
        // SAFETY: there is room for a node.
        unsafe {
            (*node).size = size as u32;
            (*node).children = [null_mut(); 2];
        }
    }
}

/// A heap whose blocks are freed by the collector.
pub(super) struct CollectedHeap {
    pool: LazyPool<Ams<NodeFormat>>,
}

impl CollectedHeap {
    /// Runs the session on a new pool with these parameters.
    pub fn serve<S: PatternSet>(config: &Config, session: &mut Session) -> Result<(), Fault> {
        let heap = Self { pool: LazyPool::new(config)? };
        session.run_with_metrics::<S, _>(heap, Self::add_metrics)
    }

    fn add_metrics(&self, trial: &mut Trial) {
        self.pool.add_metrics(trial);
        let collections = self.pool.get().collections();
        trial.note("collections", collections.count as f64);
        trial.note("failed_commits", collections.failed_commits as f64);
        for (name, quantile) in
            [("pause_p50_ns", 0.5), ("pause_p99_ns", 0.99), ("pause_max_ns", 1.0)]
        {
            if let Some(pause) = collections.pause(quantile) {
                trial.note(name, pause.as_nanos() as f64);
            }
        }
    }
}

/// One thread's use of a [`CollectedHeap`]. A mutator is a thread that changes collected objects.
pub(super) struct Mutator {
    /// The block between `alloc` and `commit`. It borrows `point`, which must not be used meanwhile.
    reserved: Option<Reservation<'static, 'static, Ams<NodeFormat>>>,
    /// An owned box, held as a pointer so that `reserved` can borrow from it.
    point: NonNull<AllocationPoint<'static, Ams<NodeFormat>>>,
    /// The workload's table of references, from which the collector traces.
    roots: Option<Root<'static>>,
    /// Keeps the thread registered with the collector.
    _registration: Thread<'static>,
}

// SAFETY: this heap is given only workloads whose blocks are all nodes, and those never free.
unsafe impl Heap for CollectedHeap {
    type Thread = Mutator;

    fn thread(&'static self) -> Mutator {
        const NO_ROOM: &str = "the commit limit leaves no room for a thread";
        let pool = self.pool.get();
        let registration = pool.register_thread(Stack::Scanned).expect(NO_ROOM);
        // SAFETY: the thread is registered, and such a workload commits only nodes.
        let point = unsafe { pool.object_point(RankBuffer(Rank::Exact)) }.expect(NO_ROOM);
        let point = NonNull::from(Box::leak(Box::new(point)));
        Mutator { reserved: None, point, roots: None, _registration: registration }
    }

    fn is_collected(&self) -> bool {
        true
    }
}

// SAFETY: a reservation fits its layout, and lasts for as long as a root reaches it.
unsafe impl ThreadHeap for Mutator {
    #[inline(always)]
    unsafe fn alloc(&mut self, layout: Layout) -> *mut u8 {
        self.reserved = None;
        // SAFETY: the point lives as long as `self`, and no reservation borrows it now.
        self.reserved = unsafe { self.point.as_mut() }.reserve(layout).ok();
        self.reserved.as_ref().map_or(null_mut(), |reservation| reservation.start().as_ptr())
    }

    #[inline(always)]
    fn commit(&mut self) -> bool {
        self.reserved.take().and_then(Reservation::commit).is_some()
    }

    unsafe fn free(&mut self, _: *mut u8, _: Layout) {}

    unsafe fn set_roots(&mut self, roots: *const [usize]) {
        // SAFETY: the caller keeps the table valid, and no reservation borrows the point now.
        let root = unsafe { self.point.as_ref().pool().add_root(roots, Rank::Exact) };
        self.roots = Some(root.expect("the commit limit leaves no room for a root"));
    }
}

impl Drop for Mutator {
    fn drop(&mut self) {
        self.reserved = None;
        // SAFETY: the point was boxed in `thread`, and nothing borrows it any more.
        drop(unsafe { Box::from_raw(self.point.as_ptr()) });
    }
}
