//! `weir run`, and what it measures.

use crate::*;

const TINY: &str = "ops: 20k, live: 200";

#[test]
fn every_pattern_gives_one_checksum_under_every_allocator_and_seed() {
    let patterns = [
        "churn",
        "batch",
        "pipeline",
        "server",
        "trees",
        "grow",
        "phases",
        "false-sharing",
        "requests",
        "graph",
    ];
    let workloads = patterns
        .map(|name| format!("{{name: {name}, pattern: {name}, threads: 2, ops: 3k, live: 100}}"))
        .join(",");
    let (folder, suite) = (
        Folder::new(),
        format!("allocators: [system, jemalloc, mimalloc, weir]\nworkloads: [{workloads}]"),
    );
    let cases = folder.run(&suite, "--trials 2", 0);
    for race in cases.chunks(4) {
        assert_eq!(
            (race[0]["allocator"].as_str(), race[0]["vs_baseline"].is_null()),
            (Some("jemalloc"), true)
        );
        let sums = |trial: usize| {
            race.iter()
                .map(|case| case["trials"][trial]["checksum"].as_str().unwrap())
                .collect::<Vec<_>>()
        };
        assert!(sums(0) == [sums(0)[0]; 4] && sums(0) != sums(1));
        let time = &race[3]["vs_baseline"]["time"];
        assert!(
            [&time["low"], &time["ratio"], &time["high"]]
                .map(|it| it.as_f64().unwrap())
                .is_sorted()
        );
    }
    let again =
        folder.run(&suite, "--trials 1 --workloads trees --allocators weir --interleave runs", 0);
    assert_eq!(again[0]["trials"][0]["checksum"], cases[16]["trials"][0]["checksum"]);
}

#[test]
fn a_combination_that_cannot_work_is_unsupported_and_no_failure() {
    let suite = format!(
        "allocators: [{{name: w, use: weir, pool: [msc, mfs, mvff, mvt, mbr, ams], buffered: [true, false]}}]\nworkloads:\n\
         - {{name: one, pattern: requests, sizes: 64, {TINY}}}\n- {{name: many, pattern: graph, threads: 2, ops: 100k, live: 200}}"
    );
    let cases = Folder::new().run(&suite, "--trials 1", 0);
    let marks: String =
        texts(&cases, "status").iter().map(|it| if *it == "ok" { '+' } else { '-' }).collect();
    assert_eq!(marks, ["+++++++-+---", "++--+++---+-"].concat());
    assert!(cases[14]["error"].as_str().unwrap().contains("one size"));
    let metric =
        |case: usize, name: &str| cases[case]["trials"][0]["metrics"][name].as_u64().unwrap();
    assert!(
        metric(4, "buffer_fills") > 0
            && metric(5, "buffer_fills") == 0
            && metric(22, "collections") > 0
    );
}

#[test]
fn a_reservoir_lets_the_handler_survive() {
    let suite = "allocators: [system, {name: w, use: weir, reservoir: [0, 1M]}, {name: so, library: weir, reservoir: 1M}]\n\
                 workloads: [{name: w, pattern: low-memory, limit: 16M, handler: 256k, handler_blocks: [many, one], episodes: 5}]";
    for race in Folder::new().run(suite, "--trials 1", 0).chunks(4) {
        let metric = |name| {
            race.iter()
                .map(|case| case["trials"][0]["metrics"][name].as_f64().unwrap())
                .collect::<Vec<_>>()
        };
        assert_eq!(
            metric("survived").iter().map(|&it| it == 1.0).collect::<Vec<_>>(),
            [false, false, true, true]
        );
        assert!(metric("usable_bytes").iter().all(|&it| (11e6..17e6).contains(&it)));
        assert_eq!(texts(race, "limited_by")[..2], ["resource limit", "commit limit"]);
        assert!(race[0]["trials"][0]["checksum"].is_null());
    }
}

#[test]
fn options_that_have_no_effect_are_refused_and_inherited_ones_are_dropped() {
    let folder = Folder::new();
    let run = |allocator: &str| {
        folder.write("s.yaml", format!("trials: 1\nallocators: [{allocator}]\nworkloads: [{{name: w, pattern: churn, {TINY}}}]")).weir("run s.yaml")
    };
    run("{use: jemalloc, options: {narenas: 1, dirty_decay_ms: -1, tcache: false, thp: never}}, {use: mimalloc, options: {purge_delay: 0}}, {use: system, options: {tcache_count: 100}}").exits(0);
    run("{use: jemalloc, options: {narenaz: 1}}").refuses("narenaz");
    run("{use: jemalloc, options: {tcache_max: 999999999}}").refuses("did not take effect");
    run("{use: mimalloc, options: {purge_dely: 1}}").refuses("no option `purge_dely`");
    run("{use: system, options: {tcache_cuont: 1}}").refuses("no option `tcache_cuont`");
    run("weir").exits(0);
    let ran = folder.shell("WEIR_CONF=commit_limit:1 $WEIR run s.yaml").exits(0);
    assert!(ran.errors.contains("without these settings from your environment: WEIR_CONF"));
}

#[test]
fn every_format_has_the_cases_and_keeps_names_as_text() {
    let (folder, name) = (Folder::new(), "=1+1 <b>|*名前*");
    folder.write("s.yaml", format!("trials: 2\nallocators: [system, weir]\nworkloads: [{{name: '{name}', pattern: churn, {TINY}}}]"));
    let format = |format: &str| {
        folder.weir(&format!("run s.yaml --counters off --format {format}")).exits(0)
    };
    let table = format("table").out;
    assert!(
        table.contains(name)
            && table.lines().all(|line| line.chars().count() <= 80)
            && !table.contains('\x1b')
    );
    assert!(format("markdown").out.contains("**=1+1 &lt;b&gt;\\|\\*名前\\***"));
    let csv = format("csv").out;
    assert!(
        csv.lines().count() == 3
            && csv.lines().skip(1).all(|line| line.starts_with("'=1+1") && !line.contains(",0,0,"))
    );
    assert!(format("bmf").json()[format!("{name}/1/weir")]["time-ratio"]["upper_value"].is_f64());
    assert!(
        format("github")
            .json()
            .as_array()
            .unwrap()
            .iter()
            .all(|it| it["value"].is_number() && it["unit"].is_string())
    );
    assert!(
        format("json").json()["cases"][0]["trials"][0]["counters"]
            .as_object()
            .unwrap()
            .values()
            .all(Value::is_null)
    );
}

#[test]
fn detail_shows_a_hoard_in_memory_and_a_stall_in_the_tail() {
    let suite = "allocators: [system, {name: p, library: ./planted.so, env: {FAULT: [hoard, stall]}}]\nworkloads: [{name: w, pattern: churn, ops: 40k, live: 1k}]";
    let cases = Folder::with_planted().run(suite, "--trials 1 --detail --detail-wait 10ms,20ms", 0);
    let figure =
        |case: usize, pointer: &str| cases[case].pointer(pointer).unwrap().as_f64().unwrap();
    for pointer in [
        "/trials/0/peak_rss_bytes",
        "/detail/memory/peak_rss_bytes",
        "/detail/memory/held/1/rss_bytes",
    ] {
        assert!(
            (62.0..68.0).contains(&((figure(1, pointer) - figure(0, pointer)) / 1048576.0)),
            "{pointer}: {}",
            figure(1, pointer)
        );
    }
    assert!(
        figure(1, "/detail/memory/fragmentation") > 0.99
            && (2e5..3.3e5).contains(&figure(1, "/detail/memory/peak_live_bytes"))
    );
    assert!(
        figure(2, "/detail/latency/alloc/p999_ns") >= 1e6
            && figure(2, "/detail/latency/alloc/p50_ns") < 1e6
    );
}

#[test]
fn a_workload_that_cannot_fit_or_a_missing_file_is_refused_before_anything_runs() {
    let folder = Folder::new();
    for (workload, cause) in [
        ("pattern: churn, ops: 1G, live: 1G, sizes: 1M", "is available"),
        ("trace: gone.zip", "gone.zip"),
        ("command: [no-such-program]", "no-such-program"),
    ] {
        folder.write("s.yaml", format!("allocators: [system]\nworkloads: [{{name: first, command: [touch, ran]}}, {{name: w, {workload}}}]"));
        ["run s.yaml", "check s.yaml"]
            .into_iter()
            .for_each(|words| folder.weir(words).refuses(cause));
    }
    folder
        .write("s.yaml", "allocators: [system]\nworkloads: [{name: first, command: [touch, ran]}]")
        .weir("check s.yaml")
        .exits(0);
    folder.weir("run s.yaml --out gone/result.json").refuses("gone/result.json: No such file");
    folder.weir("run quik").refuses("did you mean `quick`");
    assert!(!folder.path("ran").exists());
}

#[test]
fn a_program_of_a_few_lines_adds_an_allocator_and_a_pattern() {
    let folder = Folder::new();
    folder.write("s.yaml", format!("trials: 1\nallocators: [weir, padded]\nworkloads: [{{name: w, pattern: ring, threads: 2, {TINY}}}]"));
    let example = Path::new(WEIR).with_file_name("examples/own_allocator");
    let cases = Ran::from(
        folder.command(example).args(["run", "s.yaml", "--format", "json"]).output().unwrap(),
    )
    .exits(0)
    .json();
    assert_eq!(
        (&cases["cases"][1]["allocator"], &cases["cases"][1]["trials"][0]["ops"]),
        (&"padded".into(), &40_000.into())
    );
}

#[test]
fn counters_that_cannot_be_had_are_an_error_with_a_remedy() {
    let folder = Folder::new();
    folder
        .shell("PATH=/nowhere $WEIR run --counters simulated")
        .refuses("apt-get install valgrind");
    let findings = folder.weir("doctor --format json").exits(0).json();
    if findings[0]["remedy"].is_string() {
        folder.weir("run --counters hardware").refuses("help: ");
    }
    assert_eq!(texts(findings.as_array().unwrap(), "topic").last(), Some(&"noise"));
}

#[test]
#[ignore = "needs valgrind"]
fn simulated_instructions_repeat_and_double_with_the_work() {
    let suite = "allocators: [system, weir]\nworkloads: [{name: w, pattern: churn, ops: [25k, 50k], live: 200}]";
    let [first, second] = [(); 2].map(|()| {
        let cases = Folder::new().run(suite, "--trials 1 --counters simulated", 0);
        cases
            .iter()
            .map(|case| case["trials"][0]["counters"]["instructions"].as_f64().unwrap())
            .collect::<Vec<_>>()
    });
    assert!(
        first.iter().zip(&second).all(|(a, b)| (a / b - 1.0).abs() < 0.005),
        "{first:?} {second:?}"
    );
    assert!((0..2).all(|at| (1.95..2.05).contains(&(first[at + 2] / first[at]))), "{first:?}");
}

#[test]
#[ignore = "needs WEIR_TEST_DATA"]
fn public_traces_and_profiles_run_under_three_allocators() {
    let data = std::env::var("WEIR_TEST_DATA").unwrap();
    let suite = format!(
        "allocators: [system, jemalloc, weir]\nworkloads:\n- {{name: a, trace: '{data}/systemui.zip'}}\n\
         - {{name: b, pattern: churn, ops: 100k, sizes: {{profile: '{data}/TCMALLOC_0.csv'}}}}"
    );
    for (race, ops) in Folder::new().run(&suite, "--trials 1", 0).chunks(3).zip([421_234, 100_000])
    {
        assert!(race.iter().all(|it| it["trials"][0]["ops"] == ops
            && it["trials"][0]["checksum"] == race[0]["trials"][0]["checksum"]));
    }
}
