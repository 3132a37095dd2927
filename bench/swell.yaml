# Two workers whose heaps swell and shrink, as threads and as processes, at four ranges of sizes.
# They share no block, so what the threads lose is the allocator's sharing. bench/run builds them.
name: swell
# glibc is left out. It returns large blocks to the kernel in each round, and takes many seconds.
allocators:
  - jemalloc
  # jemalloc asks for huge pages only when told to. weir asks for them by default.
  - {name: jemalloc-thp, use: jemalloc, options: {thp: always}}
  - tcmalloc
  - {name: mimalloc, library: ../target/bench/libmimalloc.so}
  - {name: snmalloc, library: ../target/bench/libsnmalloc.so}
  - {name: rpmalloc, library: ../target/bench/librpmalloc.so}
  - weir
workloads:
  - {name: small-threads, command: [../target/bench/swell, threads, 2, 16, 512, 100000, 80]}
  - {name: small-processes, command: [../target/bench/swell, processes, 2, 16, 512, 100000, 80]}
  - {name: middle-threads, command: [../target/bench/swell, threads, 2, 1024, 16384, 4000, 600]}
  - {name: middle-processes, command: [../target/bench/swell, processes, 2, 1024, 16384, 4000, 600]}
  - {name: large-threads, command: [../target/bench/swell, threads, 2, 65536, 524288, 100, 8000]}
  - {name: large-processes, command: [../target/bench/swell, processes, 2, 65536, 524288, 100, 8000]}
  - {name: huge-threads, command: [../target/bench/swell, threads, 2, 524288, 2000000, 8, 80000]}
  - {name: huge-processes, command: [../target/bench/swell, processes, 2, 524288, 2000000, 8, 80000]}
