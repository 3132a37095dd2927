//! The weir allocator.
