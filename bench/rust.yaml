# Ordinary Rust programs, each built once for each #[global_allocator]. bench/run builds them.
name: rust
allocators:
  - {name: system, use: system, env: {BUILD: ../target/lto/on-system}}
  - {name: jemalloc, use: system, env: {BUILD: ../target/lto/on-jemalloc}}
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
