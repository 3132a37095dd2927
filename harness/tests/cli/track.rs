//! Gates, comparisons, shards, history and reports.

use serde_json::json;

use crate::*;

const SUITE: &str = "trials: 3\nallocators: [system, {name: p, library: ./planted.so}]\nworkloads:\n\
    - {name: '<script>a</script>', pattern: batch, ops: 8k, live: 8k, threads: [1, 2]}\n- {name: b, pattern: churn, ops: [1k, 2k, 3k]}\n";

#[test]
fn a_gate_fails_on_growth_and_on_a_crash() {
    let folder = Folder::with_planted();
    let sides = "allocators: [{name: p, library: ./planted.so, env: {GROW: [0, 2000]}}, {name: dies, library: ./planted.so, env: {FAULT: crash}}]";
    folder.write(
        "s.yaml",
        format!("{sides}\nworkloads: [{{name: w, pattern: batch, ops: 8k, live: 8k}}]"),
    );
    let gate = |sides: &str, status| {
        folder
            .weir(&format!("gate s.yaml --threshold 300% --budget 1s --format json {sides}"))
            .exits(status)
            .json()["cases"][0]
            .clone()
    };
    let grown = gate("--base ./planted.so --new p[env.GROW=2000]", 1);
    assert!(grown["verdict"] == "regression" && grown["note"].as_str().unwrap().contains("memory"));
    assert_eq!(gate("--base system --new dies", 1)["verdict"], "failed");
    assert_eq!(gate("--base dies --new system", 3)["verdict"], "incomparable");
    assert!(gate(&format!("--base {WEIR} --new weir"), 0)["trials"].as_u64() >= Some(5));
    folder.weir("gate s.yaml --base p --new system").refuses("is a sweep");
}

#[test]
fn three_shards_merge_into_exactly_the_whole_run() {
    let folder = Folder::with_planted();
    let whole = folder.run(SUITE, "--out whole.json", 0);
    (1..=3).for_each(|index| {
        _ = folder.weir(&format!("run suite.yaml --shard {index}/3 --out {index}.json")).exits(0)
    });
    let merged =
        folder.weir("merge 3.json 1.json 2.json --out all.json --format json").exits(0).json();
    let keys = |cases: &[Value]| {
        cases
            .iter()
            .map(|it| {
                json!([it["workload"], it["threads"], it["allocator"], it["trials"][2]["checksum"]])
            })
            .collect::<Vec<_>>()
    };
    assert_eq!(keys(merged["cases"].as_array().unwrap()), keys(&whole));

    folder
        .weir("merge 1.json 1.json 3.json --out x")
        .refuses("shard 1/3 is doubled: 1.json, 1.json; shard 2/3 is missing");
    folder.weir("run suite.yaml --shard 2/3 --seed 5 --out other.json").exits(0);
    folder
        .weir("merge 1.json other.json 3.json --out x")
        .refuses("other.json: it is of another suite");
    let text = folder.read("whole.json");
    folder
        .write("cut.json", &text[..999])
        .write("foreign.json", "{\"a\": 1}")
        .write("newer.json", text.replacen("\"format\": 1", "\"format\": 2", 1));
    for (file, cause) in
        [("cut", "cut off"), ("foreign", "not a result file"), ("newer", "from a newer weir")]
    {
        for words in ["compare whole.json", "report --out x.html", "history add", "merge --out x"] {
            let ran = folder.weir(&format!("{words} {file}.json")).exits(2);
            assert!(ran.errors.contains(cause) && ran.errors.contains(file), "{ran:?}");
        }
    }
    folder.weir("report whole.json --out page.html").exits(0);
    let page = folder.read("page.html");
    assert!(
        page.contains("&lt;script&gt;a")
            && !page.contains("<script")
            && !page.contains("src=")
            && page.contains("Scaling over threads")
    );
}

/// A stored result in which the second allocator has this ratio, on a machine of this speed.
fn made_up(template: &Value, ratio: f64, speed: f64, rng: &mut fastrand::Rng) -> Value {
    let mut result = template.clone();
    for (index, case) in result["cases"].as_array_mut().unwrap().iter_mut().enumerate() {
        let mut own = || if index == 1 { ratio } else { 1.0 } * (1.0 + 0.004 * (rng.f64() - 0.5));
        for trial in case["trials"].as_array_mut().unwrap() {
            (trial["wall_ns"], trial["peak_rss_bytes"]) =
                (json!((1e8 * speed * own()) as u64), json!(1 << 24));
        }
        if index % 2 == 1 {
            (case["vs_baseline"]["time"]["ratio"], case["vs_baseline"]["memory"]["ratio"]) =
                (json!(own() * (1.0 + 0.04 * (rng.f64() - 0.5))), json!(1.0));
        }
    }
    result
}

#[test]
fn compare_goes_by_ratios_and_history_names_the_commit_of_a_step() {
    let (folder, mut rng) = (Folder::with_planted(), fastrand::Rng::with_seed(1));
    folder.run(SUITE, "--out r.json", 0);
    folder.run(
        &SUITE.replace("2k, 3k]", "4k], live: 9").replace("[1, 2]", "1"),
        "--out edited.json",
        0,
    );
    let template = folder.json("r.json");
    for (name, ratio, speed) in
        [("base", 1.0, 1.0), ("slow-machine", 1.0, 3.0), ("worse", 1.1, 0.5)]
    {
        folder.write(name, made_up(&template, ratio, speed, &mut rng).to_string());
    }
    folder.weir("compare base slow-machine").exits(0);
    assert_eq!(
        folder.weir("compare base worse --format json").exits(1).json()["cases"][0]["verdict"],
        "regression"
    );
    let edited =
        folder.weir("compare base edited.json --threshold 100000% --format json").exits(0).json();
    assert!(
        ["changed", "new", "gone"].iter().all(|it| texts(
            edited["cases"].as_array().unwrap(),
            "verdict"
        )
        .contains(it))
    );

    for (dir, step) in [("flat", 1.0), ("stepped", 1.05)] {
        for run in (0..50).rev() {
            let mut result = made_up(&template, if run < 30 { 1.0 } else { step }, 1.0, &mut rng);
            (result["machine"]["commit"], result["machine"]["commit_time"]) =
                (json!(format!("c{run}")), json!(run));
            folder
                .write("run.json", result.to_string())
                .weir(&format!("history add run.json --dir {dir}"))
                .exits(0);
        }
        let shown = folder.weir(&format!("history show --dir {dir} --format json")).exits(0).json();
        let steps: Vec<_> = shown["trends"]
            .as_array()
            .unwrap()
            .iter()
            .flat_map(|it| texts(it["steps"].as_array().unwrap(), "commit"))
            .collect();
        assert!(
            if step == 1.0 {
                steps.is_empty()
            } else {
                matches!(steps[..], ["c28" | "c29" | "c30" | "c31" | "c32"])
            },
            "{steps:?}"
        );
    }
}

#[test]
#[ignore = "needs GNU parallel"]
fn the_parallel_recipe_gives_one_result() {
    let folder = Folder::with_planted();
    folder
        .write("suite.yaml", SUITE)
        .shell("HOME=$PWD $CRATE/../ci/recipes/parallel suite.yaml 3 all.json --jobs 1")
        .exits(0);
    assert_eq!(folder.json("all.json")["cases"].as_array().unwrap().len(), 10);
}

#[test]
#[ignore = "needs chromium"]
fn a_report_fits_a_phone_in_a_real_browser() {
    let folder = Folder::new();
    folder.shell("$WEIR report $CRATE/tests/stored/{result-1.json,tuning-1.state} --dir $CRATE/tests/stored --out page.html").exits(0);
    // The page allows no script of its own, so another one frames it and measures.
    let probe = "<iframe src=page.html width=360 onload=\"d = contentDocument; e = d.documentElement; document.title = \
                 [e.scrollWidth <= e.clientWidth, d.querySelectorAll('svg').length > 8, d.querySelector('svg').clientWidth > 280]\"></iframe>";
    let script = "chromium --headless --no-sandbox --user-data-dir=profile --disable-background-networking --allow-file-access-from-files --dump-dom file://$PWD/probe.html";
    assert!(
        folder
            .write("probe.html", probe)
            .shell(script)
            .exits(0)
            .out
            .contains("<title>true,true,true</title>")
    );
}
