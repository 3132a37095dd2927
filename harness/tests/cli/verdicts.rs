//! What a budget buys, and which stored figures may be joined: `--precision`, undecided cases,
//! `--resume`, and shards from several machines.

use serde_json::json;

use crate::*;

/// A command whose metric `n` is 100 under `base`. Under `new` it is 110 and 90 by turns in the
/// workload `noisy`, and always 100 in `steady`.
fn with_alternating_metric() -> Folder {
    let folder = Folder::new();
    // Both sides do the same work, so that their times do not differ.
    folder.write("turn-base", "0\n").write("turn-new", "0\n").write(
        "print",
        "read turn <turn-$SIDE; echo $((1 - turn)) >turn-$SIDE\n\
         case $SIDE-$1-$turn in new-noisy-0) echo 110;; new-noisy-1) echo 90;; *) echo 100;; esac",
    );
    folder.write(
        "suite.yaml",
        "trials: 2\n\
         allocators: [{name: base, use: system, env: {SIDE: base}}, {name: new, use: system, env: {SIDE: new}}]\n\
         workloads:\n\
         - {name: noisy, command: [sh, print, noisy], metrics: {n: {match: '\\d+', better: lower}}}\n\
         - {name: steady, command: [sh, print, steady], metrics: {n: {match: '\\d+', better: lower}}}",
    );
    folder
}

fn trial_counts(results: &Value) -> Vec<usize> {
    let cases = results["cases"].as_array().unwrap();
    cases.iter().map(|case| case["trials"].as_array().unwrap().len()).collect()
}

#[test]
fn precision_adds_trials_until_every_interval_is_that_narrow() {
    let folder = with_alternating_metric();
    // Ratios of 8 and 1/8 by turns need about 38 trials for an interval within a factor of 2.
    folder.write("print", folder.read("print").replace("110", "800").replace("90", "12"));
    let run = "run suite.yaml --counters off --format json --precision 100% --budget 10m";
    let results = folder.weir(run).exits(0).json();
    let cases = results["cases"].as_array().unwrap();
    assert_eq!(texts(cases, "workload"), ["noisy", "noisy", "steady", "steady"]);
    assert!(trial_counts(&results).iter().all(|&count| count >= 8));
    assert!(trial_counts(&results)[1] >= 36);
    assert_eq!(results["run"]["precision"], 1.0);
    for case in [&cases[1], &cases[3]] {
        for ratio in [&case["vs_baseline"]["time"], &case["vs_baseline"]["metrics"]["n"]] {
            assert!(ratio["high"].as_f64().unwrap() <= 2.0 * ratio["ratio"].as_f64().unwrap());
        }
        assert!(!case["warnings"].to_string().contains("--budget"));
    }

    let exec = "exec --allocators system,weir --counters off --format json --trials 1";
    let results = folder.weir(&format!("{exec} --precision 1000% -- true")).exits(0).json();
    assert!(trial_counts(&results).iter().all(|&count| count >= 8));
    folder.weir("run suite.yaml --precision 0%").refuses("above 0");
    folder.weir("run suite.yaml --budget 1s").refuses("--precision");
}

#[test]
fn a_precision_that_the_budget_cannot_reach_is_a_warning() {
    let folder = with_alternating_metric();
    let run = "run suite.yaml --workloads noisy --counters off --format json";
    let ran = folder.weir(&format!("{run} --precision 0.01% --budget 1ms")).exits(0);
    assert_eq!(trial_counts(&ran.json()), [2, 2]);
    assert!(ran.errors.contains("noisy under new: after 2 trials"), "{ran:?}");
    assert!(
        ran.json()["cases"][1]["warnings"].to_string().contains("not ±0.0100%; raise --budget")
    );
}

#[test]
fn the_overall_mean_has_all_the_trials_of_a_case_that_got_more() {
    let folder = Folder::new();
    let path = in_crate("tests/stored/result-1-merged.json");
    let mut result: Value = serde_json::from_str(&std::fs::read_to_string(path).unwrap()).unwrap();
    // The first workload's ratio is 1. The second's is 4, but only with its later trials.
    let times = [&[1, 1][..], &[1, 1], &[1, 1, 1, 1], &[1, 1, 16, 16]];
    for (case, times) in result["cases"].as_array_mut().unwrap().iter_mut().zip(times) {
        case["trials"] = times.iter().map(|time| json!({"wall_ns": time})).collect();
    }
    result["run"]["shard"] = json!([1, 1]);
    folder.write("r.json", result.to_string());
    let tables = folder.weir("merge r.json --out x.json --format markdown").exits(0).out;
    assert!(tables.contains("| 2.00 ("), "{tables}");
}

#[test]
fn an_undecided_case_says_what_is_ruled_out() {
    let folder = with_alternating_metric();
    let gate = "gate suite.yaml --workloads noisy --base base --new new --counters off";
    // The threshold is far beyond the noise of the times, and within that of the metric.
    folder.write("print", folder.read("print").replace("110", "10000").replace("90", "1"));
    let flags = "--threshold 400% --budget 1ms --out verdicts.json";
    let ran = folder.weir(&format!("{gate} {flags}")).exits(0);
    let case = &folder.json("verdicts.json")["cases"][0];
    assert_eq!(case["verdict"], "undecided");
    // Half of the trials were 100 times worse, and so few cannot rule that out.
    assert!(case["ruled_out"]["n"].as_f64().unwrap() > 90.0, "{case}");
    let text = ran.out.replace('\n', " ");
    for part in ["but not ruled out", "noisy is undecided after", "n is at most"] {
        assert!(text.contains(part), "{text}");
    }

    folder.weir("run suite.yaml --workloads noisy --counters off --out r.json").exits(0);
    let compared = folder.weir("compare r.json r.json --format json").exits(0).json();
    let case = &compared["cases"][0];
    let high = case["metrics"]["n"]["high"].as_f64().unwrap();
    assert!(
        (case["ruled_out"]["n"].as_f64().unwrap() - (high - 1.0)).abs() < 1e-9 * high,
        "{case}"
    );
}

const SUITE: &str = "trials: 2\nallocators: [system, {name: p, library: ./planted.so}]\n\
                     workloads: [{name: a, pattern: churn, ops: 1k}, {name: b, pattern: batch, ops: 1k}, \
                                 {name: c, pattern: churn, ops: 2k}]";

#[test]
fn resume_refuses_the_figures_of_another_commit_or_build() {
    let folder = Folder::with_planted();
    folder.run(SUITE, "--shard 1/3 --out r.json", 0);
    let resume = || folder.weir("run suite.yaml --shard 1/3 --out r.json --resume");
    assert!(resume().exits(0).errors.contains("nothing was measured"));

    let stored = folder.json("r.json");
    for (pointer, value, cause) in [
        ("/machine/commit", json!("0123456789abcdef"), "another commit: 0123456789ab,"),
        ("/machine/glibc", json!("2.17"), "another version of glibc"),
        ("/builds/weir", json!("0"), "another build of weir"),
        ("/builds", Value::Null, "does not say which builds"),
    ] {
        let mut edited = stored.clone();
        *edited.pointer_mut(pointer).unwrap() = value;
        folder.write("r.json", edited.to_string());
        resume().refuses(cause);
        assert_eq!(folder.json("r.json"), edited);
    }

    // Version 0.1.0 recorded no builds, and its unfinished runs can still be finished.
    let mut unfinished = stored.clone();
    unfinished.as_object_mut().unwrap().remove("builds");
    unfinished["run"]["is_interrupted"] = true.into();
    folder.write("r.json", unfinished.to_string());
    assert!(resume().exits(0).errors.contains("would not be noticed"));

    folder.write("r.json", stored.to_string());
    folder.compile("planted.c", "planted.so", &[SHARED, &["-O0"]].concat());
    resume().refuses("another library or program for the allocator");
}

/// Three shards, of which the second ran on another processor.
fn with_mixed_shards() -> Folder {
    let folder = Folder::with_planted();
    for (index, processor) in [(1, "First"), (2, "Second"), (3, "First")] {
        let name = format!("{index}.json");
        folder.run(SUITE, &format!("--shard {index}/3 --out {name}"), 0);
        let mut shard = folder.json(&name);
        shard["machine"]["processor"] = processor.into();
        folder.write(&name, shard.to_string());
    }
    folder
}

/// Adds a result to a new history, and gives each case's machine there, as `CASE on MACHINE`.
fn filed_cases(folder: &Folder, result: &str) -> Vec<String> {
    folder.weir(&format!("history add {result} --commit abc --dir {result}.d")).exits(0);
    let shown =
        folder.weir(&format!("history show --dir {result}.d --format json")).exits(0).json();
    let trends = shown["trends"].as_array().unwrap().iter().filter(|it| it["measure"] == "time");
    let describe = |trend: &Value| {
        let kinds = trend["machine"].as_str().unwrap().split(" or ");
        let processors: Vec<_> = kinds.map(|kind| kind.split(',').next().unwrap()).collect();
        format!("{} on {}", trend["case"].as_str().unwrap(), processors.join(" or "))
    };
    trends.map(describe).collect()
}

#[test]
fn merged_cases_are_filed_under_the_machines_that_ran_them() {
    let folder = with_mixed_shards();
    let merge = "merge 3.json 2.json 1.json --out all.json";
    folder.weir(merge).exits(0);
    assert_eq!(
        filed_cases(&folder, "all.json"),
        ["a/1/p on First", "c/1/p on First", "b/1/p on Second"]
    );

    // Version 0.1.0 did not say which machine ran which case.
    let mut unmarked = folder.json("all.json");
    for case in unmarked["cases"].as_array_mut().unwrap() {
        case.as_object_mut().unwrap().remove("other_machine");
    }
    folder.write("unmarked.json", unmarked.to_string());
    assert_eq!(filed_cases(&folder, "unmarked.json")[1], "b/1/p on First or Second");

    unmarked["run"]["other_machines"] = json!([]);
    folder.write("one.json", unmarked.to_string());
    let notes = |words: &str| folder.weir(words).exits(0).json()["notes"].to_string();
    assert!(notes("compare one.json all.json --format json").contains("New: Second"));
    assert!(!notes("compare all.json all.json --format json").contains("machines differ"));

    for (name, commit) in [("2.json", "aaaa"), ("3.json", "bbbb")] {
        let mut shard = folder.json(name);
        shard["machine"]["commit"] = commit.into();
        folder.write(name, shard.to_string());
    }
    folder.weir(merge).refuses("2.json: it is of commit aaaa, and 3.json of bbbb");
}

#[test]
fn github_action_benchmark_can_be_given_only_the_ratios() {
    let folder = Folder::with_planted();
    folder.run(SUITE, "--workloads a --shard 1/1 --out r.json", 0);
    let entries = |format: &str| {
        let printed = folder.weir(&format!("merge r.json --out x.json --format {format}")).exits(0);
        printed.json().as_array().unwrap().clone()
    };
    let ratios = entries("github-ratios");
    assert_eq!(texts(&ratios, "name"), ["a/1/p time-ratio", "a/1/p memory-ratio"]);
    assert_eq!(
        ratios[0]["value"],
        folder.json("r.json")["cases"][1]["vs_baseline"]["time"]["ratio"]
    );
    let all = entries("github");
    assert!(all.len() > ratios.len() && ratios.iter().all(|entry| all.contains(entry)));
    folder.weir("compare r.json r.json --format github-ratios").refuses("has the formats");
}
