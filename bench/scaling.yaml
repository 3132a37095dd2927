# Independent threads: one, two, and far more than there are cores
name: scaling
allocators: [jemalloc, mimalloc, weir]
workloads:
  - {name: few, pattern: batch, threads: [1, 2], ops: 4M, live: 5k, sizes: 16..512}
  - {name: many, pattern: batch, threads: 64, ops: 150k, live: 5k, sizes: 16..512}
