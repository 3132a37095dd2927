//! The benchmark programs of `weir_bench`, with jemalloc as their global allocator.

#[global_allocator]
static GLOBAL: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

fn main() {
    weir_bench::run();
}
