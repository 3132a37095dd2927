//! `weir tune` on real processes. The search itself is tested on a simulated machine.

use crate::*;

#[test]
fn a_gain_comes_as_a_suite_and_a_line_to_paste_and_is_not_searched_twice() {
    let folder = Folder::with_planted();
    folder.write(
        "s.yaml",
        "allocators: [{name: p, library: ./planted.so, env: {GROW: 4000}}]\nworkloads: [{name: w, pattern: batch, ops: 5k, live: 5k}]\n\
         tune: {minimize: memory, space: {env.GROW: [0, 2000]}}",
    );
    folder.shell("mkdir out").exits(0);
    let tuned = folder.weir("tune s.yaml --out out/tuned.yaml --format json").exits(0).json();
    let found = &tuned["workloads"][0];
    assert_eq!(
        [&found["verdict"], &found["best"]["env.GROW"], &found["tried"], &found["paste"]],
        [&Value::from("better"), &0.into(), &2.into(), &"GROW=0".into()]
    );
    let cases = folder.weir("run out/tuned.yaml --trials 1 --format json").exits(0).json();
    assert!(cases["cases"][1]["vs_baseline"]["memory"]["ratio"].as_f64().unwrap() < 0.2);
    assert_eq!(
        folder.weir("tune s.yaml --out out/tuned.yaml --resume --format json").exits(0).json(),
        tuned
    );
}

#[test]
fn an_interrupted_search_prints_its_best_as_not_confirmed() {
    let folder = Folder::new();
    folder.write("s.yaml", "allocators: [system]\nworkloads: [{name: w, command: ['true']}]\ntune: {space: {env.K: 0..1000000}}");
    let script = "set -m; $WEIR tune s.yaml --budget 100000 --out t.yaml & until test -e t.yaml.state; do sleep 0.05; done; kill -INT $!; wait $!";
    assert!(folder.shell(script).exits(130).out.contains("best so far, not confirmed"));
    let tried = folder.json("t.yaml.state")["workloads"][0]["tried"].as_u64().unwrap();
    let resumed = folder
        .weir(&format!("tune s.yaml --budget {} --out t.yaml --resume --format json", tried + 1))
        .exits(0)
        .json();
    assert_eq!(resumed["workloads"][0]["tried"], tried + 1);
}

#[test]
fn the_smallest_reservoir_works_and_a_quarter_less_does_not() {
    let (folder, workloads) = (
        Folder::new(),
        "workloads: [{name: w, pattern: low-memory, limit: 8M, handler: 1M, sizes: 64..1024, episodes: 2}]",
    );
    folder
        .write("s.yaml", format!("allocators: [weir]\n{workloads}\ntune: {{minimize: reservoir}}"));
    let size = folder.weir("tune s.yaml --format json").exits(0).json()["workloads"][0]["best"]["reservoir"].as_u64().unwrap();
    let cases = folder.run(
        &format!("allocators: [{{use: weir, reservoir: [{size}, {}]}}]\n{workloads}", size / 4 * 3),
        "--trials 1",
        0,
    );
    assert_eq!([0, 1].map(|at| cases[at]["trials"][0]["metrics"]["survived"] == 1), [true, false]);
}
