allocators:
  - jemalloc
  - weir[huge_pages=never,cache_size=20KiB]
  - "jemalloc[thp=always]"
  - {name: linked, program: ./app}
workloads:
  - name: build
    command: [make, -j2]
    prepare: [make, clean]
    cleanup: [sync]
    warmup: 1
    exit_codes: [0, 1]
    env: {CFLAGS: -O1}
  - name: cache
    service: ["{program}", --port, "{port}", "{dir}/a.conf"]
    files: {a.conf: "port {port}\n"}
    ready: {output: "Ready.*"}
    setup: [true]
    load: [bench, -p, "{port}"]
    rounds: [2, 5]
    idle: 10s
    stop: INT
    user: nobody
    path: [/usr/lib/*/bin]
    packages: {bench: tools}
    metrics:
      rate: {match: '"SET","([\d.]+)', better: higher}
      p99: 'p99 (\S+)'
tune: {start: jemalloc, minimize: rate}
