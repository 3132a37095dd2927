# A heap of about 130 MiB, on which the first touch of memory can decide the whole time
name: large-heap
allocators: [jemalloc, weir]
workloads:
  - {name: churn, pattern: churn, live: 500k, sizes: 16..512}
