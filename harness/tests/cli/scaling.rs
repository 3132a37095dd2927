//! Patterns that run as processes beside threads, and the figures on scaling.

use serde_json::Value;

use crate::{Folder, SHARED, texts};

const SUITE: &str = "trials: 2\nallocators: [system, weir]\nworkloads:\n\
    - {name: w, pattern: swell, threads: [1, 3], processes: 3, ops: 6k, live: 3k, sizes: 2000}\n";

/// One figure of each of a case's trials.
fn figures<'a>(case: &'a Value, key: &str) -> Vec<&'a Value> {
    case["trials"].as_array().unwrap().iter().map(|trial| &trial[key]).collect()
}

#[test]
fn processes_do_the_work_of_as_many_threads() {
    for flags in ["", "--interleave runs"] {
        let cases = Folder::new().run(SUITE, flags, 0);
        let processes = "w[processes=3]";
        assert_eq!(texts(&cases, "workload"), ["w", "w", "w", "w", processes, processes]);
        for (threads, processes) in cases[2..4].iter().zip(&cases[4..]) {
            assert_eq!(figures(processes, "ops"), [18_000, 18_000]);
            assert_eq!(figures(processes, "checksum"), figures(threads, "checksum"));
            // Each process has 3000 blocks of 2000 bytes at its peak.
            for peak in figures(processes, "peak_rss_bytes") {
                assert!(peak.as_u64().unwrap() > 17_000_000, "{peak}");
            }
            assert_eq!(processes["scaling"]["processes"], 3);
            assert!(threads["scaling"]["vs_processes"]["high"].is_f64(), "{threads}");
        }
    }
}

#[test]
fn threads_share_a_planted_global_lock_and_processes_do_not() {
    let users_of_locks = |keys: &str| {
        let folder = Folder::new();
        folder.compile("one_lock.c", "one_lock.so", SHARED);
        let suite = format!(
            "allocators: [{{name: locked, library: ./one_lock.so}}]\n\
            workloads: [{{name: w, pattern: swell, ops: 1k, live: 100, sizes: 777, {keys}}}]"
        );
        folder.run(&suite, "--trials 2", 0);
        let users = folder.read("users");
        ['1', '2', '3'].map(|digit| users.matches(digit).count())
    };
    // Each benchmark has a check, which always runs as threads, and two trials.
    assert_eq!(users_of_locks("threads: 3"), [3, 3, 3]);
    assert_eq!(users_of_locks("threads: 3, processes: 3"), [3 + 1 + 2 * 3, 3 + 1, 3 + 1]);
}

#[test]
fn a_crash_in_one_of_the_processes_fails_its_case() {
    // The two checks have three users. In the trial, one thread runs, and then the two processes.
    let folder = Folder::new();
    folder.compile("one_lock.c", "one_lock.so", SHARED);
    let suite = "allocators: [system, {name: p, library: ./one_lock.so, env: {CRASH_AT: 6}}]\n\
        workloads: [{name: w, pattern: swell, processes: 2, ops: 1k, live: 100, sizes: 777}]";
    let cases = folder.run(suite, "--trials 1", 3);
    assert_eq!(texts(&cases, "status"), ["ok", "ok", "ok", "crashed"]);
}

#[test]
fn the_tables_and_the_report_show_scaling() {
    let folder = Folder::new();
    let table = folder.write("suite.yaml", SUITE).weir("run suite.yaml --out r.json").exits(0).out;
    assert!(table.contains("threads/processes"), "{table}");
    assert_eq!(table.contains("speed-up bound"), cfg!(feature = "lock-stats"), "{table}");
    folder.weir("report r.json --out r.html").exits(0);
    let page = folder.read("r.html");
    assert!(page.contains("Threads against as many processes"));
    assert!(page.contains("speed-up over one thread"));
}

#[test]
fn the_key_changes_no_definition_of_the_threads() {
    let folder = Folder::new();
    let with_key = folder.run(SUITE, "--trials 1", 0);
    let without = folder.run(&SUITE.replace("processes: 3, ", ""), "--trials 1", 0);
    assert_eq!(texts(&with_key[..4], "definition"), texts(&without, "definition"));
    assert!(without.iter().all(|case| case.get("scaling").is_none()));
}

#[test]
fn shards_merge_in_the_order_of_a_whole_run() {
    let folder = Folder::new();
    folder.write("suite.yaml", format!("{SUITE}- {{name: z, pattern: churn, ops: 1k}}\n"));
    for shard in [1, 2] {
        folder.weir(&format!("run suite.yaml --shard {shard}/2 --out {shard}.json")).exits(0);
    }
    folder.weir("merge 2.json 1.json --out whole.json").exits(0);
    let whole = folder.json("whole.json");
    let mut names = texts(whole["cases"].as_array().unwrap(), "workload");
    names.dedup();
    assert_eq!(names, ["w", "w[processes=3]", "z"]);
}

#[test]
fn up_to_cores_doubles_until_it_reaches_them() {
    let cores = std::thread::available_parallelism().unwrap().get();
    let plan = Folder::new().weir("check scaling --workloads huge --format json").exits(0).json();
    let workload = &plan["suite"]["workloads"][0];
    let counts: Vec<usize> = serde_json::from_value(workload["threads"].clone()).unwrap();
    assert_eq!((counts[0], counts[counts.len() - 1]), (1, cores));
    assert_eq!(workload["processes"], workload["threads"]);
}

#[test]
fn what_cannot_run_as_processes_is_refused() {
    let folder = Folder::new();
    for (workloads, cause) in [
        ("{name: w, pattern: pipeline, processes: 1}", "cannot run as processes"),
        ("{name: w, pattern: server, processes: 2}", "cannot run as processes"),
        ("{name: w, pattern: low-memory, processes: 2}", "cannot run as processes"),
        ("{name: w, trace: 'shipped:sqlite', processes: 2}", "`processes`"),
        ("{name: w, pattern: swell, processes: 0}", "`processes`"),
        ("{name: w, pattern: swell, processes: [2, 2]}", "has 2 twice"),
        (
            "{name: w, pattern: swell, processes: 2}, {name: 'w[processes=2]', pattern: swell}",
            "the name of another workload",
        ),
    ] {
        folder.write("suite.yaml", format!("allocators: [system]\nworkloads: [{workloads}]"));
        folder.weir("check suite.yaml").refuses(cause);
    }
}

#[test]
fn tuning_leaves_the_processes_out() {
    let folder = Folder::new();
    let suite = SUITE.replace("[system, weir]", "[weir]").replace("[1, 3]", "1");
    let ran = folder.write("suite.yaml", suite).weir("tune suite.yaml --budget 1 --out t.yaml");
    assert!(ran.exits(0).errors.contains("`processes` is ignored"));
    assert!(!folder.read("t.yaml").contains("processes"));
}

#[cfg(feature = "lock-stats")]
#[test]
fn lock_stats_are_recorded_for_weir_alone() {
    let cases = Folder::new().run(SUITE, "--trials 1", 0);
    let (system, weir) = (&cases[0], &cases[1]);
    assert!(system["trials"][0]["metrics"].get("arena_lock_holdings").is_none());
    // A heap that grows from nothing needs the arena, and one thread has nobody to wait for.
    let trial = &weir["trials"][0];
    let metric = |name: &str| trial["metrics"][name].as_u64().unwrap();
    assert!(metric("arena_lock_holdings") > 0);
    assert!((1..trial["wall_ns"].as_u64().unwrap()).contains(&metric("arena_lock_held_ns")));
    assert_eq!(metric("arena_lock_waited_ns"), 0);
    assert!(weir["warnings"].to_string().contains("cannot be compared"), "{weir}");
    assert!(!system["warnings"].to_string().contains("cannot be compared"), "{system}");
}
