//! Recording, inspecting and replaying.

use crate::*;

fn counts<const N: usize>(folder: &Folder, trace: &str, keys: [&str; N]) -> [u64; N] {
    let summary = folder.weir(&format!("inspect {trace} --format json")).exits(0).json();
    keys.map(|key| summary[key].as_u64().unwrap())
}

const KEYS: [&str; 6] =
    ["threads", "allocations", "reallocations", "frees", "cross_thread_frees", "end_live_blocks"];
/// Beside the program's own, glibc allocates one table for its threads, and keeps it with the stack.
const KNOWN: [u64; 6] = [4, 3063 + 1, 30, 3060, 3000, 3 + 1];

#[test]
fn a_recording_has_exactly_the_programs_calls_even_if_it_is_killed_or_forks() {
    let folder = Folder::new();
    folder.compile("known.c", "known", &[]).weir("record --out t -- ./known").exits(7);
    assert_eq!(counts(&folder, "t", KEYS), KNOWN);
    folder.weir("record --out killed -- ./known kill").exits(137);
    assert_eq!(counts(&folder, "killed", KEYS), KNOWN);
    folder.weir("record --out f -- ./known fork").exits(7);
    assert_eq!(
        ["f", "f.2.known", "f.3.known"].map(|it| counts(&folder, it, ["allocations"])[0]),
        [KNOWN[1], 1, KNOWN[1]]
    );
    assert_eq!(
        folder.shell("echo through | $WEIR record --out c -- cat").exits(0).out,
        "through\n"
    );

    let cases = folder.run("allocators: [system, weir, {name: t, use: weir, pool: mvt}]\nworkloads: [{name: w, trace: t, repeat: 2}]", "--trials 1", 0);
    assert!(cases.iter().all(|it| it["trials"][0]["ops"] == 2 * KNOWN[1]
        && it["trials"][0]["metrics"]["replay_ns"].is_u64()));
    folder.shell("$WEIR inspect t --to-suite >like.yaml; $WEIR check like.yaml").exits(0);
    folder.weir("inspect known").refuses("no trace");
}

#[test]
fn threads_that_race_lose_no_order() {
    let folder = Folder::new();
    folder.shell("cc -O1 -pthread $CRATE/../bench/programs/threads.c -o threads; $WEIR record --out t -- ./threads 100000 8").exits(0);
    let [allocations, unknown, lost] =
        counts(&folder, "t", ["allocations", "unknown_frees", "lost_frees"]);
    assert_eq!((allocations / 10, unknown, lost), (20_000, 0, 0));
}

#[test]
fn shipped_traces_take_at_most_four_bytes_an_event() {
    for name in ["sqlite", "python", "compiler"] {
        let bytes =
            in_crate(&format!("embedded/configs/traces/{name}.trace")).metadata().unwrap().len();
        assert!(bytes <= 4 * counts(&Folder::new(), &format!("shipped:{name}"), ["events"])[0]);
    }
}

#[test]
#[ignore = "needs heaptrack and libc-devtools"]
fn other_tools_traces_agree_with_their_own_reports() {
    let folder = Folder::new();
    let script = "heaptrack -o cooked ./known >/dev/null || true; heaptrack -r -o raw ./known >/dev/null || true; mv cooked.* cooked; mv raw.* raw\n\
                  cp cooked cooked.$(zstd -qt cooked 2>/dev/null && echo zst || echo gz); heaptrack_print cooked.* | grep -oP '^calls to allocation functions: \\K[0-9]+'\n\
                  LD_PRELOAD=libc_malloc_debug.so.0 MALLOC_TRACE=m ./known || true; { mtrace m || true; } | grep -c '^0x'";
    let reports: Vec<u64> = folder
        .compile("known.c", "known", &[])
        .shell(script)
        .exits(0)
        .out
        .lines()
        .map(|it| it.parse().unwrap())
        .collect();
    assert_eq!(
        ["cooked", "raw"].map(|it| counts(&folder, it, ["allocations"])[0]),
        [reports[0]; 2]
    );
    assert_eq!(
        counts(&folder, "cooked", ["frees", "peak_live_bytes"]),
        counts(&folder, "raw", ["frees", "peak_live_bytes"])
    );
    assert_eq!(counts(&folder, "m", ["end_live_blocks", "allocations"]), [reports[1], KNOWN[1]]);
}

#[test]
#[ignore = "needs WEIR_TEST_EVENT_LOG, from the example event_log"]
fn a_long_event_log_of_several_threads_ends_as_it_did() {
    let replayed = Folder::new()
        .weir(&format!("replay {} --format json", std::env::var("WEIR_TEST_EVENT_LOG").unwrap()))
        .exits(0)
        .json();
    assert!(
        replayed["same"] == true && replayed["pools"][1]["replayed"][2].as_u64() > Some(100_000),
        "{replayed}"
    );
}

#[test]
fn a_recording_ends_at_the_limit_that_tuning_sets() {
    let folder = Folder::new();
    folder.compile("work.c", "work", &[]);
    let ran =
        folder.shell("WEIR_SPOOL_RECORDS=1000 $WEIR record --out t -- ./work malloc").exits(0);
    assert_eq!(ran.out, "done\n");
    let calls = ran.errors.split(' ').nth(1).and_then(|word| word.parse::<u64>().ok());
    assert!(calls.is_some_and(|calls| (500..4000).contains(&calls)), "{ran:?}");
}
