//! The programs on weir.

#[global_allocator]
static GLOBAL: weir_alloc::Weir = weir_alloc::Weir;

fn main() {
    weir_bench::run();
}
