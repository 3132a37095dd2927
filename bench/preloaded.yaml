# Real programs, unchanged, with each library preloaded. bench/run builds what is not installed.
name: preloaded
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
  - {name: python, command: [env, PYTHONMALLOC=malloc, /usr/bin/python3, programs/work.py, 30000]}
  - {name: perl, command: [perl, programs/work.pl]}
  - {name: lua, command: [lua5.4, programs/work.lua]}
  - {name: jq, command: [jq, -n, -f, programs/work.jq]}
  - {name: sqlite, command: [sqlite3, -cmd, .parameter set @rows 120000, ":memory:"], stdin: programs/work.sql}
  - {name: compiler, command: [g++, -O1, -S, -o, "-", programs/unit.cpp]}
