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
  - {name: rpmalloc, library: ../target/bench/librpmalloc.so}
  - weir
workloads:
  - {name: c-small, command: [../target/bench/threads, 6000000, 10]}
  - {name: c-large, command: [../target/bench/threads, 300000, 22]}
  - {name: c-replace, command: [../target/bench/replace, 4000, 25000000]}
  # Many buffers that reach 2 MiB by pages, and a few that reach 64 KiB by short lines.
  - {name: c-append-pages, command: [../target/bench/append, 50, 4096, 512, 2]}
  - {name: c-append-lines, command: [../target/bench/append, 16, 32, 2048, 300]}
