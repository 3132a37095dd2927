# The programs on which bench/tune tries `weir tune`. They were chosen for variety, before any setting
# was tried on them. The last four had no part in the design of the parameters or of the tuner.
name: tune
allocators: [weir]
workloads:
  - {name: python, command: [env, PYTHONMALLOC=malloc, /usr/bin/python3, programs/work.py, 30000]}
  - {name: perl, command: [perl, programs/work.pl]}
  - {name: lua, command: [lua5.4, programs/work.lua]}
  - {name: jq, command: [jq, -n, -f, programs/work.jq]}
  - {name: sqlite, command: [sqlite3, -cmd, .parameter set @rows 120000, ":memory:"], stdin: programs/work.sql}
  - {name: compiler, command: [g++, -O1, -S, -o, "-", programs/unit.cpp]}
  - name: redis
    service: [redis-server, --bind, 127.0.0.1, --port, "{port}", --dir, "{dir}", --save, ""]
    packages: {redis-server: redis-server, redis-benchmark: redis-tools}
    load: [redis-benchmark, -h, 127.0.0.1, -p, "{port}", -t, set, -n, 30000, -r, 200000, -d, 200, -P, 32, -c, 8, --csv]
    rounds: 5
    idle: 10ms
  - {name: compiler-trace, trace: "shipped:compiler", repeat: 40}

  - {name: gawk, command: [gawk, -f, programs/work.awk]}
  - {name: ruby, command: [ruby, programs/work.rb]}
  - {name: xmllint, command: [xmllint, --format, ../target/bench/orders.xml]}
  # The history of this project up to its first release.
  - {name: git, command: [git, log, --patch, --stat, --find-copies-harder, 316d5d0]}
