# Traces of real programs: sqlite3, python3 and a C compiler
name: real
allocators: [system, jemalloc, mimalloc, weir]
workloads:
  - {name: sqlite, trace: "shipped:sqlite", repeat: 20}
  - {name: python, trace: "shipped:python", repeat: 20}
  - {name: compiler, trace: "shipped:compiler", repeat: 40}
