//! Fuzzes [`Weir`], the global allocator.
//!
//! The input chooses operations until it ends. One of them goes on in a new thread while the old
//! one waits, so blocks are freed by other threads than their own, and outlive those. Only one
//! thread runs at a time, so a finding can be repeated.

use std::alloc::{GlobalAlloc, Layout};
use std::ptr::NonNull;

use weir_alloc::{Weir, raw};

use super::program::Program;
use super::shadow::Block;

/// Blocks have up to 8 MiB.
const MAX_SIZE_LOG2: usize = 23;
/// How deeply threads nest: each starts the next, and waits for it to end.
const MAX_THREAD_DEPTH: u32 = 3;

/// Runs the input's operations on `Weir`, from threads that come and go. Returns whether any block
/// was allocated.
pub fn heap(input: &[u8]) -> bool {
    let mut program = Program::new(input);
    run_thread(&mut program, 0);
    Weir.check().unwrap();
    // SAFETY: each block is freed once, with its layout.
    program.free_all_after(0, |block, layout| unsafe { Weir.dealloc(block.as_ptr(), layout) });
    program.has_allocated()
}

/// The operations of one thread, for which `depth` others are waiting.
fn run_thread(program: &mut Program, depth: u32) {
    while let Some(step) = program.choose_step() {
        // A step is one of 16 numbers, so a range's width says how often its operation is chosen.
        // `allocate_run` allocates several blocks of one layout.
        match step {
            // SAFETY: no size is 0.
            0..5 => program
                .allocate_run(MAX_SIZE_LOG2, |layout| NonNull::new(unsafe { Weir.alloc(layout) })),
            // SAFETY: no size is 0.
            5 => program
                .allocate_run(MAX_SIZE_LOG2, |layout| unsafe { alloc_and_check_zeros(layout) }),
            6..9 => {
                // SAFETY: each block is freed once, with its layout.
                program.free_some(|block, layout| unsafe { Weir.dealloc(block.as_ptr(), layout) })
            }
            // As C does, with no layout.
            // SAFETY: each block is live, and is freed once.
            9 => program.free_some(|block, layout| unsafe {
                assert!(raw::usable_size(block.as_ptr()) >= layout.size());
                raw::free(block.as_ptr());
            }),
            10..13 if program.live_count() > 0 => resize_a_block(program),
            13 if depth < MAX_THREAD_DEPTH => {
                let work = || run_thread(program, depth + 1);
                std::thread::scope(|scope| scope.spawn(work).join()).unwrap();
            }
            14 if depth > 0 => return,
            _ => {
                // Trimming empties the caches, so it is rare, or they would never fill.
                let trims = program.choose_below(8) == 0;
                if trims {
                    Weir.trim();
                }
            }
        }
    }
}

/// Allocates a zeroed block, and checks that it is.
///
/// # Safety
///
/// The size is not 0.
unsafe fn alloc_and_check_zeros(layout: Layout) -> Option<NonNull<u8>> {
    // SAFETY: the caller's promise.
    let start = NonNull::new(unsafe { Weir.alloc_zeroed(layout) })?;
    let block = Block { address: start.as_ptr() as usize, layout, mark: 0 };
    // Checks for the byte 0, with no limit on the length but the block's own.
    assert!(block.holds(0, usize::MAX));
    Some(start)
}

/// Resizes one live block, and checks that it keeps its contents.
fn resize_a_block(program: &mut Program) {
    let index = program.choose_below(program.live_count());
    let new_size = program.choose_size(MAX_SIZE_LOG2);
    let old = program.remove_block(index);
    // SAFETY: the block is live with this layout and is not used again, and the size is not 0.
    let start = unsafe { Weir.realloc(old.byte(0), old.layout, new_size) };
    let moved = Block { address: start as usize, ..old };
    assert!(moved.holds(old.mark, new_size));
    program.add_block(start, Layout::from_size_align(new_size, old.layout.align()).unwrap());
}
