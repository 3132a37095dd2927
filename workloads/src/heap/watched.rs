//! A wrapper that observes another heap: where it places blocks, how many bytes are live, or how
//! long each call takes.
//!
//! Observing slows every call, so the harness runs a workload on a [`Watched`] heap in separate
//! passes, and never in the timed ones.

use std::alloc::Layout;
use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Instant;

use hdrhistogram::Histogram;

use super::{Heap, ThreadHeap};
use crate::error::Failure;
use crate::sync::lock;

/// A thread adds its live bytes to the shared count once they have changed by this much. Doing so
/// on every call would make all threads contend for one cache line.
const PUBLISH_STEP_BYTES: i64 = 16 << 10;
/// The longest call that a histogram tells from longer ones: 100 seconds.
const MAX_LATENCY_NANOS: u64 = 100_000_000_000;
/// The significant decimal digits to which a histogram keeps a time.
const LATENCY_DIGITS: u8 = 2;

/// What to observe.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Watch {
    /// Checks that each block is aligned, and overlaps no live block.
    Placement,
    /// Keeps count of the live bytes.
    LiveBytes,
    /// Times each call.
    Latency,
}

/// Histograms of the nanoseconds that calls took, the clock's own cost included.
#[derive(Clone, Debug)]
pub struct Latencies {
    /// Of every kind of allocation, `realloc` too.
    pub alloc: Histogram<u64>,
    /// Of frees.
    pub free: Histogram<u64>,
}

impl Default for Latencies {
    fn default() -> Self {
        let histogram = || {
            Histogram::new_with_bounds(1, MAX_LATENCY_NANOS, LATENCY_DIGITS)
                .expect("the bounds are valid")
        };
        Self { alloc: histogram(), free: histogram() }
    }
}

impl Latencies {
    /// The median time between two readings of the clock, in nanoseconds.
    pub fn clock_cost() -> u64 {
        const SAMPLES: usize = 10_001;
        let mut costs: Vec<_> =
            (0..SAMPLES).map(|_| Instant::now().elapsed().as_nanos() as u64).collect();
        let (_, median, _) = costs.select_nth_unstable(SAMPLES / 2);
        *median
    }
}

/// The part of [`Heap`] that can be a trait object.
///
/// With it [`Watched`] has no type parameter, so each pattern is compiled for it once, and not once
/// for each heap that it may wrap.
trait DynHeap: Sync {
    fn thread(&'static self) -> Box<dyn ThreadHeap>;
    fn with_permit(&self, handler: &mut dyn FnMut());
}

impl<H: Heap> DynHeap for H {
    fn thread(&'static self) -> Box<dyn ThreadHeap> {
        Box::new(Heap::thread(self))
    }

    fn with_permit(&self, handler: &mut dyn FnMut()) {
        Heap::with_permit(self, handler);
    }
}

/// A heap that forwards each call to another, and records what its [`Watch`] asks for.
pub struct Watched {
    heap: &'static dyn DynHeap,
    has_frames: bool,
    is_collected: bool,
    watch: Watch,
    /// The end address of each live block, by its start address. Only for [`Watch::Placement`].
    blocks: Mutex<BTreeMap<usize, usize>>,
    fault: Mutex<Option<Failure>>,
    live_bytes: AtomicI64,
    latencies: Mutex<Latencies>,
}

impl Watched {
    /// Watches `heap`.
    pub fn new<H: Heap>(heap: &'static H, watch: Watch) -> Self {
        Self {
            heap,
            has_frames: heap.has_frames(),
            is_collected: heap.is_collected(),
            watch,
            blocks: Mutex::default(),
            fault: Mutex::default(),
            live_bytes: AtomicI64::new(0),
            latencies: Mutex::default(),
        }
    }

    /// The first block that was misaligned or overlapped another. The workload got null in its
    /// place, so it reports running out of memory; this is the real cause.
    pub fn fault(&self) -> Option<Failure> {
        lock(&self.fault).clone()
    }

    /// The bytes that were asked for and not yet freed. `None` for a collected heap, whose blocks
    /// die without a call.
    pub fn live_bytes(&self) -> Option<u64> {
        if self.is_collected {
            return None;
        }
        // The count is negative if one thread has published its frees before another has
        // published the allocations.
        Some(self.live_bytes.load(Relaxed).max(0) as u64)
    }

    /// The latencies of all threads that have ended.
    pub fn latencies(&self) -> Latencies {
        lock(&self.latencies).clone()
    }

    /// Checks where a new block lies, and records it as live. Returns the block if it is good.
    /// Otherwise records the fault and returns null.
    fn check_placement(&self, block: *mut u8, layout: Layout) -> *mut u8 {
        let address = block.addr();
        let size = layout.size();
        let end = address.saturating_add(size);
        let mut blocks = lock(&self.blocks);
        // Live blocks are disjoint, so only the last one that starts before `end` can overlap.
        let nearest = blocks.range(..end).next_back();
        let problem = if !address.is_multiple_of(layout.align()) {
            "is misaligned"
        } else if nearest.is_some_and(|(_, &nearest_end)| nearest_end > address) {
            "overlaps a live block"
        } else {
            // A collected heap reuses a block with no free, which would look like an overlap.
            if !self.is_collected {
                blocks.insert(address, end);
            }
            return block;
        };
        lock(&self.fault).get_or_insert(Failure::Corrupt { address, size, problem });
        std::ptr::null_mut()
    }
}

/// One thread's handle on a [`Watched`] heap.
pub struct WatchedThread {
    inner: Box<dyn ThreadHeap>,
    shared: &'static Watched,
    /// The change in this thread's live bytes that is not yet in the shared count.
    unpublished_bytes: i64,
    /// Only for [`Watch::Latency`]. They join the shared ones when the handle is dropped.
    latencies: Option<Latencies>,
}

// SAFETY: every block is the inner heap's.
unsafe impl Heap for Watched {
    type Thread = WatchedThread;

    fn thread(&'static self) -> WatchedThread {
        let latencies = (self.watch == Watch::Latency).then(Latencies::default);
        WatchedThread { inner: self.heap.thread(), shared: self, unpublished_bytes: 0, latencies }
    }

    fn has_frames(&self) -> bool {
        self.has_frames
    }

    fn is_collected(&self) -> bool {
        self.is_collected
    }

    fn with_permit(&self, handler: &mut dyn FnMut()) {
        self.heap.with_permit(handler);
    }
}

impl WatchedThread {
    /// Makes one call to the inner heap, and records it.
    ///
    /// `freed` is the block that the call gives up, and `requested` the layout that it asks for. A
    /// `realloc` has both. Returns what the call returned, or null if that block is misplaced.
    #[inline(always)]
    fn observe(
        &mut self,
        freed: Option<(*mut u8, Layout)>,
        requested: Option<Layout>,
        call: impl FnOnce(&mut dyn ThreadHeap) -> *mut u8,
    ) -> *mut u8 {
        if let Some(Latencies { alloc, free }) = &mut self.latencies {
            let start = Instant::now();
            let block = call(&mut *self.inner);
            let nanos = start.elapsed().as_nanos() as u64;
            let histogram = if requested.is_some() { alloc } else { free };
            histogram.saturating_record(nanos);
            return block;
        }

        // Forget the old block first: once it is freed, another thread may be given its address.
        let checks_placement = self.shared.watch == Watch::Placement;
        if checks_placement && let Some((old_block, _)) = freed {
            lock(&self.shared.blocks).remove(&old_block.addr());
        }
        let block = call(&mut *self.inner);

        let allocated = if block.is_null() { None } else { requested };
        let allocated_bytes = allocated.map_or(0, |layout| layout.size() as i64);
        // A realloc that fails leaves the old block live.
        let has_failed = requested.is_some() && block.is_null();
        let freed = freed.filter(|_| !has_failed);
        let freed_bytes = freed.map_or(0, |(_, layout)| layout.size() as i64);
        self.count_live_bytes(allocated_bytes - freed_bytes);

        match allocated {
            Some(layout) if checks_placement => self.shared.check_placement(block, layout),
            _ => block,
        }
    }

    #[inline(always)]
    fn count_live_bytes(&mut self, change: i64) {
        self.unpublished_bytes += change;
        if self.unpublished_bytes.abs() >= PUBLISH_STEP_BYTES {
            self.shared.live_bytes.fetch_add(self.unpublished_bytes, Relaxed);
            self.unpublished_bytes = 0;
        }
    }
}

// SAFETY: each call goes to the inner heap with the caller's promise, and its block comes back as
// it is or as null.
unsafe impl ThreadHeap for WatchedThread {
    unsafe fn alloc(&mut self, layout: Layout) -> *mut u8 {
        // SAFETY: the inner heap has the same contract.
        self.observe(None, Some(layout), |heap| unsafe { heap.alloc(layout) })
    }

    unsafe fn alloc_zeroed(&mut self, layout: Layout) -> *mut u8 {
        // SAFETY: the inner heap has the same contract.
        self.observe(None, Some(layout), |heap| unsafe { heap.alloc_zeroed(layout) })
    }

    unsafe fn free(&mut self, block: *mut u8, layout: Layout) {
        self.observe(Some((block, layout)), None, |heap| {
            // SAFETY: the inner heap has the same contract.
            unsafe { heap.free(block, layout) };
            block
        });
    }

    unsafe fn realloc(&mut self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        let requested = Layout::from_size_align(size, layout.align()).ok();
        // SAFETY: the inner heap has the same contract.
        self.observe(Some((block, layout)), requested, |heap| unsafe {
            heap.realloc(block, layout, size)
        })
    }

    fn commit(&mut self) -> bool {
        self.inner.commit()
    }

    unsafe fn set_roots(&mut self, roots: *const [usize]) {
        // SAFETY: the inner heap has the same contract.
        unsafe { self.inner.set_roots(roots) }
    }

    fn push_frame(&mut self) {
        self.inner.push_frame();
    }

    unsafe fn pop_frame(&mut self) {
        // SAFETY: the inner heap has the same contract.
        unsafe { self.inner.pop_frame() }
    }
}

impl Drop for WatchedThread {
    fn drop(&mut self) {
        self.shared.live_bytes.fetch_add(self.unpublished_bytes, Relaxed);
        if let Some(latencies) = &self.latencies {
            let merged = &mut *lock(&self.shared.latencies);
            merged.alloc += &latencies.alloc;
            merged.free += &latencies.free;
        }
    }
}
