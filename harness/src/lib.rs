//! The harness that benchmarks and tunes allocators.
