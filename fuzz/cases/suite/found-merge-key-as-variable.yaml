allocators: [{use: jemalloc, env.<<: x}]
workloads: [{name: a, pattern: churn}]
