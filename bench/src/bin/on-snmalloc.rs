//! The benchmark programs of `weir_bench`, with snmalloc as their global allocator.

#[global_allocator]
static GLOBAL: snmalloc_rs::SnMalloc = snmalloc_rs::SnMalloc;

fn main() {
    weir_bench::run();
}
