//! `libweir.so`: the weir allocator behind the interfaces of C and C++.
//!
//! Each function has the contract of its namesake in glibc or in the C++ library.

mod c;
mod cpp;
mod extras;

/// For the little that Rust's own library allocates, which would otherwise come back through `malloc`.
#[global_allocator]
static GLOBAL: weir_alloc::Weir = weir_alloc::Weir;
