//! Heap profiles: taking them, naming their call sites, and drawing them.

// `shares` compiles this one. It is named here so that rustfmt finds it.
#[cfg(false)]
mod holders;
mod shares;
mod symbols;

use std::io::{BufRead, BufReader, Write};

use crate::*;

/// The exit status of the planted programs.
const HOLDERS_STATUS: i32 = 7;
const OPTIMIZED: &[&str] = &["-g", "-O2", "-fomit-frame-pointer", "-Wl,--build-id"];

fn with_holders() -> Folder {
    let folder = Folder::new();
    folder.compile("holders.c", "holders", OPTIMIZED);
    folder
}

/// The sites of one breakdown, in what `weir profile --format json` prints.
fn sites<'a>(findings: &'a Value, subject: &str) -> &'a [Value] {
    let breakdowns = findings["breakdowns"].as_array().unwrap();
    let breakdown = breakdowns.iter().find(|it| it["subject"] == subject).unwrap();
    breakdown["sites"].as_array().unwrap()
}

/// What `weir profile` finds in stored profiles.
#[track_caller]
fn show(folder: &Folder, arguments: &str) -> Value {
    folder.weir(&format!("profile {arguments} --format json")).exits(0).json()
}

#[test]
fn a_slow_leak_in_a_service_is_the_first_line_of_the_difference() {
    let folder = Folder::new();
    folder.compile("leaky.c", "leaky", OPTIMIZED);
    let mut service = folder
        .command("./leaky")
        .env("LD_PRELOAD", folder.weir("lib").exits(0).out.trim())
        .env("WEIR_CONF", "sample_every:32KiB,profile_signal:usr2,profile_file:heap.pb.gz")
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut requests = service.stdin.take().unwrap();
    let mut answers = BufReader::new(service.stdout.take().unwrap()).lines();
    for (name, rounds) in [("earlier", 1), ("later", 2)] {
        for _ in 0..rounds {
            writeln!(requests).unwrap();
            answers.next().unwrap().unwrap();
        }
        folder.weir(&format!("profile --pid {} --out {name}.pb.gz", service.id())).exits(0);
    }
    drop(requests);
    assert!(service.wait().unwrap().success());

    // Alone, a profile points at the table.
    assert_eq!(sites(&show(&folder, "later.pb.gz"), "in_use")[0]["function"], "main");
    let difference = folder.weir("profile earlier.pb.gz later.pb.gz").exits(0);
    let mut rows = difference.out.lines().skip_while(|line| !line.starts_with("call site"));
    assert!(rows.nth(1).unwrap().starts_with("log_error "), "{difference:?}");
    assert_eq!(difference.errors, "");
    assert!(folder.weir("profile later.pb.gz earlier.pb.gz").errors.contains("the older one"));

    folder.weir("report earlier.pb.gz later.pb.gz --out leak.html").exits(0);
    let page = folder.read("leak.html");
    let (growth, _) = page.split_once("<h1>Heap profile: earlier.pb.gz").unwrap();
    assert!(growth.contains("<h2>Growth: +") && growth.contains("<title>log_error: "));
}

#[test]
fn a_process_that_cannot_answer_gets_no_signal() {
    let folder = Folder::new();
    let asking = "sample_every:1M,profile_signal:usr2,profile_file:heap.pb.gz";
    for (settings, cause) in [("", "no `profile_signal`"), (asking, "does not handle")] {
        // It does not run on weir, so the signal would end it.
        let mut process = folder
            .command("cat")
            .env("WEIR_CONF", settings)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        writeln!(process.stdin.as_ref().unwrap()).unwrap();
        BufReader::new(process.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        folder.weir(&format!("profile --pid {}", process.id())).refuses(cause);
        assert!(process.wait().unwrap().success());
    }
}

#[test]
fn the_peak_is_written_on_request_and_drawn() {
    let folder = with_holders();
    let ran = folder.weir("profile --out exit.pb.gz -- ./holders").exits(HOLDERS_STATUS);
    let (peak, exit) = ran.out.split_once("At exit: ").unwrap();
    assert!(peak.contains("frees_all") && !exit.contains("frees_all"), "{ran:?}");
    folder.weir("profile --peak --out peak.pb.gz -- ./holders").exits(HOLDERS_STATUS);
    assert_eq!(
        sites(&show(&folder, "exit.pb.gz peak.pb.gz"), "growth")[0]["function"],
        "frees_all"
    );

    for (name, has_freed_blocks) in [("exit", false), ("peak", true)] {
        folder.weir(&format!("report {name}.pb.gz --out graph.svg")).exits(0);
        let graph = folder.read("graph.svg");
        assert!(graph.contains("<title>hold_large: "));
        assert_eq!(graph.contains("<title>frees_all: "), has_freed_blocks);
    }
    let table = folder.weir("profile exit.pb.gz --format csv").exits(0).out;
    assert!(table.starts_with("subject,function,file,line,bytes,objects\npeak,frees_all,"));
    let skipping = show(&folder, "exit.pb.gz --skip ^hold_");
    assert_eq!(sites(&skipping, "in_use")[0]["function"], "main");
}

#[test]
fn of_several_processes_the_largest_gets_the_name_and_the_others_their_ids() {
    let folder = with_holders();
    let ran =
        folder.shell("$WEIR profile --out h.pb.gz -- sh -c './holders fork; exit 3'").exits(3);
    assert!(ran.out.contains("hold_large"), "{ran:?}");
    assert_eq!(sites(&show(&folder, "h.pb.gz"), "in_use")[0]["function"], "hold_large");
    let others = folder.shell("ls h.[0-9]*.pb.gz").exits(0).out;
    let is_child = |name: &str| {
        let findings = show(&folder, name);
        sites(&findings, "peak")[0]["function"] == "main"
    };
    assert!(others.lines().any(is_child), "{ran:?}");
}

#[test]
fn a_program_that_is_linked_to_weir_gets_no_second_heap() {
    let folder = Folder::new();
    folder.weir("lib --install .").exits(0);
    folder.compile("holders.c", "shared", &["-Llib", "-lweir", "-Wl,-rpath,$ORIGIN/lib"]);
    folder.compile("holders.c", "archived", &["lib/libweir.a"]);
    for program in ["shared", "archived"] {
        let ran =
            folder.weir(&format!("profile --format json -- ./{program}")).exits(HOLDERS_STATUS);
        assert_eq!(sites(&ran.json(), "exit")[0]["function"], "hold_large");
    }
}

#[test]
fn the_program_keeps_its_input_and_its_signals() {
    let folder = Folder::new();
    assert!(folder.shell("echo in | $WEIR profile -- cat").exits(0).out.starts_with("in\n"));

    let script = "trap 'exit 5' TERM; echo ready; read -t 60";
    let mut weir = folder
        .command(WEIR)
        .args(["profile", "--out", "p.pb.gz", "--", "bash", "-c", script])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let _open_input = weir.stdin.take();
    let mut output = BufReader::new(weir.stdout.take().unwrap()).lines();
    assert_eq!(output.next().unwrap().unwrap(), "ready");
    folder.shell(&format!("kill -TERM {}", weir.id())).exits(0);
    assert_eq!(weir.wait().unwrap().code(), Some(5));
    folder.weir("profile p.pb.gz").exits(0);
}

#[test]
fn a_missing_profile_is_explained() {
    let folder = with_holders();
    folder.weir("profile --out p.pb.gz --preload never -- true").refuses("wrote no profile");
    let killed = folder.shell("$WEIR profile --out p.pb.gz -- sh -c 'kill -KILL $$'").exits(137);
    assert!(killed.errors.contains("signal 9 killed the program"), "{killed:?}");
    folder.compile("holders.c", "static", &["-static"]);
    folder.weir("profile --out p.pb.gz -- ./static").refuses("statically linked");
    folder.weir("profile --out p.pb.gz -- no-such-program").refuses("cannot find");
    assert!(!folder.path("p.pb.gz").exists());

    folder.weir("profile --out nowhere/p.pb.gz -- touch ran").refuses("nowhere");
    assert!(!folder.path("ran").exists());
    folder.weir("profile --sample-every 0 -- true").refuses("above 0");
    folder.weir("profile holders").refuses("not a profile");
    folder.write("empty.pb.gz", "").weir("report empty.pb.gz --out r.html").refuses("it is empty");
}

#[test]
fn the_stored_sample_opens_whole() {
    let folder = Folder::new();
    folder.shell("cp $CRATE/tests/stored/heap-1.pb.gz .").exits(0);
    let findings = show(&folder, "heap-1.pb.gz");
    assert_eq!(sites(&findings, "peak")[0]["function"], "frees_all");
    let largest = &sites(&findings, "in_use")[0];
    assert_eq!(largest["function"], "hold_large");
    assert_eq!(largest["line"], 23);
    assert_eq!(largest["bytes"], 33554430);
}
