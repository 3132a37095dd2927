//! Workloads for any heap.
