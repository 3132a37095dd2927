# The programs of rust.yaml as static musl programs, on musl's own malloc and on weir.
# `ci/musl bench` builds them.
name: musl
allocators:
  - {name: musl, program: ../target/musl/x86_64-unknown-linux-musl/lto/on-system}
  - {name: weir, program: ../target/musl/x86_64-unknown-linux-musl/lto/on-weir}
workloads:
  - {name: trees, command: ["{program}", trees]}
  - {name: maps, command: ["{program}", maps]}
  - {name: json, command: ["{program}", json]}
  - {name: channels, command: ["{program}", channels]}
  - {name: vectors, command: ["{program}", vectors]}
  - {name: threads, command: ["{program}", threads]}
