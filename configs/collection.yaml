# What collection costs beside freeing by hand, on the same object graph
name: collection
allocators:
  - system
  - jemalloc
  - weir
  - {name: ams, use: weir, pool: ams}
workloads:
  - {name: graph, pattern: graph, threads: [1, 2], ops: 3M, live: 100k, sizes: 24..96}
  - {name: graph-tenfold, pattern: graph, ops: 6M, live: 1M, sizes: 24..96}
