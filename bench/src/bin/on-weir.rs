//! The benchmark programs of `weir_bench`, with weir as their global allocator.

#[global_allocator]
static GLOBAL: weir_alloc::Weir = weir_alloc::Weir;

fn main() {
    weir_bench::run();
}
