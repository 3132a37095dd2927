//! `Weir` as a program's allocator. Each scenario is a process of its own, with its own `WEIR_CONF`.

#[path = "../common/mod.rs"]
mod common;
mod global;
mod limits;
mod residency;
mod threads;

use std::process::{Command, Output};
use std::{env, thread};

use weir_alloc::Weir;

const MIB: usize = 1 << 20;

fn run(scenario: &str, variable: &str, value: &str) -> (String, String) {
    // Under emulation, the emulator has to be named.
    let mut words: Vec<_> = env::var("WEIR_TEST_EMULATED")
        .unwrap_or_default()
        .split_whitespace()
        .map(Into::into)
        .collect();
    words.push(env::current_exe().unwrap());
    let mut command = Command::new(&words[0]);
    let Output { status, stdout, stderr } =
        command.args(&words[1..]).env("SCENARIO", scenario).env(variable, value).output().unwrap();
    let [stdout, stderr] = [stdout, stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert!(status.success(), "{scenario} with {variable}={value}: {status}\n{stderr}");
    println!("{scenario} with {variable}={value} ... ok");
    (stdout, stderr)
}

fn main() {
    match env::var("SCENARIO").as_deref() {
        Ok("everyday") => return threads::everyday(),
        Ok("stress") => return threads::stress(),
        Ok("growth") => return residency::growth(),
        Ok("sparse_tables") => return residency::sparse_tables(),
        Ok("roomy_buffers") => return residency::roomy_buffers(),
        Ok("pinned_threads") => return threads::pinned_threads(),
        Ok("memory_is_given_back") => return residency::memory_is_given_back(),
        Ok("what_is_kept_has_a_cap") => return residency::what_is_kept_has_a_cap(),
        Ok("peak_freed_at_random") => return residency::peak_freed_at_random(),
        Ok("idle_shard_decays") => return residency::idle_shard_decays_under_frees_alone(),
        Ok("growth_after_reclaim") => return limits::growth_after_reclaim(),
        Ok("breakdown") => return residency::breakdown(),
        Ok("low_memory") => return limits::low_memory(),
        Ok("freed_reservoir_block") => return limits::freed_reservoir_block(),
        Ok("shared_arena") => return limits::shared_arena(),
        Ok("forking") => return threads::forking(),
        Ok("config") => return println!("{}", Weir.config()),
        _ if env::args().any(|word| word == "--list" || word == "--ignored") => return,
        _ => {}
    }
    let weir = |scenario, conf| run(scenario, "WEIR_CONF", conf);
    let expected = run("everyday", "ON_SYSTEM", "1");
    for conf in [
        "",
        "buffered:false",
        "cache_size:1k,buffer_size:64,purge_delay:0,huge_pages:always,reservoir:1M",
        "max_cached_block:1k,spare_ratio:0,huge_pages_limit:6M,size_classes:208+1040",
        "pool.class:mfs,pool.unit_size:48",
        "pool.class:mfs,buffered:false",
        "pool.class:mvff",
        "pool.class:mvff,buffered:false",
        "pool.class:mvt",
        "sample_every:16k",
        "sample_every:64k,buffered:false",
        "sample_every:64k,pool.class:mvff",
    ] {
        assert_eq!(weir("everyday", conf), expected);
        weir("stress", conf);
    }
    weir("growth", "");
    weir("breakdown", "purge_delay:1h");
    weir("sparse_tables", "");
    // An emulator does not pass the advice on, and a kernel may be built without huge pages.
    if env::var("WEIR_TEST_EMULATED").is_err()
        && std::fs::exists("/sys/kernel/mm/transparent_hugepage").unwrap()
    {
        weir("roomy_buffers", "");
    }
    if thread::available_parallelism().unwrap().get() > 1 {
        assert_eq!(weir("pinned_threads", "").0, "7\n", "each thread has a pool of its own");
    }
    weir("what_is_kept_has_a_cap", "purge_delay:1h");
    weir("memory_is_given_back", "purge_delay:100ms");
    weir("peak_freed_at_random", "purge_delay:100ms");
    weir("idle_shard_decays", "purge_delay:100ms");
    // An emulator cannot move pages.
    if env::var("WEIR_TEST_EMULATED").is_err() {
        weir("growth_after_reclaim", "commit_limit:64M,pool.retain:32M");
    }
    weir("forking", "");
    weir("forking", "sample_every:16k");
    weir("what_is_kept_has_a_cap", "purge_delay:1h,sample_every:512k");
    weir("memory_is_given_back", "purge_delay:100ms,sample_every:512k");
    weir("low_memory", "commit_limit:64M,reservoir:1M,sample_every:512k");
    let sampled = "commit_limit:8M,reservoir:256k,sample_every:512k";
    assert_eq!(weir("freed_reservoir_block", sampled).0, "refused\n");
    weir("forking", "pool.class:mvff");
    assert_eq!(weir("low_memory", "commit_limit:64M,reservoir:1M").0, "100\n");
    assert_ne!(weir("low_memory", "commit_limit:64M").0, "100\n");
    assert_eq!(weir("freed_reservoir_block", "commit_limit:8M,reservoir:256k").0, "refused\n");
    weir("shared_arena", "commit_limit:16M");

    let (config, complaints) =
        weir("config", "pool.class:mbr,cache_size:1,nonsense:3,reservoir:64k");
    assert_eq!(config, "pool.class:msc,reservoir:64KiB\n");
    assert_eq!(complaints.lines().count(), 3, "{complaints}");
}
