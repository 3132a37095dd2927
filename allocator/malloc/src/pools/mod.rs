//! Arenas, pools and allocation points for C. `include/weir.h` declares and describes each function,
//! and its descriptions are the safety conditions of the functions here.
//!
//! A *handle* is what a C pointer such as `weir_pool *` points to. Rust's pools are generic over
//! their class, so a handle holds an enum. Trait objects would do too, but the loader would have to
//! relocate their tables in every program that preloads this library.
//!
//! Bad input is a [`Failure`](failure::Failure). A panic would be a bug, and cannot reach C: it
//! aborts the program at the `extern "C"` function.
//!
//! Each file uses only those above it.
//!
//! | File | Job |
//! |---|---|
//! | `failure` | `errno` and the message of a call that failed |
//! | `handle` | Allocating handles, and counting what depends on one |
//! | `config` | Reading a configuration |
//! | `format` | The format of a collected pool's objects, as C functions |
//! | `arena`, `pool`, `point` | The handle of that name, with its functions |
//! | `collected` | The functions that only a collected pool has |

mod arena;
mod collected;
mod config;
mod failure;
mod format;
mod handle;
mod point;
mod pool;
