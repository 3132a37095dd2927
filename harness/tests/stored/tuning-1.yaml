allocators: [weir]
workloads: [{name: w, pattern: batch, ops: 200k, live: 1k, sizes: 64}]
