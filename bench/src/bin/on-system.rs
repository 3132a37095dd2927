//! The benchmark programs of `weir_bench`, with the system's `malloc` as their global allocator.

#[global_allocator]
static GLOBAL: std::alloc::System = std::alloc::System;

fn main() {
    weir_bench::run();
}
