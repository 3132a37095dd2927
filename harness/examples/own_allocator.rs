//! The whole `weir` command line, with an allocator and a pattern of one's own:
//!
//! ```sh
//! cargo run --release --example own_allocator -- run quick --allocators jemalloc,padded
//! ```

use std::alloc::{GlobalAlloc, Layout, System};
use std::ops::Range;

use weir_harness::Harness;
use weir_harness::workloads::{
    Builtin, Failure, Job, LiveSet, Pattern, PatternInfo, ThreadHeap, With,
};

const CACHE_LINE_BYTES: usize = 64;
/// How many block sizes the pattern draws before it is timed. It then uses them over and over.
const SIZE_COUNT: usize = 4096;

/// An allocator that gives each block cache lines of its own.
struct Padded;

/// `layout`, aligned to a cache line and rounded up to whole lines.
fn padded(layout: Layout) -> Layout {
    layout.align_to(CACHE_LINE_BYTES).map_or(layout, |aligned| aligned.pad_to_align())
}

// SAFETY: each block is the system's, with a layout that holds the one that was asked for.
unsafe impl GlobalAlloc for Padded {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the size is not 0.
        unsafe { System.alloc(padded(layout)) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: this is the layout that `alloc` used.
        unsafe { System.dealloc(block, padded(layout)) }
    }
}

/// A pattern that goes round the live blocks, and always replaces the oldest. Each thread has one.
struct Ring {
    sizes: Vec<u32>,
}

impl Pattern for Ring {
    fn info() -> PatternInfo {
        PatternInfo::new("ring", "The oldest block dies first")
    }

    fn new(job: &Job, thread: usize) -> Self {
        Self { sizes: job.sizes(thread).take(SIZE_COUNT).collect() }
    }

    fn run<T: ThreadHeap>(
        &mut self,
        live: &mut LiveSet<T>,
        ops: Range<u64>,
    ) -> Result<(), Failure> {
        for op in ops {
            let slot = op as usize % live.slots();
            let size = self.sizes[op as usize % SIZE_COUNT];
            // Frees the block in this slot, and allocates a new one there.
            live.replace(slot, size)?;
        }
        Ok(())
    }
}

fn main() -> std::process::ExitCode {
    Harness::<With<Builtin, Ring>>::default().allocator("padded", Padded).main()
}
