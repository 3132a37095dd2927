# Our own stress tests in C, which do little but allocate and free. They magnify the differences
# between allocators, so they are summed up apart from real programs. bench/run builds them.
name: stress
allocators:
  - system
  - jemalloc
  # jemalloc and glibc ask for huge pages only when told to. weir asks for them by default.
  - {name: jemalloc-thp, use: jemalloc, options: {thp: always}}
  - {name: system-thp, use: system, options: {hugetlb: 1}}
  - tcmalloc
  - {name: mimalloc, library: ../target/bench/libmimalloc.so}
  - {name: snmalloc, library: ../target/bench/libsnmalloc.so}
  - weir
workloads:
  - {name: c-small, command: [../target/bench/threads, 6000000, 10]}
  - {name: c-large, command: [../target/bench/threads, 300000, 22]}
