//! An option either takes effect or is refused, by the allocator that really runs.

use crate::*;

const PATTERN: &str = "{name: w, pattern: churn, ops: 100, live: 10}";
const COMMAND: &str = "{name: w, command: ['true']}";
/// It is refused before it starts, so it need not serve.
const SERVICE: &str = "{name: w, service: [sleep, '9'], load: ['true']}";

fn run(allocators: &str, workload: &str) -> Ran {
    let suite = format!("trials: 1\nallocators: [{allocators}]\nworkloads: [{workload}]");
    Folder::new().write("s.yaml", suite).weir("run s.yaml --format json")
}

/// `allocator` is the start of an entry, such as `use: jemalloc`. Each of `refusals` is the rest of
/// one, with the cause for which it must be refused.
#[track_caller]
fn assert_refused(allocator: &str, workload: &str, refusals: &[(&str, &str)]) {
    for (settings, cause) in refusals {
        let ran = run(&format!("{{{allocator}, {settings}}}"), workload);
        assert!(ran.status == Some(2) && ran.errors.contains(cause), "{settings}: {ran:?}");
    }
}

/// The same, for entries that must all run.
#[track_caller]
fn assert_taken(allocator: &str, workload: &str, all_settings: &[&str]) {
    let entry = |(index, settings)| format!("{{name: a{index}, {allocator}, {settings}}}");
    let entries: Vec<_> = all_settings.iter().enumerate().map(entry).collect();
    let result = run(&entries.join(", "), workload).exits(0).json();
    let statuses = texts(result["cases"].as_array().unwrap(), "status");
    assert!(statuses.len() >= entries.len() && statuses.iter().all(|it| *it == "ok"), "{result}");
}

/// What every jemalloc from 5.3 refuses.
const JEMALLOC_REFUSALS: &[(&str, &str)] = &[
    ("options: {narenas: 100000}", "jemalloc has 4094"),
    ("options: {narenas: 4294967297}", "jemalloc has 1"),
    ("options: {tcache_nslots_small_max: banana}", "tcache_nslots_small_max:banana did not"),
    ("options: {experimental_nothing: 1}", "no such option"),
    ("options: {junk: banana}", "does not take that value"),
    ("options: {tcache_max: 0x40000000}", "0x40000000 did not take effect: jemalloc has"),
    ("options: {lg_tcache_max: 40}", "lg_tcache_max:40 did not take effect: jemalloc has"),
    ("options: {oversize_threshold: 100}", "jemalloc has 0"),
    ("options: {hpa_slab_max_alloc: 65536}", "it needs hpa:true"),
    ("env: {MALLOC_CONF: 'narenaz:1'}", "narenaz"),
    ("env: {_RJEM_MALLOC_CONF: 'narenas:100000'}", "jemalloc has 4094"),
    ("env: {MALLOC_CONF: 'narenas=1'}", "not name:value"),
];

const JEMALLOC_SETTINGS: &[&str] = &[
    "options: {junk: true, zero: true, narenas: default, abort_conf: true, confirm_conf: false}",
    "options: {junk: alloc, dss: disabled, zero_realloc: free, percpu_arena: percpu}",
    "options: {tcache_max: 16 KiB, narenas: 010, muzzy_decay_ms: -1, background_thread: true}",
    "options: {lg_tcache_max: 12, narenas_ratio: 1.5, bin_shards: '1-160:4|192-192:2'}",
    "options: {hpa: false, hpa_dirty_mult: 1, stats_print_opts: gJg, oversize_threshold: 0}",
    "options: {narenas: 2}, env: {MALLOC_CONF: 'narenas:3,tcache:false,'}",
];

#[test]
fn the_built_in_jemalloc_refuses_what_it_would_change_or_skip() {
    assert_refused("use: jemalloc", PATTERN, JEMALLOC_REFUSALS);
    // 5.4 has retired this option, and skips it in silence.
    let retired = ("options: {tcache_nslots_small_max: 64}", "no such option");
    assert_refused("use: jemalloc", PATTERN, &[retired]);
    assert_taken("use: jemalloc", PATTERN, JEMALLOC_SETTINGS);
}

#[test]
#[ignore = "needs libjemalloc2"]
fn a_preloaded_jemalloc_answers_for_itself() {
    assert_refused("library: jemalloc", PATTERN, JEMALLOC_REFUSALS);
    assert_taken("library: jemalloc", PATTERN, JEMALLOC_SETTINGS);
    assert_taken("use: jemalloc", COMMAND, &["options: {tcache_nslots_small_max: 64}"]);
    let clamped = ("options: {tcache_nslots_small_max: 99999}", "jemalloc has 2048");
    assert_refused("use: jemalloc", COMMAND, &[clamped]);
    assert_refused("use: jemalloc", SERVICE, &[clamped]);
}

/// Only a jemalloc that has read the option says that it has lowered it.
#[test]
fn malloc_conf_reaches_the_built_in_jemalloc() {
    let too_many = ("env: {MALLOC_CONF: 'narenas:100000'}", "jemalloc has 4094");
    assert_refused("use: jemalloc", PATTERN, &[too_many]);
    assert_taken("use: jemalloc", PATTERN, &["env: {MALLOC_CONF: 'narenas:3'}"]);
}

#[test]
fn the_built_in_mimalloc_refuses_what_it_would_change_or_skip() {
    let refusals = [
        ("options: {arena_reserve: banana}", "mimalloc has 1048576 KiB"),
        ("options: {arena_reserve: 1 MiB}", "keeps it from 32768 to 16777216 KiB"),
        ("options: {purge_delay: soon}", "mimalloc has 1000"),
        ("options: {page_full_retain: 100}", "keeps it from -1 to 32"),
        ("options: {eager_commit: 0}", "no option `eager_commit`"),
        ("options: {decommit_extend_delay: 5}", "has retired it"),
        ("options: {guarded_sample_rate: 10}", "not a guarded build"),
        ("options: {retry_on_oom: 10}", "does not use it on Linux"),
        ("options: {verbose: banana}", "verbose:banana did not"),
        // A variable is passed on as it was typed, and this one happens to be the default.
        ("env: {MIMALLOC_ARENA_RESERVE: 1 GiB}", "arena_reserve:1 GiB did not"),
        ("env: {mimalloc_purge_dely: 1}", "no option `purge_dely`"),
    ];
    assert_refused("use: mimalloc", PATTERN, &refusals);
    let settings = [
        "options: {arena_reserve: [64 MiB, 64MiB, 64m, 67108864, 0.5 GB, 0]}",
        "options: {reset_delay: 5, purge_decommits: no, page_full_retain: -1, verbose: 0}",
        "options: {purge_delay: 7}, env: {mimalloc_purge_delay: 9, MIMALLOC_VERBOSE: 2}",
    ];
    assert_taken("use: mimalloc", PATTERN, &settings);
}

#[test]
#[ignore = "needs libmimalloc2.0, of version 2.0"]
fn a_preloaded_mimalloc_answers_for_itself() {
    let only_built_in = [("options: {page_full_retain: 4}", "has no option `page_full_retain`")];
    assert_refused("library: mimalloc", PATTERN, &only_built_in);
    assert_refused("use: mimalloc", COMMAND, &only_built_in);
    assert_refused("use: mimalloc", SERVICE, &only_built_in);
    let no_size = ("options: {reserve_os_memory: banana}", "mimalloc has 0 KiB");
    assert_refused("use: mimalloc", COMMAND, &[no_size]);
    let only_preloaded = ["options: {decommit_delay: 7, page_reset: 1, reserve_os_memory: 64 MiB}"];
    assert_taken("library: mimalloc", PATTERN, &only_preloaded);
    assert_taken("use: mimalloc", COMMAND, &only_preloaded);
}

#[test]
fn glibc_refuses_what_its_malloc_ignores() {
    let refusals = [
        ("options: {tcache_count: 100000}", "does not cache that many"),
        ("options: {tcache_count: 65536}", "does not cache that many"),
        ("options: {tcache_max: 1 GiB}", "does not cache blocks that large"),
        ("options: {mxfast: 1024}", "mxfast"),
        ("options: {perturb: 256}", "glibc has 0 (min: 0, max: 255)"),
        ("options: {top_pad: banana}", "top_pad:banana did not"),
        ("options: {hugetlb: 4096}", "no hugetlb pages of 4096 bytes"),
        ("env: {MALLOC_CHECK_: 3}", "only libc_malloc_debug.so"),
        ("env: {MALLOC_TOP_PAD: 4096}", "glibc reads MALLOC_TOP_PAD_"),
        ("env: {GLIBC_TUNABLES: glibc.malloc.tcache_count=100000}", "does not cache that many"),
    ];
    assert_refused("use: system", PATTERN, &refusals);
    assert_refused("use: system", COMMAND, &refusals[..1]);
    assert_refused("use: system", SERVICE, &refusals[..1]);
    let settings = [
        "options: {tcache_count: [0, 1, 65535], tcache_max: [0, 1032]}",
        "options: {tcache_count: 9, mmap_threshold: 0, top_pad: 0, perturb: 0x55}",
        "options: {trim_threshold: -1, top_pad: 1 MiB, hugetlb: false, glibc.pthread.rseq: 0}",
        "env: {MALLOC_ARENA_MAX: 2, MALLOC_MMAP_THRESHOLD_: 65536}",
    ];
    assert_taken("use: system", PATTERN, &settings);
}

/// glibc caches blocks above 1032 bytes from 2.42 on.
#[test]
fn the_limit_of_glibcs_cache_is_that_of_its_version() {
    let result = run("system", PATTERN).exits(0).json();
    let minor = result["machine"]["glibc"].as_str().unwrap().split('.').nth(1).unwrap();
    let has_large_bins = minor.parse::<u32>().unwrap() >= 42;
    run("'system[tcache_max=4096]'", PATTERN).exits(if has_large_bins { 0 } else { 2 });
}

#[test]
fn weir_refuses_a_parameter_that_it_would_not_use() {
    let refusals = [
        ("pool: mvff, cache_size: 1M", "no effect on mvff"),
        ("buffered: false, buffer_size: [1k, 1M]", "no effect with `buffered: false`"),
        ("env: {WEIR_CONF: 'buffered:false,cache_size:1M'}", "no effect with `buffered: false`"),
        ("env: {WEIR_CONF: 'cache_sise:1M'}", "`cache_sise` is no parameter"),
    ];
    assert_refused("use: weir", PATTERN, &refusals);
    assert_refused("use: weir", COMMAND, &refusals[2..]);
    let only_built_in = [
        ("pool: mvff, purge_thread: always", "a pool of its own"),
        ("pool: mvff, soft_limit: 1G", "a pool of its own"),
    ];
    assert_refused("use: weir", PATTERN, &only_built_in);
    assert_taken("use: weir", COMMAND, &only_built_in.map(|(settings, _)| settings));
    let only_preloaded = [
        ("env: {WEIR_CONF: 'pool.class:mbr'}", "msc is used"),
        ("pool: {class: mvff, alignment: 8}", "aligns every block to 16"),
    ];
    assert_refused("use: weir", COMMAND, &only_preloaded);
    run("'weir[pool=mvt,cache_size=1M]'", PATTERN).refuses("no effect on mvt");
    assert_taken("use: weir", PATTERN, &["buffered: [true, false], cache_size: 1M"]);
}

#[test]
fn another_allocators_variable_is_refused_for_a_pattern_alone() {
    let variable = "env: {MALLOC_CONF: 'narenas:1'}";
    assert_refused("use: weir", PATTERN, &[(variable, "sets another allocator")]);
    assert_taken("use: weir", COMMAND, &[variable]);
    assert_taken("use: weir", PATTERN, &["env: {GLIBC_TUNABLES: glibc.pthread.rseq=0}"]);
    run("'mimalloc[purge_delay=]'", PATTERN).refuses("has no value");
}

#[test]
fn a_library_with_a_borrowed_name_takes_no_options() {
    let folder = Folder::new();
    folder.compile("planted.c", "libjemalloc.so", SHARED);
    folder.weir("exec --allocators ./libjemalloc.so[narenas=1] -- true").refuses("its name says");
}

/// Tunes `start` over its default space, and gives the candidates.
fn candidates(start: &str, workload: &str) -> Vec<Value> {
    let folder = Folder::new();
    folder.write("s.yaml", format!("allocators: [{start}]\nworkloads: [{workload}]"));
    let flags = "--budget 6 --trials 1 --out t.yaml --counters off";
    folder.weir(&format!("tune s.yaml --start {start} {flags}")).exits(0);
    let candidates = folder.json("t.yaml.state")["workloads"][0]["candidates"].clone();
    let candidates = candidates.as_array().unwrap().clone();
    assert_eq!(candidates.len(), 6);
    assert!(candidates.iter().all(|it| it["error"].is_null()), "{candidates:?}");
    candidates
}

#[test]
fn tuning_tries_only_options_that_the_allocator_has() {
    let points = Value::from(candidates("jemalloc", PATTERN)).to_string();
    assert!(points.contains("options.narenas") && !points.contains("nslots"), "{points}");

    let space = "tune: {start: system, space: {options.tcache_count: 1..100000}}";
    let suite = format!("allocators: [system]\nworkloads: [{PATTERN}]\n{space}");
    Folder::new().write("s.yaml", suite).weir("tune s.yaml").refuses("tcache_count:100000");
}

#[test]
#[ignore = "needs libmimalloc2.0, of version 2.0"]
fn tuning_a_command_tries_the_options_of_the_library() {
    let points = Value::from(candidates("mimalloc", COMMAND)).to_string();
    assert!(points.contains("decommit_delay") && !points.contains("purge_delay"), "{points}");
}
