# Every everyday pattern under the four built-in allocators, within a minute
name: quick
trials: 5
allocators: [system, jemalloc, mimalloc, weir]
workloads:
  - {name: churn, pattern: churn, threads: [1, 2], ops: 1200k, live: 10k, sizes: 16..512}
  # About 100 MiB: far beyond any L2 cache.
  - {name: churn-big-heap, pattern: churn, ops: 500k, live: 400k, sizes: 16..512}
  - {name: churn-log-mix, pattern: churn, ops: 600k, live: 2k, sizes: {log: 16..64 KiB}}
  - {name: churn-large, pattern: churn, ops: 12k, live: 100, sizes: {log: 64 KiB..2 MiB}}
  - {name: batch, pattern: batch, ops: 900k, live: 20k, sizes: 16..256, order: random}
  - {name: pipeline, pattern: pipeline, threads: 2, ops: 600k, live: 20k, sizes: 16..512}
  - {name: server, pattern: server, threads: 2, ops: 600k, live: 5k, sizes: 16..1000}
  - {name: trees, pattern: trees, threads: 2, ops: 900k, live: 100k, sizes: 24..96}
  - {name: grow, pattern: grow, ops: 180k, live: 200, sizes: {log: 64..256 KiB}}
  - {name: phases, pattern: phases, ops: 600k, live: 50k, sizes: {log: 16..2 KiB}}
  - {name: false-sharing, pattern: false-sharing, threads: 2, ops: 600k, live: 8, sizes: 8..32}
  - {name: requests, pattern: requests, ops: 2500k, live: 500, sizes: {log: 16..1 KiB}}
  - {name: sqlite, trace: "shipped:sqlite", repeat: 6}
