# Other people's data, which docs/performance.md gives the sources of. Put the files in bench/data/.
name: public
allocators: [system, jemalloc, mimalloc, weir]
workloads:
  - {name: android, trace: data/systemui.zip}
  - {name: profile-0, pattern: churn, ops: 1M, live: 100k, sizes: {profile: data/TCMALLOC_0.csv}}
  - {name: profile-1, pattern: churn, ops: 1M, live: 100k, sizes: {profile: data/TCMALLOC_1.csv}}
  - {name: profile-2, pattern: churn, ops: 1M, live: 100k, sizes: {profile: data/TCMALLOC_2.csv}}
