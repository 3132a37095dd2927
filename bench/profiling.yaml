# What heap profiles and guard pages cost, on the real programs of preloaded.yaml. 2^19 bytes are 512 KiB.
name: profiling
allocators:
  - weir
  - {name: weir-sampled, use: weir, sample_every: 512KiB}
  - {name: weir-guarded, use: weir, guard_every: 16MiB}
  - jemalloc
  - {name: jemalloc-sampled, use: jemalloc, env: {MALLOC_CONF: "prof:true,lg_prof_sample:19"}}
workloads:
  - {name: python, command: [env, PYTHONMALLOC=malloc, /usr/bin/python3, programs/work.py, 30000]}
  - {name: perl, command: [perl, programs/work.pl]}
  - {name: lua, command: [lua5.4, programs/work.lua]}
  - {name: jq, command: [jq, -n, -f, programs/work.jq]}
  - {name: sqlite, command: [sqlite3, -cmd, .parameter set @rows 120000, ":memory:"], stdin: programs/work.sql}
  - {name: compiler, command: [g++, -O1, -S, -o, "-", programs/unit.cpp]}
