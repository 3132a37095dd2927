# What giving memory back costs a program that frees 200 MiB and takes it again, ten times a second.
# The program sleeps between rounds, so read the metrics, which are processor time. bench/run builds it.
name: reuse
trials: 3
allocators:
  - {name: weir-keeps-all, use: weir, env: {REUSE_KEEP_ALL: 1}}
  - weir
workloads:
  - {name: one-block, command: [../target/bench/reuse, 1, 204800], metrics: &processor-time {
      first_cpu_ms: {match: 'first_cpu_ms ([\d.]+)', better: lower},
      later_cpu_ms: {match: 'later_cpu_ms ([\d.]+)', better: lower}}}
  - {name: one-block-each-of-two-threads, command: [../target/bench/reuse, 2, 102400], metrics: *processor-time}
  - {name: small-blocks, command: [../target/bench/reuse, 1, 1], metrics: *processor-time}
  - {name: small-blocks-two-threads, command: [../target/bench/reuse, 2, 1], metrics: *processor-time}
