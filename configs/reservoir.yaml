# How large the reservoir must be for a low-memory handler, and what it costs otherwise
name: reservoir
trials: 3
allocators:
  - system
  - jemalloc
  - {name: weir, use: weir, reservoir: [0, 128 KiB, 256 KiB, 512 KiB, 1 MiB]}
workloads:
  - {name: last-gasp, pattern: low-memory, limit: 64 MiB, handler: 256 KiB, sizes: 64..4096}
  - name: one-block
    pattern: low-memory
    limit: 64 MiB
    handler: 256 KiB
    handler_blocks: one
    episodes: 100
    sizes: 64..4096
  - {name: everyday, pattern: churn, ops: 2M, live: 10k, sizes: 16..512}
