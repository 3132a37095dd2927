# Which pool class suits which workload
name: pools
allocators:
  - system
  - jemalloc
  - {name: msc, use: weir}
  - {name: msc-point, use: weir, pool: {class: msc, private: true}}
  - {name: mfs, use: weir, pool: mfs}
  - {name: mvff, use: weir, pool: mvff}
  - {name: mvt, use: weir, pool: mvt}
  - {name: mbr, use: weir, pool: mbr}
workloads:
  - {name: one-size, pattern: batch, ops: 2M, live: 10k, sizes: 64, order: [lifo, random]}
  - {name: requests, pattern: requests, ops: 3M, live: 500, sizes: 16..512}
  - {name: churn, pattern: churn, ops: 1M, live: [1k, 10k, 100k], sizes: 16..512}
  - {name: pipeline, pattern: pipeline, threads: 2, ops: 1M, live: 20k, sizes: 16..512}
  - {name: phases, pattern: phases, ops: 600k, live: 50k, sizes: {log: 16..2 KiB}}
