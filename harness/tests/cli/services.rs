//! Services: a planted server with known figures and faults, and then the shipped suite.

use std::net::{Ipv4Addr, TcpListener};
use std::time::{Duration, Instant};

use crate::processes::{ABORTS, assert_failed, figure, warnings};
use crate::*;

const MIB: f64 = (1 << 20) as f64;
const SERVE: &str = "service: [./server, serve, '{port}']";
const LOAD: &str = "load: [./server, load, '{port}']";
const RATE: &str = r"metrics: {rate: {match: 'rate (\d+)', better: higher}}";

fn with_server() -> Folder {
    let folder = Folder::with_planted();
    folder.compile("server.c", "server", &[]);
    folder
}

/// A suite with one service, whose servers add their ids to the file `pids`.
fn suite(allocators: &str, keys: &[&str]) -> String {
    let mut keys = keys.to_vec();
    for default in ["rounds: 2", "idle: 0s", "env: {PIDS: pids}"] {
        let (name, _) = default.split_once(' ').unwrap();
        if !keys.iter().any(|key| key.starts_with(name)) {
            keys.push(default);
        }
    }
    format!("allocators: [{allocators}]\nworkloads: [{{name: s, {}}}]\n", keys.join(", "))
}

fn with_quirk(quirk: &str) -> String {
    format!("service: [./server, serve, '{{port}}', {quirk}]")
}

/// Waits for something that must happen, however slow the machine is.
#[track_caller]
fn wait_until(mut has_happened: impl FnMut() -> bool) {
    let start = Instant::now();
    while !has_happened() {
        assert!(start.elapsed() < Duration::from_secs(30), "it never happened");
        std::thread::sleep(Duration::from_millis(10));
    }
}

fn server_pids(folder: &Folder) -> Vec<String> {
    let text = std::fs::read_to_string(folder.path("pids")).unwrap_or_default();
    text.lines().map(String::from).collect()
}

fn running_servers(folder: &Folder) -> usize {
    // A zombie has no executable.
    let is_running = |pid: &&String| Path::new("/proc").join(pid).join("exe").exists();
    server_pids(folder).iter().filter(is_running).count()
}

#[test]
fn a_service_has_its_metrics_its_peak_and_its_idle_memory() {
    let folder = with_server();
    folder.write("load", "echo \"$1 $2 ${LD_PRELOAD:-plain}\" >>loads; ./server load $1");
    let load = "load: [sh, load, '{port}', '{dir}']";
    let allocators = "system, {name: quick, use: weir, env: {RATE: 150}}";
    let suite = suite(allocators, &[SERVE, load, RATE, "rounds: 3", "warmup: 1", "idle: 3s"]);
    let cases = folder.run(&suite, "--trials 2 --shard 1/1 --out r.json", 0);

    let rate = &cases[1]["vs_baseline"]["metrics"]["rate"];
    assert!((rate["low"].as_f64().unwrap() - 1.5).abs() < 1e-9 && rate["verdict"] == "better");
    for case in &cases {
        assert!((32.0..40.0).contains(&(figure(case, "peak_total_bytes") / MIB)), "{case}");
        assert!(figure(case, "idle_bytes") < 8.0 * MIB, "{case}");
        assert_eq!(case["trials"][0]["rounds"].as_array().unwrap().len(), 3);
        assert!(case["detail"]["memory"]["samples"].as_array().unwrap().len() > 3);
        assert_eq!(case["processes"].as_array().unwrap().len(), 1, "the load is no part of it");
    }
    for measure in ["cpu", "idle_memory"] {
        assert!(cases[1]["vs_baseline"][measure]["high"].is_number());
    }

    // Two allocators have a watched run and two trials each, with four runs of the load in each.
    let loads = folder.read("loads");
    let lines: Vec<_> = loads.lines().collect();
    assert!(lines.len() == 24 && lines.iter().all(|line| line.ends_with(" plain")), "{loads}");
    assert!(lines.chunks(2).all(|round| round[0] != round[1]), "they take turns: {loads}");
    assert_eq!(lines.iter().collect::<std::collections::HashSet<_>>().len(), 6);
    assert!(lines.iter().all(|line| !Path::new(line.split(' ').nth(1).unwrap()).exists()));
    assert_eq!((server_pids(&folder).len(), running_servers(&folder)), (6, 0));

    let csv = folder.weir("merge r.json --out again.json --format csv").exits(0).out;
    assert!(csv.contains(",idle_bytes,") && csv.contains(",rate_ratio,"), "{csv}");
    folder.weir("report r.json --out r.html").exits(0);
    assert!(folder.read("r.html").contains("rate / system; higher is better"));
}

#[test]
fn the_processor_time_is_the_servers_and_not_the_loads() {
    let folder = with_server();
    folder.compile("tree.c", "tree", &[]);
    // This load uses 400 ms of processor time, and never calls the server.
    let suite = suite("system", &[SERVE, "load: [./tree, ignored]", "rounds: 1"]);
    let case = &folder.run(&suite, "--trials 1", 0)[0];
    assert!(
        figure(case, "cpu_ns") < 50e6 && figure(case, "peak_total_bytes") < 8.0 * MIB,
        "{case}"
    );
}

#[test]
fn a_server_does_not_run_during_anothers_turn() {
    let folder = with_server();
    let count_running = "for pid in $(cat pids); do grep -s '^State:' /proc/$pid/status; done \
                         | grep -vc 'stop' | sed 's/^/rate /'";
    // A server stops only when it next gets a processor. One that was never told to stays awake.
    let wait = "for i in $(seq 200); do [ \"$(count)\" = 'rate 1' ] && break; sleep 0.05; done";
    folder.write("load", format!("count() {{ {count_running}; }}; {wait}; count"));
    let suite = suite("system, weir", &[SERVE, "load: [sh, load]", RATE, "ready: {output: ready}"]);
    for case in folder.run(&suite, "--trials 1", 0) {
        assert_eq!(case["trials"][0]["metrics"]["rate"], 1, "{case}");
    }
}

#[test]
fn daemons_wrappers_and_each_kind_of_readiness_work() {
    let folder = with_server();
    let wrapper = "service: [sh, -c, 'sleep 0.1; ./server serve {port}; true']";
    let by_file = ["service: [sh, '{dir}/start']", "files: {start: 'exec ./server serve {port}'}"];
    for keys in [
        &[&with_quirk("daemon")[..], LOAD][..],
        &[wrapper, LOAD],
        &[wrapper, LOAD, "ready: {output: '^ready to'}", "stop: SIGINT"],
        &[wrapper, LOAD, "ready: {command: [./server, load, '{port}']}"],
        &[by_file[0], by_file[1], LOAD, "setup: [./server, load, '{port}']"],
    ] {
        let case = &folder.run(&suite("weir", keys), "--trials 1 --timeout 6s", 0)[0];
        assert!(figure(case, "peak_total_bytes") > 32.0 * MIB, "{keys:?}: {case}");
        assert_eq!(running_servers(&folder), 0);
    }
    let flags =
        r"--allocators system,weir --trials 1 --rounds 1 --idle 0s --interleave runs --full";
    let exec = format!(
        "$WEIR exec {flags} --load './server load {{port}}' --metric 'rate=rate (\\d+)' \
         -- ./server serve {{port}}"
    );
    assert!(folder.shell(&exec).exits(0).out.contains("Memory when idle"));
}

#[test]
fn each_fault_of_a_service_gets_a_status_and_a_cause() {
    let folder = with_server();
    let early = "service: [sh, -c, 'echo bad config; exit 5']";
    let silent = "service: [sh, -c, 'echo still loading; sleep 100']";
    let bad_load = "load: [sh, -c, 'echo refused >&2; exit 1']";
    let no_match = "metrics: {p99: 'p99 (.*)'}";
    let faults: [(&[&str], _, _); 9] = [
        (&[early, LOAD], "crashed", "exit status: 5: bad config"),
        (&["service: ['true']", LOAD], "crashed", "before it was ready"),
        (&[silent, LOAD], "timeout", "has {port}: still loading"),
        (&[&with_quirk("deaf"), LOAD], "timeout", "SIGTERM, and was killed: ready to serve"),
        (&[&with_quirk("once"), LOAD], "crashed", "before it was told to stop"),
        (&[&with_quirk("fragile"), LOAD], "crashed", "as it stopped"),
        (&[SERVE, bad_load], "crashed", "the load ended with exit status: 1: refused"),
        (&[SERVE, LOAD, no_match], "crashed", "matches nothing: rate 100"),
        (&[SERVE, LOAD, "setup: ['false']"], "crashed", "`setup` ended"),
    ];
    for (keys, status, cause) in faults {
        let timeout = if status == "timeout" { "6s" } else { "30s" };
        let flags = format!("--trials 1 --timeout {timeout}");
        assert_failed(&folder.run(&suite("system", keys), &flags, 3)[0], status, cause);
        assert_eq!(running_servers(&folder), 0);
    }

    for (keys, cause) in [
        (&[SERVE][..], "needs a `load`"),
        (&[SERVE, LOAD, "stop: TREM"], "TERM, INT"),
        (&[SERVE, LOAD, "ready: {output: '('}"], "no regular expression"),
        (&[SERVE, LOAD, "files: {../x: y}"], "not a plain file name"),
        (&[SERVE, "load: ./server load"], "list of words"),
        (&[SERVE, "load: [no-such-load]"], "`load`"),
    ] {
        folder.write("suite.yaml", suite("system", keys)).weir("check suite.yaml").refuses(cause);
    }
}

#[test]
fn a_worker_that_crashes_and_is_replaced_fails_the_case() {
    let folder = with_server();
    let suite = suite(&format!("system, {ABORTS}"), &[&with_quirk("workers"), LOAD]);
    let cases = folder.run(&suite, "--trials 1", 3);
    assert_eq!(cases[0]["processes"][0]["count"], 2);
    assert_failed(&cases[1], "crashed", "server died of SIGABRT");
}

#[test]
fn a_port_that_is_taken_is_tried_again_with_another() {
    let folder = with_server();
    // The first server waits until this test has taken its port.
    let wait =
        "test -e port || { echo $1 >new; mv new port; until [ -e taken ]; do sleep 0.01; done; }";
    folder.write("wait", wait);
    folder.write("suite.yaml", suite("system", &[SERVE, LOAD, "prepare: [sh, wait, '{port}']"]));
    let mut command = folder.command(WEIR);
    command.args(["run", "suite.yaml", "--trials", "1"]);
    let weir = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    wait_until(|| folder.path("port").exists());
    let port: u16 = folder.read("port").trim().parse().unwrap();
    let stranger = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).unwrap();
    folder.write("taken", "");

    let ran = Ran::from(weir.wait_with_output().unwrap()).exits(0);
    assert!(!ran.errors.contains("fails while it is watched"), "{ran:?}");
    stranger.set_nonblocking(true).unwrap();
    assert!(stranger.accept().is_err(), "weir must not talk to a server that is not its own");
}

#[test]
fn no_server_outlives_weir_or_its_launcher() {
    let folder = with_server();
    let daemon = "service: [setsid, -f, ./server, serve, '{port}', deaf]";
    let load = "load: [sh, -c, 'touch loading; sleep 100']";
    // A server listens before it adds its id to `pids`, and prints this line after.
    folder.write("suite.yaml", suite("system, weir", &[daemon, load, "ready: {output: ready}"]));
    for kill in
        ["kill -KILL $weir", "kill -TERM $weir", "kill -KILL $(cat /proc/$weir/task/*/children)"]
    {
        folder.shell("rm -f pids loading").exits(0);
        let mut command = folder.command(WEIR);
        command.args(["run", "suite.yaml", "--trials", "1"]).env("TMPDIR", folder.path(""));
        let mut weir = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        wait_until(|| folder.path("loading").exists());
        let pids = server_pids(&folder);
        assert_eq!(running_servers(&folder), 2);

        folder.shell(&format!("weir={}; {kill}", weir.id())).exits(0);
        wait_until(|| pids.iter().all(|pid| !Path::new("/proc").join(pid).join("exe").exists()));
        weir.kill().unwrap();
        weir.wait().unwrap();
        wait_until(|| running_servers(&folder) == 0);
    }
}

#[test]
fn a_metric_works_in_gate_compare_history_and_tune() {
    let folder = Folder::new();
    let suite_with = |rate: u32| {
        folder.write("print", format!("echo rate ${{RATE:-{rate}}} ms 5"));
        "allocators: [{name: base, use: system, env: {RATE: 100}}, system]\n\
         workloads: [{name: w, command: [sh, print], \
                      metrics: {rate: {match: 'rate (\\d+)', better: higher}, ms: 'ms (\\d+)'}}]\n\
         tune: {start: base, minimize: rate, space: {env.RATE: [50, 100, 200]}}"
    };
    for (rate, file) in [(100, "old.json"), (10, "new.json")] {
        folder.run(suite_with(rate), &format!("--trials 3 --out {file}"), 0);
        // A run takes a millisecond, so three trials' times could differ severalfold by chance.
        let mut result = folder.json(file);
        for case in result["cases"].as_array_mut().unwrap() {
            for trial in case["trials"].as_array_mut().unwrap() {
                trial["wall_ns"] = 1_000_000.into();
            }
        }
        folder.write(file, result.to_string());
    }

    // The threshold is far beyond what the machine's noise does to the times.
    let verdict = |words: &str| {
        let judgements = folder.weir(&format!("{words} --threshold 400% --format json")).json();
        assert!(judgements["notes"].to_string().contains("ms is not judged"), "{judgements}");
        judgements["cases"].as_array().unwrap().last().unwrap().clone()
    };
    for words in ["gate suite.yaml --base base --new system", "compare old.json new.json"] {
        let case = verdict(words);
        assert!(case["verdict"] == "regression" && case["note"] == "rate", "{case}");
        assert!((case["metrics"]["rate"]["ratio"].as_f64().unwrap() - 0.1).abs() < 1e-9);
    }
    assert_ne!(verdict("compare new.json old.json")["verdict"], "regression");

    folder.weir("history add new.json --dir . --commit abc").exits(0);
    let trends = folder.weir("history show --dir . --format json").exits(0).json();
    let rate = trends["trends"].as_array().unwrap().iter().find(|it| it["measure"] == "rate");
    assert_eq!(rate.unwrap()["ratios"][0], 0.1);

    let tuned = folder.weir("tune suite.yaml --budget 3 --format json").exits(0).json();
    let finding = &tuned["workloads"][0];
    assert_eq!(finding["best"]["env.RATE"].to_string().trim_matches('"'), "200");
    assert!((finding["gain"]["ratio"].as_f64().unwrap() - 2.0).abs() < 1e-9, "{finding}");
    folder.weir("tune suite.yaml --minimize idle_memory").refuses("needs a service");
}

#[test]
fn a_server_that_is_not_installed_is_skipped_with_its_package() {
    let keys = ["service: [no-such-server]", LOAD, "packages: {no-such-server: its-package}"];
    let case = &Folder::new().run(&suite("system", &keys), "", 0)[0];
    assert_failed(case, "unsupported", "install its-package");
}

#[test]
fn record_passes_a_signal_on_and_the_trace_is_whole() {
    let folder = with_server();
    for server in ["exec ./server serve $0", "./server serve $0; true"] {
        let port =
            TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap().local_addr().unwrap().port();
        folder.shell("rm -f pids t.trace*").exits(0);
        let mut command = folder.command(WEIR);
        command.args(["record", "--out", "t.trace", "--", "sh", "-c", server, &port.to_string()]);
        command.env("PIDS", "pids").stdout(Stdio::piped()).stderr(Stdio::piped());
        let weir = command.spawn().unwrap();
        wait_until(|| running_servers(&folder) == 1);
        folder.shell(&format!("./server load {port}; kill -TERM {}", weir.id())).exits(0);

        Ran::from(weir.wait_with_output().unwrap()).exits(128 + 15);
        assert_eq!(running_servers(&folder), 0);
        let summary = folder.shell("$WEIR inspect t.trace.*.server --format json").exits(0).json();
        assert!((20_000..20_020).contains(&summary["allocations"].as_u64().unwrap()), "{summary}");
    }
}

/// Runs the shipped suite with less work, and checks that weir served each server. `allocator` takes
/// the place of weir's entry in the suite.
fn check_shipped_suite(folder: &Folder, weir: &str, allocator: &str) {
    let shipped = std::fs::read_to_string(in_crate("../configs/services.yaml")).unwrap();
    let mut smaller =
        shipped.replace("idle: 11s", "idle: 0s").replace("keys = 100000", "keys = 10000");
    for rounds in ["rounds: 16", "rounds: 3"] {
        smaller = smaller.replace(rounds, "rounds: 1");
    }
    let (before, after) = smaller.split_once("  - weir\n").unwrap();
    folder.write("services.yaml", format!("{before}  - {allocator}\n{after}"));
    let run = "run services.yaml --allocators weir --trials 1 --format json";
    let cases = folder.shell(&format!("{weir} {run}")).exits(0).json()["cases"].clone();
    let cases = cases.as_array().unwrap();
    assert_eq!(texts(cases, "status"), ["ok"; 5], "{cases:?}");
    for case in cases {
        assert_eq!(case["processes"][0]["malloc"], "libweir.so", "{case}");
        assert!(!warnings(case).contains("watched,"), "{case}");
    }
    assert!(
        warnings(&cases[0]).contains("redis-server links an allocator of its own, libjemalloc")
    );
    assert_eq!(cases[3]["processes"][0]["count"], 5, "nginx has four workers");
}

#[test]
#[ignore = "needs root, redis-server, memcached, nginx-light, apache2-utils and postgresql"]
fn the_shipped_services_run_as_root_and_as_an_ordinary_user() {
    check_shipped_suite(&Folder::new(), "$WEIR", "weir");
    let folder = Folder::new();
    check_shipped_suite(&folder, folder.weir_as_nobody(), "weir");
}

/// A report would end the server, and so fail its case.
#[test]
#[ignore = "needs redis-server, memcached, nginx-light, apache2-utils and postgresql"]
fn the_shipped_services_run_with_guard_pages_and_samples() {
    let guarded = "{name: weir, use: weir, guard_every: 64KiB, sample_every: 512KiB}";
    check_shipped_suite(&Folder::new(), "$WEIR", guarded);
}

#[test]
#[ignore = "needs redis-server and redis-tools"]
fn debians_redis_cannot_have_the_c_librarys_malloc() {
    let script = "$WEIR exec --allocators system --format json --rounds 1 --idle 0s \
                  --load 'redis-cli -h 127.0.0.1 -p {port} ping' \
                  -- redis-server --bind 127.0.0.1 --port {port} --save ''";
    let ran = Folder::new().shell(script).exits(3);
    assert_failed(&ran.json()["cases"][0], "not-loaded", "its malloc comes from libjemalloc.so.2");
}

#[test]
#[ignore = "needs root and memcached"]
fn record_follows_a_server_that_gives_up_root() {
    let folder = Folder::new();
    let port = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap().local_addr().unwrap().port();
    let mut command = folder.command(WEIR);
    command.args(["record", "--out", "t.trace", "--", "memcached", "-u", "nobody"]);
    command.args(["-l", "127.0.0.1", "-p", &port.to_string()]);
    let weir = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    wait_until(|| std::net::TcpStream::connect((Ipv4Addr::LOCALHOST, port)).is_ok());
    folder.shell(&format!("kill -TERM {}", weir.id())).exits(0);
    let ran = Ran::from(weir.wait_with_output().unwrap()).exits(0);
    assert!(
        ran.errors.contains("calls of memcached") && !ran.errors.contains("warning"),
        "{ran:?}"
    );
}
