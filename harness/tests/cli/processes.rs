//! Commands of many processes: all are accounted for, proved and watched for crashes.

use crate::*;

const MIB: f64 = (1 << 20) as f64;
/// The planted library, set to abort at its 2,000th block.
pub const ABORTS: &str = "{name: aborts, library: ./planted.so, env: {FAULT: crash}}";

/// A folder with `work`, its static twin, and the planted library.
fn with_programs() -> Folder {
    let folder = Folder::with_planted();
    folder.compile("work.c", "work", &[]).compile("work.c", "work-static", &["-static"]);
    folder
}

/// Runs a shell script as a command under these allocators, and gives the cases.
#[track_caller]
fn run_script(folder: &Folder, allocators: &str, script: &str, status: i32) -> Vec<Value> {
    let suite = format!(
        "allocators: [{allocators}]\nworkloads: [{{name: w, command: [sh, -c, '{script}']}}]"
    );
    folder.run(&suite, "--trials 2", status)
}

pub fn warnings(case: &Value) -> String {
    case["warnings"].to_string()
}

pub fn figure(case: &Value, field: &str) -> f64 {
    case["trials"][0][field].as_f64().unwrap()
}

#[track_caller]
pub fn assert_failed(case: &Value, status: &str, cause: &str) {
    let error = case["error"].as_str().unwrap_or_default();
    assert!(case["status"] == status && error.contains(cause), "{case}");
    assert_eq!(case["trials"].as_array().unwrap().len(), 0);
}

fn process<'a>(case: &'a Value, program: &str) -> &'a Value {
    let processes = case["processes"].as_array().unwrap();
    processes.iter().find(|it| it["program"] == program).unwrap_or_else(|| panic!("{case}"))
}

/// Measures one of the trees of `tree.c`. `prefix` goes before `weir` in a shell.
fn measure_tree(folder: &Folder, prefix: &str, mode: &str) -> Value {
    let flags = "--allocators system --trials 1 --format json";
    let ran = folder.shell(&format!("{prefix} exec {flags} -- ./tree {mode}")).exits(0);
    ran.json()["cases"][0].clone()
}

fn check_planted_trees(folder: &Folder, weir: &str) {
    for (mode, expected_mib) in [
        ("private", 160.0),
        ("shared", 120.0),
        ("quarters", 160.0),
        ("inherited", 120.0),
        ("rewritten", 200.0),
        ("daemons", 160.0),
        ("spike", 160.0),
        ("vfork", 120.0),
        ("serial", 40.0),
    ] {
        let case = measure_tree(folder, weir, mode);
        let total_mib = figure(&case, "peak_total_bytes") / MIB;
        println!("{mode}: {total_mib:.1} MiB for {expected_mib}");
        assert!((total_mib / expected_mib - 1.0).abs() < 0.1, "{mode}: {case}");
        if mode == "daemons" {
            assert!((40.0..44.0).contains(&(figure(&case, "peak_rss_bytes") / MIB)), "{case}");
        }
    }
}

#[test]
fn the_total_of_a_tree_counts_every_process_and_shared_pages_once() {
    check_planted_trees(Folder::new().compile("tree.c", "tree", &[]), "$WEIR");
}

#[test]
#[ignore = "needs root, to become an ordinary user"]
fn an_ordinary_user_gets_the_same_totals() {
    let folder = Folder::new();
    folder.compile("tree.c", "tree", &[]);
    check_planted_trees(&folder, folder.weir_as_nobody());
}

#[test]
fn the_time_of_processes_that_nobody_waits_for_is_counted() {
    let folder = Folder::new();
    folder.compile("tree.c", "tree", &[]);
    for weir in ["$WEIR", "WEIR_NO_CGROUP=1 $WEIR"] {
        for mode in ["unwaited", "ignored"] {
            let case = measure_tree(&folder, weir, mode);
            // The workers count their own processor time, so the machine's speed plays no part.
            let cpu_ms = figure(&case, "cpu_ns") / 1e6;
            assert!((390.0..500.0).contains(&cpu_ms), "{weir} {mode}: {case}");

            let accounting = &case["trials"][0]["accounting"];
            assert!(weir == "$WEIR" || accounting["method"] == "proc");
            let is_only_sampled = accounting["method"] == "proc" && mode == "ignored";
            assert_eq!(accounting["cpu_is_exact"], !is_only_sampled);
            assert_eq!(warnings(&case).contains("SIGCHLD"), is_only_sampled);
        }
    }
}

#[test]
fn a_crash_in_a_pipeline_fails_the_case_and_a_gate() {
    let folder = with_programs();
    for script in ["(setsid ./work malloc &) | cat", "./work malloc | cat"] {
        let cases = run_script(&folder, &format!("system, {ABORTS}"), script, 3);
        assert_eq!(cases[0]["status"], "ok");
        assert_failed(&cases[1], "crashed", "work died of SIGABRT");
    }
    let gate = folder.weir("gate suite.yaml --base system --new aborts --format json").exits(1);
    assert_eq!(gate.json()["cases"][0]["verdict"], "failed");

    // With no sound allocator beside it, the crash is still not taken to be the program's own.
    let alone = run_script(&folder, ABORTS, "./work malloc | cat", 3);
    assert_failed(&alone[0], "crashed", "work died of SIGABRT");
}

#[test]
fn signals_that_the_program_sends_are_no_crash_and_a_crash_under_all_is_a_warning() {
    let folder = with_programs();
    let stopped = run_script(&folder, "system, weir", "./work stopper; ./work malloc", 0);
    assert!(stopped.iter().all(|case| !warnings(case).contains("died")), "{stopped:?}");

    let allocators = format!("system, weir, {ABORTS}");
    let cases = run_script(&folder, &allocators, "./work segv; ./work malloc; true", 3);
    for case in &cases[..2] {
        assert!(warnings(case).contains("work died of SIGSEGV under every allocator"), "{case}");
    }
    assert_failed(&cases[2], "crashed", "work died of SIGABRT");
}

#[test]
fn an_allocator_that_did_not_do_the_work_is_not_loaded() {
    let folder = with_programs();
    let cases = run_script(&folder, "weir", "./work-static malloc; true", 3);
    assert_failed(&cases[0], "not-loaded", "work-static is statically linked");
    assert_eq!(process(&cases[0], "work-static")["malloc"], "static");

    let cases = run_script(&folder, "system, weir", "exec env -i ./work malloc", 3);
    assert_eq!(cases[0]["status"], "ok");
    assert_failed(&cases[1], "not-loaded", "work has its malloc from libc.so.6");

    let overridden = "LD_PRELOAD=\"./planted.so $LD_PRELOAD\" ./work malloc";
    let cases = run_script(&folder, "weir", overridden, 3);
    assert_failed(&cases[0], "not-loaded", "work has its malloc from planted.so");
}

#[test]
fn a_small_static_helper_or_wrapper_is_only_a_line_in_processes() {
    let folder = with_programs();
    let suite = "allocators: [weir]\n\
                 workloads: [{name: w, command: [./work-static, exec, ./work, malloc]}]";
    let case = &folder.run(suite, "--trials 1", 0)[0];
    assert_eq!(process(case, "work-static")["has_allocator"], false);
    let main = process(case, "work");
    assert_eq!(main["malloc"], "libweir.so");
    assert!(main["cpu_share"].as_f64().unwrap() > 0.5);
    assert!((2_000_000..2_000_020).contains(&main["malloc_calls"].as_u64().unwrap()), "{main}");
    assert!(!warnings(case).contains("hardly"), "{case}");
}

#[test]
fn a_program_that_hardly_calls_malloc_or_links_an_allocator_gets_a_warning() {
    let folder = with_programs();
    let cases = run_script(&folder, "system, weir", "./work compute", 0);
    assert!(cases.iter().all(|case| warnings(case).contains("work hardly calls malloc")));

    let library = folder.path("planted.so");
    folder.compile("work.c", "linked", &[library.to_str().unwrap()]);
    let cases = run_script(&folder, "weir, system", "./linked malloc", 3);
    assert!(warnings(&cases[0]).contains("linked links an allocator of its own, planted.so"));
    assert_failed(&cases[1], "not-loaded", "its malloc comes from planted.so");
}

#[test]
fn where_ptrace_is_forbidden_the_proof_holds_and_the_result_says_what_is_unseen() {
    let folder = with_programs();
    let exec = "./work untraced $WEIR exec --allocators weir --trials 1 --format json -- sh -c";
    let ran = folder.shell(&format!("{exec} './work malloc | cat'")).exits(0);
    assert!(warnings(&ran.json()["cases"][0]).contains("ptrace is forbidden"));

    // Only samples show the child, so it must outlast any delay of the sampler.
    let long_static = "./work-static spin; true";
    let ran = folder.shell(&format!("{exec} '{long_static}'")).exits(3);
    assert_failed(&ran.json()["cases"][0], "not-loaded", "work-static");
}

#[test]
fn a_timed_run_that_differs_from_the_watched_one_gets_a_warning() {
    let folder = with_programs();
    let script = "./work malloc; if [ -e seen ]; then echo later; fi; touch seen";
    let case = &run_script(&folder, "weir", script, 0)[0];
    assert!(warnings(case).contains("the output of a timed run differs"), "{case}");

    let shy = "test -z \"$WEIR_MONITOR\" && ./work malloc";
    let case = &run_script(&folder, "weir", shy, 0)[0];
    assert!(warnings(case).contains("it fails while it is watched"), "{case}");

    let fails_once = "test -e tried || { touch tried; exit 9; }";
    assert_failed(&run_script(&folder, "weir", fails_once, 3)[0], "crashed", "exit status: 9");
}

#[test]
fn a_first_run_that_does_all_the_work_gets_a_warning_that_prepare_removes() {
    let folder = with_programs();
    let work = "for i in 1 2 3 4 5 6; do ./work compute; done";
    folder.write("build", format!("test -e built || {{ {work}; touch built; echo >>builds; }}"));
    let exec = "$WEIR exec --allocators system,weir --trials 2";
    assert!(folder.shell(&format!("{exec} -- sh build")).exits(0).errors.contains("--prepare"));

    folder.write("builds", "");
    let ran = folder.shell(&format!("{exec} --prepare 'rm -f built' -- sh build")).exits(0);
    assert_eq!(folder.read("builds").lines().count(), 6, "each watched and timed run builds");
    // A stall of the machine may still give the warning by the wall clock.
    assert!(!ran.errors.contains("of processor time"), "{ran:?}");
}

#[test]
fn the_first_run_is_known_when_an_earlier_allocator_cannot_run_the_command() {
    let folder = with_programs();
    let work = "for i in 1 2 3 4 5 6; do ./work compute; done";
    folder.write("build", format!("test -e built || {{ {work}; touch built; }}"));
    let suite = "allocators: [{name: own, program: ./work}, system]\n\
                 workloads: [{name: w, command: [sh, build]}]";
    let cases = folder.run(suite, "--trials 2", 0);
    assert_eq!(texts(&cases, "status"), ["unsupported", "ok"]);
    assert!(warnings(&cases[1]).contains("--prepare"), "{}", cases[1]);
}

#[test]
fn hooks_run_around_each_run_and_are_not_preloaded() {
    let folder = Folder::new();
    folder.write("note", "printf '%s' \"$1${LD_PRELOAD:+*}$MARK\" >>log; exit ${2:-0}");
    let suite = "allocators: [weir]\nworkloads:\n\
                 - {name: w, command: [sh, note, '{port}', 1], prepare: [sh, note, <], \
                    cleanup: [sh, note, '>'], warmup: 2, exit_codes: [0, 1], env: {MARK: .}}";
    assert_eq!(folder.run(suite, "--trials 3", 0)[0]["trials"].as_array().unwrap().len(), 3);
    // Two runs to warm up, the watched one, and three trials.
    assert_eq!(folder.read("log"), "<.{port}*.>.".repeat(6));

    let exec = |flags: &str| {
        let script = format!("$WEIR exec --allocators system --format json {flags}");
        folder.shell(&script).exits(3).json()["cases"][0].clone()
    };
    let failing = "'sh -c \"echo oops; exit 4\"'";
    let cause = "`prepare` ended with exit status: 4: oops";
    assert_failed(&exec(&format!("--prepare {failing} -- true")), "crashed", cause);
    assert_failed(&exec(&format!("--cleanup {failing} -- true")), "crashed", "`cleanup` ended");
    assert_failed(&exec("--exit-codes 1,2 -- true"), "crashed", "exit status: 0");
    assert_failed(&exec("--metric 'n=(\\d+)' -- echo none"), "crashed", "matches nothing: none");
    folder.weir("exec --prepare no-such-program -- true").refuses("`prepare`");
}

#[test]
fn builds_with_their_own_allocators_are_raced() {
    let folder = with_programs();
    let suite = "allocators:\n\
                 - {name: dynamic, program: ./work}\n\
                 - {name: static, program: work-static}\n\
                 - weir\n\
                 workloads:\n\
                 - {name: builds, command: ['{program}', malloc]}\n\
                 - {name: other, command: [./work, malloc]}";
    let cases = folder.run(suite, "--trials 2", 0);
    let expected = ["ok", "ok", "unsupported", "unsupported", "unsupported", "ok"];
    assert_eq!(texts(&cases, "status"), expected);
    assert_eq!(cases[1]["processes"][0]["program"], "work-static");
    assert!(cases[1]["vs_baseline"]["cpu"]["high"].is_number());

    let exec = "exec --allocators ./work,./work-static --trials 1 -- {program} malloc";
    folder.weir(exec).exits(0);
    folder.write("suite.yaml", suite.replace("./work}", "./gone}"));
    folder.weir("check suite.yaml").refuses("gone");
    folder.weir("run suite.yaml").refuses("gone");
}

#[test]
fn settings_in_place_work_wherever_an_allocator_is_named() {
    let folder = Folder::new();
    let name = "weir[huge_pages=never,cache_size=20KiB]";
    folder.write("note", "echo \"$WEIR_CONF$GLIBC_TUNABLES\" >>log");
    let flags = format!("--allocators {name},system[arena_max=1] --trials 1 --format json");
    let ran = folder.weir(&format!("exec {flags} -- sh note")).exits(0);
    let cases = ran.json()["cases"].as_array().unwrap().clone();
    assert_eq!(texts(&cases, "allocator"), [name, "system[arena_max=1]"]);
    for setting in ["huge_pages:never", "cache_size:20", "glibc.malloc.arena_max=1"] {
        assert!(folder.read("log").contains(setting), "{}", folder.read("log"));
    }

    let suite = format!(
        "allocators: [weir, '{name}']\nbaseline: '{name}'\ntune: {{start: 'weir[pool=mvff]'}}\n\
         workloads: [{{name: w, pattern: churn, ops: 1k, live: 10}}]"
    );
    assert_eq!(texts(&folder.run(&suite, "--trials 1", 0), "baseline"), [name, name]);
    assert_eq!(folder.run(&suite, "--trials 1 --allocators weir", 0).len(), 1);
    let gate = "gate suite.yaml --base weir --new weir[pool=mbr,buffered=false] --budget 1ms";
    assert!(folder.weir(gate).out.contains("weir[pool=mbr,buffered=false] against weir"));
    folder.weir("exec --allocators weir[huge_page=never] -- true").refuses("huge_pages");
    folder.weir("exec --allocators weir[never] -- true").refuses("KEY=VALUE");
}
