//! The benchmark programs of `weir_bench`, with mimalloc as their global allocator.

#[global_allocator]
static GLOBAL: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() {
    weir_bench::run();
}
