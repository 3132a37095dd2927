//! Allocators that misbehave, and a harness that is interrupted.

use std::time::Duration;

use crate::*;

#[test]
fn each_planted_fault_fails_its_own_case_alone() {
    let suite = "timeout: 5s\nallocators: [system, {name: p, library: ./planted.so, env: {FAULT: [crash, hang, refuse, overlap, misalign, none]}}]\n\
                 workloads: [{name: w, pattern: churn, ops: 20k, live: 5k, sizes: 64}]";
    let cases = Folder::with_planted().run(suite, "--trials 2", 3);
    assert_eq!(
        texts(&cases, "status"),
        ["ok", "crashed", "timeout", "out-of-memory", "corrupt", "corrupt", "ok"]
    );
    assert!(
        texts(&cases, "error")[4].contains("overlaps")
            && texts(&cases, "error")[5].contains("misaligned")
    );
    assert_eq!(
        (cases[6]["trials"].as_array().unwrap().len(), &cases[6]["linkage"]),
        (2, &"preloaded".into())
    );
}

#[test]
fn a_slow_library_is_slower_and_its_ratio_to_a_built_in_is_mixed() {
    let suite = "allocators: [weir, {name: slow, library: ./planted.so, env: {SPIN: 200000}}]\nworkloads: [{name: w, pattern: churn, ops: 1000, live: 10}]";
    let versus = &Folder::with_planted().run(suite, "--trials 6", 0)[1]["vs_baseline"];
    assert_eq!((&versus["verdict"], &versus["mixed"]), (&"slower".into(), &true.into()));
}

#[test]
fn each_allocator_comes_first_in_turn_and_keeps_its_own_figures() {
    let folder = Folder::with_planted();
    let suite = "allocators:\n- {name: a, library: ./planted.so, env: {FAULT: sign, NAME: a}}\n\
                 - {name: b, library: ./planted.so, env: {FAULT: sign, NAME: b}}\n\
                 workloads: [{name: w, pattern: churn, ops: 100k, live: 3000}]";
    folder.run(suite, "--trials 4", 0);
    assert!(folder.read("signed").ends_with("abbaabba"), "{}", folder.read("signed"));

    let suite = "allocators: [system, {name: hoards, library: ./planted.so, env: {FAULT: hoard}}, weir]\n\
                 workloads: [{name: w, pattern: churn, ops: 10k, live: 10}]";
    for case in folder.run(suite, "--trials 3", 0) {
        for trial in case["trials"].as_array().unwrap() {
            let is_large = trial["peak_rss_bytes"].as_u64() > Some(60 << 20);
            assert_eq!(is_large, case["allocator"] == "hoards", "{case}");
        }
    }
}

#[test]
fn a_library_that_would_not_serve_is_refused() {
    let folder = Folder::new();
    folder.compile("known.c", "nothing.so", SHARED);
    folder.weir("run --allocators ./nothing.so").refuses("exports no `malloc`");
    folder.weir("run --allocators ./gone.so").refuses("No such file");
}

/// The processes whose working folder is this one.
fn processes_in(folder: &Folder) -> usize {
    let own = folder.path("").canonicalize().unwrap();
    std::fs::read_dir("/proc")
        .unwrap()
        .flatten()
        .filter(|it| it.path().join("cwd").read_link().is_ok_and(|cwd| cwd == own))
        .count()
}

fn wait_until(mut holds: impl FnMut() -> bool) {
    let holds_after_a_while = |_| {
        std::thread::sleep(Duration::from_millis(20));
        holds()
    };
    assert!((0..3000).any(holds_after_a_while));
}

#[test]
fn an_interrupted_run_leaves_no_process_keeps_a_good_file_and_resumes() {
    for (signal, last) in [
        (libc::SIGINT, "command: [sh, wait.sh]"),
        (libc::SIGKILL, "command: [sh, wait.sh]"),
        (libc::SIGKILL, "pattern: churn, ops: 1G, live: 10"),
    ] {
        let folder = Folder::new();
        folder
            .write("wait.sh", "test -e go || { setsid sleep 600 & touch waiting; sleep 600; }")
            .write("r.json", "good");
        folder.write("s.yaml", format!("trials: 1\nallocators: [system, weir]\nworkloads: [{{name: a, command: [sh, -c, 'echo >>runs']}}, {{name: b, {last}}}]"));
        let mut harness = folder
            .command(WEIR)
            .args(["run", "s.yaml", "--out", "r.json"])
            .env("TMPDIR", folder.path(""))
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        wait_until(|| {
            folder.path("r.json.partial").exists()
                && processes_in(&folder) >= 3
                && (last.starts_with("pattern") || folder.path("waiting").exists())
        });
        // SAFETY: the process is this test's child.
        unsafe { libc::kill(harness.id() as i32, signal) };
        assert_eq!(harness.wait().unwrap().code(), (signal == libc::SIGINT).then_some(130));
        wait_until(|| processes_in(&folder) == 0);
        assert_eq!(folder.read("r.json"), "good");
        if last.starts_with("command") {
            folder.weir("run s.yaml --out r.json --resume --seed 9").refuses("another suite");
            folder.write("go", "").weir("run s.yaml --out r.json --resume").exits(0);
            assert_eq!(
                (
                    folder.json("r.json")["cases"].as_array().unwrap().len(),
                    folder.read("runs").len()
                ),
                // Each allocator had its watched run and its trial, and neither was repeated.
                (4, 4)
            );
            assert!(!folder.path("r.json.partial").exists());
        }
    }
}

#[test]
fn a_full_disk_or_a_closed_pipe_loses_nothing() {
    let folder = Folder::new();
    folder
        .write(
            "s.yaml",
            "trials: 9\nallocators: [system]\nworkloads: [{name: w, pattern: churn, ops: 100}]",
        )
        .write("r.json", "good");
    let full = folder.shell("trap '' XFSZ; ulimit -f 2; $WEIR run s.yaml --out r.json").exits(2);
    assert!(
        full.errors.contains("cannot write r.json")
            && full.out.contains("baseline")
            && folder.read("r.json") == "good"
    );
    assert!(folder.shell("$WEIR list >/dev/full").exits(2).errors.contains("standard output"));
    folder.shell("$WEIR run s.yaml --out r.json | true").exits(0);
    assert_eq!(folder.json("r.json")["cases"][0]["status"], "ok");
}

#[test]
fn a_replaced_file_keeps_its_permissions_and_a_new_one_follows_the_umask() {
    let folder = Folder::new();
    folder
        .write("s.yaml", "trials: 1\nallocators: [system]\nworkloads: [{name: w, command: [ls]}]");
    let script = "umask 027; touch old.json; chmod 664 old.json\n\
        for out in old new; do $WEIR run s.yaml --out $out.json >/dev/null; done\n\
        stat -c %a old.json new.json";
    assert_eq!(folder.shell(script).exits(0).out, "664\n640\n");
    assert_eq!(folder.json("old.json")["cases"][0]["status"], "ok");
}

#[test]
#[ignore = "needs root, to become another user"]
fn it_works_for_a_user_who_is_not_root() {
    let script = "cp $WEIR weir; chmod 755 .; mkdir home; chown nobody home; cd home\n\
                  as() { HOME=$PWD XDG_CACHE_HOME= setpriv --reuid nobody --regid nogroup --clear-groups ../weir \"$@\"; }\n\
                  as run --workloads false-sharing --threads 1 --trials 1 --allocators weir --out r.json; as exec --trials 1 -- true; as record --out t -- ls\n\
                  as run --out ../r.json || echo refused $?";
    let ran = Folder::new().shell(script).exits(0);
    assert!(
        ran.out.ends_with("refused 2\n") && ran.errors.contains("Permission denied"),
        "{ran:?}"
    );
}
