//! `libweir.so`: the weir allocator behind the interfaces of C and C++.
//!
//! `extras`, `pools` and `statistics` are weir's own interface, which `include/weir.h` describes.
//!
//! Each other function has the contract of its namesake in glibc or in the C++ library. Where glibc's
//! code and its man page differ, this follows the code, since that is what programs run on.

#[macro_use]
mod c;
mod cpp;
mod extras;
mod introspection;
mod pools;
mod statistics;

/// For the handles of pools, and the little that Rust's own library allocates. Those would otherwise
/// come back through `malloc`.
#[global_allocator]
static GLOBAL: weir_alloc::Weir = weir_alloc::Weir;
