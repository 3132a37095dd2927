# Our own small Rust benchmarks, which spend much of their time allocating. bench/run builds them
# once for each #[global_allocator].
name: rust
allocators:
  - {name: system, use: system, env: {BUILD: ../target/lto/on-system}}
  - {name: jemalloc, use: system, env: {BUILD: ../target/lto/on-jemalloc}}
  # jemalloc and glibc ask for huge pages only when told to. weir asks for them by default.
  # The jemalloc crate adds a prefix to its variable, and `abort_conf` makes a bad option fatal.
  - name: jemalloc-thp
    use: system
    env: {BUILD: ../target/lto/on-jemalloc, _RJEM_MALLOC_CONF: "thp:always,abort_conf:true"}
  - {name: system-thp, use: system, options: {hugetlb: 1}, env: {BUILD: ../target/lto/on-system}}
  - {name: mimalloc, use: system, env: {BUILD: ../target/lto/on-mimalloc}}
  - {name: snmalloc, use: system, env: {BUILD: ../target/lto/on-snmalloc}}
  - {name: weir, use: system, env: {BUILD: ../target/lto/on-weir}}
workloads:
  - {name: trees, command: [sh, -c, 'exec "$BUILD" trees']}
  - {name: maps, command: [sh, -c, 'exec "$BUILD" maps']}
  - {name: json, command: [sh, -c, 'exec "$BUILD" json']}
  - {name: channels, command: [sh, -c, 'exec "$BUILD" channels']}
  - {name: vectors, command: [sh, -c, 'exec "$BUILD" vectors']}
  - {name: threads, command: [sh, -c, 'exec "$BUILD" threads']}
