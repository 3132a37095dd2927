---
x-common: &common {OPS: 1e6}
Trials: '3'
ALLOCATORS:
  - System
  - Name: первый
    use: WEIR
    Pool: {Extend-By: 64 KB, class: MVFF}
    buffered: yes
  - {name: lean, use: jemalloc, options: {narenas: '1'}, env.Rate: 0.10, env.ON: yes}
workloads:
  - {<<: *common, name: a, pattern: False_Sharing, threads: [1, '2'], sizes: 16-512}
  - {<<: [*common], name: b, pattern: batch, ops: 1_000_000, order: FIFO, sizes: {Weights: {4k: 1, 16 B: 5}}}
---
