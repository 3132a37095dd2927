//! weir's collected pool as a heap, for the patterns whose blocks are nodes.

use std::alloc::Layout;
use std::ptr::{NonNull, null_mut};

use weir_alloc::AllocationPoint;
use weir_alloc::classes::Ams;
use weir_alloc::collect::{Format, Rank, RankBuffer, Root, Stack, Thread};
use weir_alloc::pool::Reservation;
use weir_workloads::{Heap, Node, PatternSet, ThreadHeap};

use super::pools::Lazy;
use crate::model::protocol::Fault;
use crate::worker::Session;

pub(super) struct Nodes;

// SAFETY: a node has its size, and its children are its only references.
unsafe impl Format for Nodes {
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
        // SAFETY: there is room for a node.
        unsafe {
            ((*start.cast::<Node>()).size, (*start.cast::<Node>()).children) =
                (size as u32, [null_mut(); 2])
        };
    }
}

pub(super) struct Collected(pub Lazy<Ams<Nodes>>);

impl Collected {
    pub fn serve<S: PatternSet>(self, session: &mut Session) -> Result<(), Fault> {
        session.run::<S, _>(self, |heap, trial| {
            heap.0.note(trial);
            let done = heap.0.get().collections();
            trial.note("collections", done.count as f64);
            trial.note("failed_commits", done.failed_commits as f64);
            for (name, quantile) in
                [("pause_p50_ns", 0.5), ("pause_p99_ns", 0.99), ("pause_max_ns", 1.0)]
            {
                done.pause(quantile).inspect(|pause| trial.note(name, pause.as_nanos() as f64));
            }
        })
    }
}

type Point = AllocationPoint<'static, Ams<Nodes>>;

pub(super) struct Mutator {
    /// It borrows the point, which is not used otherwise meanwhile.
    reserved: Option<Reservation<'static, 'static, Ams<Nodes>>>,
    point: NonNull<Point>,
    roots: Option<Root<'static>>,
    _thread: Thread<'static>,
}

// SAFETY: it is given only workloads that are traceable, which never free.
unsafe impl Heap for Collected {
    type Thread = Mutator;

    fn thread(&'static self) -> Mutator {
        const NO_ROOM: &str = "the commit limit leaves no room for a thread";
        let _thread = self.0.get().register_thread(Stack::Scanned).expect(NO_ROOM);
        // SAFETY: the thread is registered, and such a workload commits only nodes.
        let point = unsafe { self.0.get().object_point(RankBuffer(Rank::Exact)) }.expect(NO_ROOM);
        Mutator { reserved: None, point: Box::leak(Box::new(point)).into(), roots: None, _thread }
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
        self.reserved.as_ref().map_or(null_mut(), |it| it.start().as_ptr())
    }

    #[inline(always)]
    fn commit(&mut self) -> bool {
        self.reserved.take().and_then(Reservation::commit).is_some()
    }

    unsafe fn free(&mut self, _: *mut u8, _: Layout) {}

    unsafe fn set_roots(&mut self, roots: *const [usize]) {
        // SAFETY: the caller vouches for the words, and no reservation borrows the point now.
        self.roots = Some(
            unsafe { self.point.as_ref().pool().add_root(roots, Rank::Exact) }
                .expect("the commit limit leaves no room for a root"),
        );
    }
}

impl Drop for Mutator {
    fn drop(&mut self) {
        self.reserved = None;
        // SAFETY: the point was boxed in `thread`, and nothing borrows it any more.
        drop(unsafe { Box::from_raw(self.point.as_ptr()) });
    }
}
