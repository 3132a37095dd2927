# Our own small Rust benchmarks, which spend much of their time allocating. bench/run builds them
# once for each #[global_allocator].
name: rust
allocators:
  - {name: system, program: ../target/lto/on-system}
  - {name: jemalloc, program: ../target/lto/on-jemalloc}
  # jemalloc and glibc ask for huge pages only when told to. weir asks for them by default.
  # The jemalloc crate adds a prefix to its variable, and `abort_conf` makes a bad option fatal.
  - name: jemalloc-thp
    program: ../target/lto/on-jemalloc
    env: {_RJEM_MALLOC_CONF: "thp:always,abort_conf:true"}
  - {name: system-thp, program: ../target/lto/on-system, env: {GLIBC_TUNABLES: glibc.malloc.hugetlb=1}}
  - {name: mimalloc, program: ../target/lto/on-mimalloc}
  - {name: snmalloc, program: ../target/lto/on-snmalloc}
  - {name: weir, program: ../target/lto/on-weir}
workloads:
  - {name: trees, command: ["{program}", trees]}
  - {name: maps, command: ["{program}", maps]}
  - {name: json, command: ["{program}", json]}
  - {name: channels, command: ["{program}", channels]}
  - {name: vectors, command: ["{program}", vectors]}
  - {name: threads, command: ["{program}", threads]}
