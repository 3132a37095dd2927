//! The library that `weir record` preloads.
