name: p
seed: 7
timeout: 1.5m
baseline: weir
events: [cycles]
allocators: [{name: lib, library: ./a.so, env: {A: [1, 2]}}, weir]
workloads:
  - {name: c, command: [ls, -l], stdin: in.txt, allocators: [system, lib, weir]}
  - {name: t, trace: a.trace, repeat: 2}
  - {name: p, pattern: churn, live: [1k, 2k], sizes: {profile: a.csv}}
