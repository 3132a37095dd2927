# The programs of rust.yaml as static musl programs, on musl's own malloc and on weir.
# `ci/musl bench` builds them.
name: musl
allocators:
  - {name: musl, use: system, env: {BUILD: ../target/musl/x86_64-unknown-linux-musl/lto/on-system}}
  - {name: weir, use: system, env: {BUILD: ../target/musl/x86_64-unknown-linux-musl/lto/on-weir}}
workloads:
  - {name: trees, command: [sh, -c, 'exec "$BUILD" trees']}
  - {name: maps, command: [sh, -c, 'exec "$BUILD" maps']}
  - {name: json, command: [sh, -c, 'exec "$BUILD" json']}
  - {name: channels, command: [sh, -c, 'exec "$BUILD" channels']}
  - {name: vectors, command: [sh, -c, 'exec "$BUILD" vectors']}
  - {name: threads, command: [sh, -c, 'exec "$BUILD" threads']}
