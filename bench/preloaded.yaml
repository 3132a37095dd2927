# Unchanged programs with each library preloaded. bench/run builds what is not installed.
name: preloaded
allocators:
  - system
  - jemalloc
  - tcmalloc
  - {name: mimalloc, library: ../target/bench/libmimalloc.so}
  - {name: snmalloc, library: ../target/bench/libsnmalloc.so}
  - weir
workloads:
  - {name: python, command: [env, PYTHONMALLOC=malloc, /usr/bin/python3, programs/work.py, 30000]}
  - {name: perl, command: [perl, programs/work.pl]}
  - {name: lua, command: [lua5.4, programs/work.lua]}
  - {name: jq, command: [jq, -n, -f, programs/work.jq]}
  - {name: sqlite, command: [sqlite3, -cmd, .parameter set @rows 120000, ":memory:"], stdin: programs/work.sql}
  - {name: compiler, command: [g++, -O1, -S, -o, "-", programs/unit.cpp]}
  - {name: c-small, command: [../target/bench/threads, 6000000, 10]}
  - {name: c-large, command: [../target/bench/threads, 300000, 22]}
