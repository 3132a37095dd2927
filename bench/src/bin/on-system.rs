//! The programs on system.

#[global_allocator]
static GLOBAL: std::alloc::System = std::alloc::System;

fn main() {
    weir_bench::run();
}
