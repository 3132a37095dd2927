# Threads against processes, on heaps that swell and shrink, up to all the cores
name: scaling
trials: 8
allocators: [jemalloc, mimalloc, weir]
x-swell: &swell {pattern: swell, threads: up-to-cores, processes: up-to-cores}
workloads:
  - {<<: *swell, name: small, sizes: 16..512, live: 100k, ops: 1500k}
  - {<<: *swell, name: middle, sizes: 1 KiB..16 KiB, live: 4k, ops: 400k}
  - {<<: *swell, name: large, sizes: 64 KiB..512 KiB, live: 100, ops: 150k}
  - {<<: *swell, name: huge, sizes: 512 KiB..2 MiB, live: 8, ops: 150k}
  # On most machines these are more threads than cores, so a thread may be paused inside a lock.
  - {name: crowd, pattern: swell, threads: [1, 64], processes: 1, sizes: 16..512, live: 5k, ops: 600k}
