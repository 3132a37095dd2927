//! Holds the same shares as `holders.c`, through `Box`, `String` and `Vec`. With `--cfg with_weir`,
//! it has weir compiled in.

use std::hint::black_box;
use std::mem::forget;

#[cfg(with_weir)]
#[global_allocator]
static HEAP: weir_alloc::Weir = weir_alloc::Weir;

const TENTH: usize = (64 << 20) / 10;
const STATUS: u8 = 7;

#[inline(always)]
fn hold_tiny() {
    for _ in 0..2 * TENTH / 32 {
        forget(black_box(Box::new([1u8; 32]))); /* tiny */
    }
}

#[inline(never)]
fn hold_middle() {
    for _ in 0..3 * TENTH / 4096 {
        forget(black_box("x".repeat(4096)));
    }
}

#[inline(never)]
fn hold_large() {
    for _ in 0..5 {
        forget(black_box(vec![0u8; TENTH]));
    }
}

#[inline(never)]
fn frees_all() {
    let mut blocks = Vec::new();
    for _ in 0..4096 {
        blocks.push(Vec::<u8>::with_capacity(16384));
    }
    black_box(blocks);
}

fn main() -> std::process::ExitCode {
    hold_tiny();
    hold_middle();
    hold_large();
    frees_all();
    STATUS.into()
}
