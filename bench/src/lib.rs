//! Ordinary Rust programs, for comparing allocators where they are linked in.
//!
//! Each file in `bin/` sets one `#[global_allocator]` and calls [`run`], so the binaries differ in
//! nothing else. `bench/run` builds them and has the harness compare them.

mod memory;
mod scaling;
mod speed;

/// Runs the program that the first argument names, and prints the number that it returns.
///
/// Any other name does no work, which measures the cost of starting a process.
pub fn run() {
    let program = match std::env::args().nth(1).as_deref() {
        Some("trees") => speed::trees,
        Some("maps") => speed::maps,
        Some("json") => speed::json,
        Some("channels") => speed::channels,
        Some("vectors") => speed::vectors,
        Some("threads") => speed::threads,
        Some("after-peak") => memory::after_peak,
        Some("long-pipeline") => memory::long_pipeline,
        Some("many-threads") => memory::many_threads,
        Some("scaling") => scaling::two_threads_against_one,
        _ => || 0,
    };
    println!("{}", program());
}
