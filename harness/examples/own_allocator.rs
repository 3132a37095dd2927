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

/// Gives each block cache lines of its own.
struct Padded;

fn padded(layout: Layout) -> Layout {
    layout.align_to(64).map_or(layout, |it| it.pad_to_align())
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

/// The oldest block dies first.
struct Ring(Vec<u32>);

impl Pattern for Ring {
    fn info() -> PatternInfo {
        PatternInfo::new("ring", "The oldest block dies first")
    }

    fn new(job: &Job, thread: usize) -> Self {
        Self(job.sizes(thread).take(4096).collect())
    }

    fn run<T: ThreadHeap>(
        &mut self,
        live: &mut LiveSet<T>,
        mut ops: Range<u64>,
    ) -> Result<(), Failure> {
        ops.try_for_each(|op| live.replace(op as usize % live.slots(), self.0[op as usize % 4096]))
    }
}

fn main() -> std::process::ExitCode {
    Harness::<With<Builtin, Ring>>::default().allocator("padded", Padded).main()
}
