//! A heap under observation. All of this disturbs the timing, and so gets a pass of its own.

use std::alloc::Layout;
use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Instant;

use hdrhistogram::Histogram;

use super::{Heap, ThreadHeap};
use crate::Failure;
use crate::engine::lock;

/// A thread tells the others of its live bytes when they have changed by this much.
const LIVE_STEP: i64 = 16 << 10;

/// What to observe.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Watch {
    /// Checks each block exactly for overlap and alignment.
    Placement,
    /// Keeps count of the live bytes.
    LiveBytes,
    /// Times each call.
    Latency,
}

/// Nanoseconds for each call, the clock's own cost included.
#[derive(Clone, Debug)]
pub struct Latencies {
    /// Of every kind of allocation, `realloc` too.
    pub alloc: Histogram<u64>,
    /// Of frees.
    pub free: Histogram<u64>,
}

impl Default for Latencies {
    fn default() -> Self {
        let new =
            || Histogram::new_with_bounds(1, 100_000_000_000, 2).expect("the bounds are valid");
        Self { alloc: new(), free: new() }
    }
}

impl Latencies {
    /// The median time between two readings of the clock.
    pub fn clock_cost() -> u64 {
        let mut costs: Vec<_> =
            (0..10_001).map(|_| Instant::now().elapsed().as_nanos() as u64).collect();
        *costs.select_nth_unstable(5000).1
    }
}

/// What is needed of the heap, with its type erased, so that each pattern is compiled only once more.
trait Erased: Sync {
    fn thread(&'static self) -> Box<dyn ThreadHeap>;
    fn with_permit(&self, handler: &mut dyn FnMut());
}

impl<H: Heap> Erased for H {
    fn thread(&'static self) -> Box<dyn ThreadHeap> {
        Box::new(Heap::thread(self))
    }

    fn with_permit(&self, handler: &mut dyn FnMut()) {
        Heap::with_permit(self, handler);
    }
}

/// Another heap, and what has been seen of it.
pub struct Watched {
    heap: &'static dyn Erased,
    has_frames: bool,
    is_collected: bool,
    watch: Watch,
    /// The end of each live block, by its start.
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

    /// The first bad block. The workload got null in its place, and so ran out of memory.
    pub fn fault(&self) -> Option<Failure> {
        lock(&self.fault).clone()
    }

    /// The bytes that were asked for and not yet freed. A collected heap is told of no frees.
    pub fn live_bytes(&self) -> Option<u64> {
        (!self.is_collected).then(|| self.live_bytes.load(Relaxed).max(0) as u64)
    }

    /// The calls of all threads that have ended.
    pub fn latencies(&self) -> Latencies {
        lock(&self.latencies).clone()
    }

    fn place(&self, block: *mut u8, layout: Layout) -> *mut u8 {
        let (address, size, mut blocks) = (block.addr(), layout.size(), lock(&self.blocks));
        let problem = if !address.is_multiple_of(layout.align()) {
            "is misaligned"
        } else if blocks
            .range(..address.saturating_add(size))
            .next_back()
            .is_some_and(|(_, &end)| end > address)
        {
            "overlaps a live block"
        } else {
            if !self.is_collected {
                blocks.insert(address, address.saturating_add(size));
            }
            return block;
        };
        lock(&self.fault).get_or_insert(Failure::Corrupt { address, size, problem });
        std::ptr::null_mut()
    }
}

pub struct WatchedThread {
    inner: Box<dyn ThreadHeap>,
    shared: &'static Watched,
    untold_bytes: i64,
    latencies: Option<Latencies>,
}

// SAFETY: every block is the inner heap's.
unsafe impl Heap for Watched {
    type Thread = WatchedThread;

    fn thread(&'static self) -> WatchedThread {
        let latencies = (self.watch == Watch::Latency).then(Latencies::default);
        WatchedThread { inner: self.heap.thread(), shared: self, untold_bytes: 0, latencies }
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
    /// Makes a call that ends the life of the block `old`, and begins that of one with the layout `new`.
    #[inline(always)]
    fn observe(
        &mut self,
        old: Option<(*mut u8, Layout)>,
        new: Option<Layout>,
        call: impl FnOnce(&mut dyn ThreadHeap) -> *mut u8,
    ) -> *mut u8 {
        if let Some(Latencies { alloc, free }) = &mut self.latencies {
            let start = Instant::now();
            let block = call(&mut *self.inner);
            let nanos = start.elapsed().as_nanos() as u64;
            if new.is_some() { alloc } else { free }.saturating_record(nanos);
            return block;
        }
        let checks_placement = self.shared.watch == Watch::Placement;
        if let Some((old, _)) = old.filter(|_| checks_placement) {
            lock(&self.shared.blocks).remove(&old.addr());
        }
        let block = call(&mut *self.inner);
        let new = new.filter(|_| !block.is_null());
        self.untold_bytes +=
            new.map_or(0, |it| it.size() as i64) - old.map_or(0, |it| it.1.size() as i64);
        if self.untold_bytes.abs() >= LIVE_STEP {
            self.shared.live_bytes.fetch_add(std::mem::take(&mut self.untold_bytes), Relaxed);
        }
        new.filter(|_| checks_placement).map_or(block, |layout| self.shared.place(block, layout))
    }
}

// SAFETY: each call goes to the inner heap with the caller's promise, and its block comes back as
// it is or as null.
unsafe impl ThreadHeap for WatchedThread {
    unsafe fn alloc(&mut self, layout: Layout) -> *mut u8 {
        // SAFETY: see above.
        self.observe(None, Some(layout), |heap| unsafe { heap.alloc(layout) })
    }

    unsafe fn alloc_zeroed(&mut self, layout: Layout) -> *mut u8 {
        // SAFETY: see above.
        self.observe(None, Some(layout), |heap| unsafe { heap.alloc_zeroed(layout) })
    }

    unsafe fn free(&mut self, block: *mut u8, layout: Layout) {
        self.observe(Some((block, layout)), None, |heap| {
            // SAFETY: see above.
            unsafe { heap.free(block, layout) };
            block
        });
    }

    unsafe fn realloc(&mut self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        let new = Layout::from_size_align(size, layout.align()).ok();
        // SAFETY: see above.
        self.observe(Some((block, layout)), new, |heap| unsafe {
            heap.realloc(block, layout, size)
        })
    }

    fn commit(&mut self) -> bool {
        self.inner.commit()
    }

    unsafe fn set_roots(&mut self, roots: *const [usize]) {
        // SAFETY: see above.
        unsafe { self.inner.set_roots(roots) }
    }

    fn push_frame(&mut self) {
        self.inner.push_frame();
    }

    unsafe fn pop_frame(&mut self) {
        // SAFETY: see above.
        unsafe { self.inner.pop_frame() }
    }
}

impl Drop for WatchedThread {
    fn drop(&mut self) {
        self.shared.live_bytes.fetch_add(self.untold_bytes, Relaxed);
        if let Some(own) = &self.latencies {
            let all = &mut *lock(&self.shared.latencies);
            all.alloc += &own.alloc;
            all.free += &own.free;
        }
    }
}
