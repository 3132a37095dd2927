trials: 3
allocators:
  - system
  - name: первый
    use: weir
    pool: {class: mvff, extend_by: 65536}
    buffered: true
  - {name: lean, use: jemalloc, options: {narenas: 1}, env: {Rate: 0.10, ON: yes}}
workloads:
  - {name: a, pattern: false-sharing, threads: [1, 2], ops: 1000000, sizes: 16..512}
  - {name: b, pattern: batch, ops: 1000000, order: fifo, sizes: {weights: {16: 5, 4096: 1}}}
tune: {space: {env.K: 1..9}}
