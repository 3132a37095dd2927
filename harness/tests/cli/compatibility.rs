//! What users have stored opens whole. The files of `tests/stored` are never written again: a new
//! format gets a new file beside the old one.

use crate::*;

/// Whether `new` has all that `old` has.
fn keeps(old: &Value, new: &Value) -> bool {
    match (old, new) {
        (Value::Object(old), Value::Object(new)) => {
            old.iter().all(|(key, value)| new.get(key).is_some_and(|it| keeps(value, it)))
        }
        (Value::Array(old), Value::Array(new)) => {
            old.len() == new.len() && old.iter().zip(new).all(|(old, new)| keeps(old, new))
        }
        _ => old == new,
    }
}

#[test]
fn a_stored_result_and_history_of_a_service_open_whole() {
    let folder = Folder::new();
    folder.shell("cp -r $CRATE/tests/stored/* .").exits(0);
    let mut result = folder.json("result-1-service.json");
    let merge = "merge result-1-service.json --out again.json --format json";
    result["run"]["shard"].take();
    assert!(keeps(&result, &folder.weir(merge).exits(0).json()));

    let history = folder.weir("history show --dir service --format json").exits(0).json();
    let trends = history["trends"].as_array().unwrap();
    assert_eq!(texts(trends, "measure"), ["time", "memory", "cpu", "idle_memory", "rate"]);
    let stored_rate = &result["cases"][1]["vs_baseline"]["metrics"]["rate"]["ratio"];
    let difference = trends[4]["ratios"][0].as_f64().unwrap() - stored_rate.as_f64().unwrap();
    assert!(difference.abs() < 1e-4);
}

#[test]
fn stored_shards_of_two_machines_open_whole() {
    let folder = Folder::new();
    folder.shell("cp $CRATE/tests/stored/result-1-merged.json r.json").exits(0);
    let result = folder.json("r.json");
    let mut only_shard = result.clone();
    only_shard["run"]["shard"] = serde_json::json!([1, 1]);
    folder.write("shard.json", only_shard.to_string());
    let merged = folder.weir("merge shard.json --out again.json --format json").exits(0).json();
    assert!(keeps(&result, &merged));
    assert_eq!(folder.weir("history add r.json --commit abc").exits(0).out.lines().count(), 2);
}

#[test]
fn a_stored_result_with_scaling_and_warm_times_opens_whole() {
    let folder = Folder::new();
    folder.shell("cp $CRATE/tests/stored/result-1-scaling.json r.json").exits(0);
    let result = folder.json("r.json");
    assert!(keeps(&result, &folder.weir("show r.json --format json").exits(0).json()));

    // The fourth case is weir on two threads, and the sixth is weir in two processes.
    let text = folder.weir("show r.json --format csv --full").exits(0).out;
    let rows: Vec<std::collections::HashMap<String, String>> =
        csv::Reader::from_reader(text.as_bytes()).deserialize().map(Result::unwrap).collect();
    let case = &result["cases"][3];
    for (column, stored) in [
        ("warm_time_ratio", &case["vs_baseline"]["warm_time"]["ratio"]),
        ("speed_up_low", &case["scaling"]["speed_up"]["low"]),
        ("vs_processes_high", &case["scaling"]["vs_processes"]["high"]),
    ] {
        assert_eq!(rows[3][column].parse::<f64>().unwrap(), stored.as_f64().unwrap(), "{column}");
    }
    assert_eq!([&rows[3]["processes"], &rows[5]["processes"]], ["", "2"]);
}

#[test]
fn each_stored_format_opens_whole() {
    let folder = Folder::new();
    folder.shell("cp -r $CRATE/tests/stored/* .").exits(0);
    let mut result = folder.json("result-1.json");
    let merged = folder.weir("merge result-1.json --out again.json --format json").exits(0).json();
    result["run"]["shard"].take();
    assert!(keeps(&result, &merged));

    let resumed = folder
        .shell("cp tuning-1.state t.state; $WEIR tune tuning-1.yaml --out t --resume --format json")
        .exits(0)
        .json();
    assert!(keeps(&folder.json("tuning-1.state"), &resumed));

    let trends = folder.weir("history show --dir . --format json").exits(0).json();
    let stored_ratio = result["cases"][1]["vs_baseline"]["time"]["ratio"].as_f64().unwrap();
    assert!((trends["trends"][0]["ratios"][0].as_f64().unwrap() - stored_ratio).abs() < 1e-4);

    let trace = folder.weir("inspect trace-1.trace --format json").exits(0).json();
    assert_eq!(
        ["allocations", "frees", "cross_thread_frees"].map(|key| trace[key].as_u64().unwrap()),
        [3064, 3060, 3000]
    );

    let replay =
        |words: &str| folder.weir(&format!("replay {words} --format json")).exits(0).json();
    // Version 0.1.0 counted frees as empties, and the unused end of an `mbr` chunk as in use. So its
    // log keeps its own figures, and the replay has the same sizes and the counts of today.
    let pools = replay("events-1.log")["pools"].take();
    assert_ne!(pools, replay("events-1.log --set buffer_size:16k")["pools"]);
    let figures = |name: &str| -> Vec<[u64; 6]> {
        let of_pool = |pool: &Value| serde_json::from_value(pool[name].clone()).unwrap();
        pools.as_array().unwrap().iter().map(of_pool).collect()
    };
    let logged = [
        [65536, 64256, 2048, 768, 0, 0],
        [16384, 15120, 4096, 2832, 0, 0],
        [16384, 15752, 2896, 2264, 0, 0],
        [16384, 16368, 0, 0, 0, 0],
        [16384, 0, 0, 0, 32752, 32552],
    ];
    assert_eq!(figures("logged"), logged);
    let sizes: Vec<_> = figures("replayed").iter().map(|pool| [pool[0], pool[1]]).collect();
    assert_eq!(
        sizes,
        [[65536, 64256], [16384, 15120], [16384, 15752], [16384, 16368], [16384, 16384]]
    );
    let cases = folder.run("allocators: [system, {use: weir, pool: mvff}]\nworkloads: [{name: w, trace: events-1.log}]", "--trials 1", 0);
    let allocations = folder
        .read("events-1.log")
        .lines()
        .filter(|it| it.contains(" commit ") || it.contains("_alloc ") && !it.contains("arena"))
        .count();
    assert_eq!(cases[1]["trials"][0]["ops"], allocations);
}

#[test]
fn an_unfinished_tuning_of_the_release_goes_on_in_todays_space() {
    let folder = Folder::new();
    folder.shell("cp $CRATE/tests/stored/tuning-1.* .").exits(0);
    let mut state = folder.json("tuning-1.state");
    state["workloads"][0]["verdict"] = "not-confirmed".into();
    state["workloads"][0]["candidates"].as_array_mut().unwrap().truncate(2);
    folder.write("t.state", state.to_string());
    folder.weir("tune tuning-1.yaml --seed 2 --out t --resume").refuses("from another suite");
    let resumed =
        folder.weir("tune tuning-1.yaml --budget 3 --out t --resume --format json").exits(0).json();
    let [old, new] =
        [&state, &resumed].map(|it| it["workloads"][0]["candidates"].as_array().unwrap());
    assert_eq!(new.len(), 3);
    assert_eq!([&new[0]["point"], &new[1]["point"]], [&old[0]["point"], &old[1]["point"]]);
}

#[test]
fn a_stored_tuning_of_several_allocators_and_inputs_opens_whole() {
    let folder = Folder::new();
    folder.shell("cp $CRATE/tests/stored/tuning-1-command.state t.state").exits(0);
    assert!(keeps(
        &folder.json("t.state"),
        &folder.weir("show t.state --format json").exits(0).json()
    ));
    let shown = folder.weir("show t.state").exits(0).out;
    assert!(shown.contains("The best is system, tuned.") && shown.contains("unseen"), "{shown}");
}
