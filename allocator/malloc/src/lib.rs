//! The C entry points of the weir allocator.
