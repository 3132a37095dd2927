//! `libweir.so`: the weir allocator behind the interfaces of C and C++.
//!
//! Each function has the contract of its namesake in glibc or in the C++ library. Where glibc's code
//! and its man page differ, this follows the code, since that is what programs run on.

#[macro_use]
mod c;
mod cpp;
mod extras;
mod introspection;

/// For the little that Rust's own library allocates, which would otherwise come back through `malloc`.
#[global_allocator]
static GLOBAL: weir_alloc::Weir = weir_alloc::Weir;
