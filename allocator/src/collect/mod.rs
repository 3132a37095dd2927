//! Garbage collection: what a collected pool needs of its client, which is usually a language runtime.
//!
//! The client describes its objects with a [`Format`], names its [`Root`]s, and registers each
//! [`Thread`] that touches objects. The pool class is [`Ams`](crate::classes::Ams).
//! `docs/collection.md` states all that the client must guarantee, and `examples/tiny_lisp.rs` is a
//! whole client. A pool class of your own can have the same buffers, through [`Segmented`].
//!
//! ```
//! use std::alloc::Layout;
//! use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
//! use weir_alloc::collect::{Format, Rank, RankBuffer, Stack};
//! use weir_alloc::{Arena, Pool, classes::Ams, params::Config};
//!
//! /// A node of a linked list.
//! #[repr(C)]
//! struct Node {
//!     size: usize,
//!     next: *mut u8,
//! }
//!
//! // SAFETY: each object starts with a node, which has its size and its only reference.
//! unsafe impl Format for Node {
//!     unsafe fn skip(object: *mut u8) -> usize {
//!         unsafe { (*object.cast::<Node>()).size }
//!     }
//!
//!     unsafe fn scan(object: *mut u8, mut fix: impl FnMut(*mut *mut u8)) {
//!         fix(unsafe { &raw mut (*object.cast::<Node>()).next });
//!     }
//!
//!     unsafe fn pad(start: *mut u8, size: usize) {
//!         unsafe { start.cast::<Node>().write(Node { size, next: std::ptr::null_mut() }) };
//!     }
//! }
//!
//! let arena = Arena::new(&Config::new());
//! let pool = Pool::<Ams<Node>>::new(&arena, &Config::new())?;
//! let _thread = pool.register_thread(Stack::Ignored)?;
//! let head = AtomicUsize::new(0);
//! let table = std::ptr::slice_from_raw_parts(head.as_ptr(), 1);
//! // SAFETY: `head` outlives the root, and holds null or a node.
//! let _root = unsafe { pool.add_root(table, Rank::Exact) }?;
//! // SAFETY: the only thread is registered, and commits only nodes.
//! let mut point = unsafe { pool.object_point(RankBuffer(Rank::Exact)) }?;
//!
//! // Each new node takes the place of the last one in the root, which becomes garbage.
//! for _ in 0..100 {
//!     let reservation = point.reserve(Layout::new::<Node>())?;
//!     let node = reservation.start().as_ptr();
//!     // SAFETY: the memory fits a node.
//!     unsafe { Node::pad(node, size_of::<Node>()) };
//!     head.store(node.expose_provenance(), SeqCst);
//!     if reservation.commit().is_none() {
//!         head.store(0, SeqCst);
//!     }
//! }
//! point.detach();
//! pool.collect();
//! assert_eq!(pool.collections().kept_bytes, size_of::<Node>());
//! assert!(pool.collections().pause(0.5).is_some());
//! # Ok::<(), weir_alloc::Error>(())
//! ```

// The private modules are the parts from which `ams` is built.
mod bits;
mod buffer;
mod format;
pub(crate) mod mark;
mod registers;
pub(crate) mod roots;
pub(crate) mod segment;
pub(crate) mod segment_set;
mod segmented;
pub(crate) mod stack;
pub(crate) mod world;

pub use buffer::{RankBuffer, SegmentBuffer, SegmentInfo};
pub use format::{Format, Rank, RankSet};
pub use roots::{Root, Stack, Thread};
pub use segmented::Segmented;
