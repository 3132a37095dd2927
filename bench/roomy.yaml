# Buffers sized for the worst case, which show what huge pages cost in memory. bench/run builds them.
name: roomy
allocators:
  - system
  - jemalloc
  # jemalloc and glibc ask for huge pages only when told to. weir asks for them by default.
  - {name: jemalloc-thp, use: jemalloc, options: {thp: always}}
  - {name: system-thp, use: system, options: {hugetlb: 1}}
  - tcmalloc
  - {name: mimalloc, library: ../target/bench/libmimalloc.so}
  - {name: snmalloc, library: ../target/bench/libsnmalloc.so}
  - {name: rpmalloc, library: ../target/bench/librpmalloc.so}
  - weir
workloads:
  - {name: 4k-of-32k, command: [../target/bench/roomy, 5000, 32, 4]}
  - {name: 8k-of-256k, command: [../target/bench/roomy, 1000, 256, 8]}
  - {name: 16k-of-1m, command: [../target/bench/roomy, 200, 1024, 16]}
  - {name: 64k-of-8m, command: [../target/bench/roomy, 50, 8192, 64]}
  - {name: 64k-of-64m, command: [../target/bench/roomy, 50, 65536, 64]}
  - {name: all-of-1m, command: [../target/bench/roomy, 200, 1024, 1024]}
  - {name: all-of-64m, command: [../target/bench/roomy, 4, 65536, 65536]}
