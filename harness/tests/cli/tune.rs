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
fn a_search_that_failed_starts_again_when_it_is_resumed() {
    let folder = Folder::new();
    folder.write(
        "s.yaml",
        "allocators: [{name: a, use: system, env: {FILE: mended}}, {name: b, use: system, env: {FILE: s.yaml}}]\n\
         workloads: [{name: w, command: [sh, -c, 'test -e $FILE']}]\n\
         tune: {space: {env.K: [1, 2]}}",
    );
    let tune = "tune s.yaml --allocators a,b --budget 2 --out t.yaml --resume --format json";
    let failed = folder.weir(tune).exits(3).json();
    assert_eq!(failed["workloads"][1]["allocator"], "a");
    assert_eq!(failed["workloads"][1]["has_failed"], true);

    let resumed = folder.write("mended", "").weir(tune).exits(0).json();
    let findings = resumed["workloads"].as_array().unwrap();
    let finding_of = |name: &str| findings.iter().find(|it| it["allocator"] == name).unwrap();
    assert_eq!(finding_of("a")["tried"], 2);
    assert_eq!(finding_of("b")["candidates"], failed["workloads"][0]["candidates"]);
    assert_eq!([0, 1].map(|at| findings[at]["standing"]["rank"].as_u64()), [Some(1), Some(2)]);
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

#[test]
fn the_search_for_a_reservoir_resumes_without_trying_a_size_again() {
    let folder = Folder::new();
    folder.write(
        "s.yaml",
        "allocators: [weir]\ntune: {minimize: reservoir}\n\
         workloads: [{name: w, pattern: low-memory, limit: 4M, handler: 128K, sizes: 64, episodes: 1}]",
    );
    let tune = "tune s.yaml --out t.yaml --format json";
    let whole = folder.weir(tune).exits(0).json();
    // This is the state that an interruption after two sizes leaves. Both were too small.
    let mut state = whole.clone();
    let finding = &mut state["workloads"][0];
    finding["verdict"] = "not-confirmed".into();
    finding["best"] = serde_json::json!({});
    finding["candidates"].as_array_mut().unwrap().truncate(2);
    folder.write("t.yaml.state", state.to_string());

    let resumed = folder.weir(&format!("{tune} --resume")).exits(0).json();
    let [whole, resumed] = [&whole, &resumed].map(|state| &state["workloads"][0]);
    assert_eq!(resumed["verdict"], "better");
    assert_eq!([&resumed["best"], &resumed["tried"]], [&whole["best"], &whole["tried"]]);
}

/// The goal is a number that the program prints, so no verdict depends on noise.
const BY_COST: &str = "--metric cost=[0-9]+ --minimize cost --bound none --counters off";

/// A folder with the script `cost`, which prints its argument, or a part of that under some settings.
fn with_cost_script() -> Folder {
    let folder = Folder::new();
    folder.write(
        "cost",
        "case ${WEIR_CONF:-}${GLIBC_TUNABLES:-} in\n\
         *huge_pages:always*) echo $(($1 - 50));;\n\
         *tcache_count=1024*) echo $(($1 - 90));;\n\
         *) echo $1;;\n\
         esac",
    );
    folder
}

#[test]
fn a_command_is_tuned_and_the_last_line_runs_as_printed() {
    let folder = with_cost_script();
    let script = format!(
        "set -f; $WEIR tune {BY_COST} --budget 10 --out t.yaml -- sh cost 100 \"it's\"$'\\n''$odd *' >printed
         tail -n 1 printed >line; sh line"
    );
    assert_eq!(folder.shell(&script).exits(0).out, "50\n");
    let printed = folder.read("printed");
    for form in [
        "WEIR_CONF_DEFAULT = \"huge_pages:always\"",
        "Environment=\"LD_PRELOAD=/",
        "2.00 (2.00–2.00)",
    ] {
        assert!(printed.contains(form), "{printed}");
    }
    let state = folder.json("t.yaml.state");
    let library = folder.weir("lib").exits(0).out;
    let paste = format!("LD_PRELOAD={} WEIR_CONF=huge_pages:always", library.trim());
    assert_eq!([&state["paste"], &state["workloads"][0]["paste"]], [paste.as_str(); 2]);
    assert!(state["workloads"][0]["allocator_share"].is_number(), "it was recorded: {state}");
}

#[test]
fn the_best_tuned_allocator_is_named_even_if_it_is_not_weir() {
    let words =
        format!("tune {BY_COST} --allocators weir,system --budget 7 --format json -- sh cost 100");
    let tuned = with_cost_script().weir(&words).exits(0).json();
    assert_eq!(texts(tuned["workloads"].as_array().unwrap(), "allocator"), ["system", "weir"]);
    assert_eq!(tuned["paste"], "GLIBC_TUNABLES=glibc.malloc.tcache_count=1024");
    let ratio = tuned["workloads"][0]["standing"]["gain"]["ratio"].as_f64().unwrap();
    assert!((ratio - 0.1).abs() < 1e-9, "{ratio}");
}

#[test]
fn several_inputs_get_one_line_and_the_last_is_seen_only_by_the_confirmation() {
    let folder = with_cost_script();
    let inputs = "--input 100 --input 500 --input 200";
    let words =
        format!("tune {BY_COST} {inputs} --start system --budget 7 --out t.yaml --format json");
    let tuned = folder.weir(&format!("{words} -- sh cost {{input}}")).exits(0).json();
    let [finding] = &tuned["workloads"].as_array().unwrap()[..] else { panic!("{tuned}") };
    assert!((finding["gain"]["ratio"].as_f64().unwrap() - 410.0 / 500.0).abs() < 1e-9, "{finding}");
    assert_eq!(
        [0, 1, 2].map(|at| finding["inputs"][at]["is_unseen"] == true),
        [false, false, true]
    );
    let cases = folder.weir("run t.yaml --trials 1 --format json").exits(0).json();
    assert_eq!(
        texts(cases["cases"].as_array().unwrap(), "allocator"),
        ["system", "tuned-all"].repeat(3)
    );

    folder.weir("tune --input a -- true").refuses("has no {input}");
    folder.weir("tune --input a --input b --hold-out c -- echo {input}").refuses("echo[b]");
}

#[test]
fn a_service_is_recorded_and_tuned() {
    let folder = Folder::new();
    folder.compile("server.c", "server", &[]);
    let script = "$WEIR tune --load './server load {port}' --rounds 1 --metric 'rate:higher=rate (\\d+)' \
                  --minimize rate --budget 1 --format json -- ./server serve {port}";
    let tuned = folder.shell(script).exits(0).json();
    let finding = &tuned["workloads"][0];
    assert!(finding["verdict"] == "no-gain" && finding["allocator_share"].is_number(), "{finding}");
    let line = finding["usage"]["shell"].as_str().unwrap();
    let port = line.strip_prefix(&format!("{} ./server serve ", tuned["paste"].as_str().unwrap()));
    assert!(port.is_some_and(|port| port.parse::<u16>().is_ok()), "{line}");
}

#[test]
fn a_program_that_hardly_allocates_is_not_searched_for_time_but_is_for_memory() {
    let folder = Folder::new();
    let tuned = folder.weir("tune --budget 10m --format json -- sleep 1.5").exits(0).json();
    let finding = &tuned["workloads"][0];
    assert!(finding["note"].as_str().unwrap().contains("% of the program's time"), "{finding}");
    assert_eq!(finding["tried"], 0);
    let library = folder.weir("lib").exits(0).out;
    assert_eq!(tuned["paste"], format!("LD_PRELOAD={}", library.trim()));

    let words = "tune --minimize memory --bound 0.01 --budget 1 --format json -- sleep 0.2";
    assert_eq!(folder.weir(words).exits(0).json()["workloads"][0]["tried"], 1);
}

#[test]
fn a_program_that_cannot_be_tuned_is_named_before_the_search() {
    let folder = Folder::new();
    folder.compile("known.c", "static", &["-static"]);
    // Each run adds a line to `runs`. The first is the watched one.
    folder.write("third", "echo >>runs; test $(wc -l <runs) != 3");
    for (command, cause) in [
        ("-- false", "false fails under weir"),
        ("-- ./static", "static cannot be preloaded with weir"),
        ("-- sh third", "sh is not repeatable: it succeeded"),
        ("--exit-codes 0,1 -- sh third", "sh is not repeatable: one run ended"),
    ] {
        let ran = folder.write("runs", "").weir(&format!("tune --format json {command}")).exits(3);
        assert!(ran.errors.contains(cause), "{ran:?}");
        let finding = &ran.json()["workloads"][0];
        assert!(finding["tried"] == 0 && finding["paste"].is_null(), "{finding}");
    }
    let ran = folder.weir("tune --budget 1 --no-derive --bound 0.01 -- date +%N").exits(0);
    assert!(ran.errors.contains("date is not repeatable: its output differs"), "{ran:?}");
    folder.weir("tune --budget 1ms -- true").refuses("so the least is");
}

#[test]
fn a_program_that_cannot_be_recorded_gets_a_plain_search() {
    let folder = Folder::new();
    folder.write("shy", "test -z \"${WEIR_SPOOL:-}\"");
    let ran = folder.weir("tune --budget 2 --bound 0.01 --format json -- sh shy").exits(0);
    assert!(ran.errors.contains("sh is not recorded, so this is a plain search"), "{ran:?}");
    assert_eq!(ran.json()["workloads"][0]["tried"], 2);
}

#[test]
fn a_setting_that_changes_the_output_is_passed_over() {
    let suite = "allocators: [system]\nworkloads: [{name: w, command: [sh, -c, 'echo $K']}]\n\
                 tune: {space: {env.K: [1]}}";
    let tuned =
        Folder::new().write("s.yaml", suite).weir("tune s.yaml --format json").exits(0).json();
    assert_eq!(tuned["workloads"][0]["candidates"][0]["error"], "the program's output changed");
}

/// A folder for tuning two allocators, which the script can tell apart by `$WHO`.
fn with_a_and_b(script: &str, workload_keys: &str, tuning_keys: &str) -> Folder {
    let allocator = |name| format!("{{name: {name}, use: system, env: {{WHO: {name}}}}}");
    let suite = format!(
        "allocators: [{}, {}]\nworkloads: [{{name: w, command: [sh, script], {workload_keys}}}]\n\
         tune: {{space: {{env.K: [1]}}, {tuning_keys}}}",
        allocator("a"),
        allocator("b")
    );
    let folder = Folder::new();
    folder.write("s.yaml", suite).write("script", script);
    folder
}

const TUNE_A_AND_B: &str = "tune s.yaml --allocators a,b --out t.yaml --resume --format json";

#[test]
fn an_allocator_that_changes_the_output_ranks_last() {
    let tuned = with_a_and_b("echo $WHO", "", "").weir(TUNE_A_AND_B).exits(0).json();
    let last = &tuned["workloads"][1];
    assert_eq!(last["allocator"], "b");
    assert_eq!(last["standing"]["note"], "failed: the program's output changed");
}

#[test]
fn an_output_that_a_search_found_to_vary_fails_no_allocator_in_the_race() {
    // Once the search of `a` has begun, each run under `b` prints its process id.
    let script =
        "test $WHO$K = a1 && touch searched; test $WHO = b -a -e searched && echo $$; true";
    let tuned = with_a_and_b(script, "", "").weir(TUNE_A_AND_B).exits(0).json();
    assert!(!tuned["workloads"][1]["standing"].to_string().contains("failed"), "{tuned}");
}

#[test]
fn the_searches_are_reported_though_the_last_race_fails() {
    // Only `b` can gain. Once its search has begun, the script fails under `a`.
    let script = "if test $WHO$K = b1; then touch searched; echo 50; else echo 100; fi
                  test $WHO = b -o ! -e searched -o -e mended";
    let folder = with_a_and_b(script, "metrics: {cost: '[0-9]+'}", "minimize: cost");
    let tuned = folder.weir(TUNE_A_AND_B).exits(0).json();
    let findings = tuned["workloads"].as_array().unwrap();
    assert_eq!(texts(findings, "allocator"), ["b", "a"]);
    assert!(findings.iter().all(|it| it["tried"] == 1 && it["standing"].is_null()), "{tuned}");
    assert!(tuned.to_string().contains("are not ranked on w"), "{tuned}");
    assert!(tuned["paste"].as_str().unwrap().contains("K=1"), "{tuned}");

    let resumed = folder.write("mended", "").weir(TUNE_A_AND_B).exits(0).json();
    let best = &resumed["workloads"][0];
    assert!(best["allocator"] == "b" && best["standing"]["gain"]["ratio"] == 0.5, "{resumed}");
    assert!(!resumed.to_string().contains("are not ranked"), "{resumed}");
}
