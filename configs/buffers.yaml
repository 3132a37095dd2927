# What a buffer buys: each class with and without one, and by its size
name: buffers
allocators:
  - system
  - jemalloc
  - {name: msc, use: weir, buffered: [true, false]}
  - {name: mfs, use: weir, pool: mfs, buffered: [true, false]}
  - {name: mvff, use: weir, pool: mvff, buffered: [true, false]}
  - {name: mvff, use: weir, pool: mvff, buffer_size: [1 KiB, 1 MiB]}
workloads:
  - {name: one-size, pattern: batch, threads: [1, 2], ops: 1M, live: 10k, sizes: 64}
  - {name: requests, pattern: requests, ops: 1M, live: 500, sizes: 16..256}
