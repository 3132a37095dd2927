//! Workers run on the CPUs that the result records, and `--cpus` overrides the choice.

use serde_json::json;

use crate::*;

const WORKLOADS: &str = "workloads: [{name: w, pattern: churn, ops: 100, live: 10, sizes: 777}]";

/// Runs one thread under a library that notes where it is, and gives the result's `machine`.
fn run_noted(folder: &Folder, flags: &str) -> Value {
    folder.write("s.yaml", format!("trials: 1\nallocators: [./where.so]\n{WORKLOADS}"));
    let ran = folder.weir(format!("run s.yaml --format json {flags}").trim()).exits(0);
    ran.json()["machine"].clone()
}

#[test]
fn a_worker_runs_on_the_first_cpu_of_the_recorded_order() {
    let folder = Folder::new();
    folder.compile("where.c", "where.so", SHARED);
    let cpus = run_noted(&folder, "")["cpus"].clone();
    assert_eq!(cpus["chosen_by"], "topology");
    assert_eq!(folder.read("cpus"), format!("{} ", cpus["order"][0]));

    let reversed: Vec<_> = cpus["order"].as_array().unwrap().iter().rev().collect();
    let list: Vec<_> = reversed.iter().map(ToString::to_string).collect();
    let machine = run_noted(&folder, &format!("--cpus {} --out r.json", list.join(",")));
    assert_eq!(machine["cpus"], json!({"order": reversed, "chosen_by": "user"}));
    assert_eq!(folder.read("cpus"), format!("{} ", list[0]));

    folder.weir("run s.yaml --out r.json --resume").refuses("--cpus");

    // Commands are confined too, and so is what counts the cores.
    let cpu = &list[0];
    folder.write("note", "grep Cpus_allowed_list /proc/self/status >allowed");
    let exec = format!("exec --cpus {cpu} --allocators system --trials 1 --format json -- sh note");
    assert_eq!(folder.weir(&exec).exits(0).json()["machine"]["cores"], 1);
    assert_eq!(folder.read("allowed"), format!("Cpus_allowed_list:\t{cpu}\n"));

    // Another build may know nothing of the order, so it is started on its CPUs.
    folder.compile("where.c", "other", &[&format!("-DBUILD=\"{WEIR}\"")]).write("cpus", "");
    let flags = format!("--cpus {} --budget 1ms --trials 2", list.join(","));
    let ran = folder.weir(&format!("gate s.yaml --base ./other --new weir {flags}"));
    assert_eq!(folder.read("cpus"), format!("{cpu} "), "{ran:?}");
}

#[test]
fn a_cpu_that_is_not_there_is_refused() {
    Folder::new().weir("run --cpus 8000").refuses("CPU 8000 is not available");
    Folder::new().weir("run --cpus 1,1").refuses("CPU 1 is given twice");
}
