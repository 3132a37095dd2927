//! Unchanged programs as workloads.

use crate::*;

#[test]
fn a_command_gets_its_input_its_words_and_its_allocator() {
    let folder = Folder::new();
    folder.write("input", "the same each time").write(
        "job.sh",
        "cat; echo \"$1\"; grep -q libweir /proc/$$/maps && echo weir >>seen; true",
    );
    for interleave in ["runs", "slices"] {
        let ran = folder.weir(&format!("exec --allocators system,weir --trials 2 --stdin input --interleave {interleave} --format json -- sh job.sh $(boom);"));
        let cases = ran.exits(0).json()["cases"].clone();
        let [system, weir] = [0, 1].map(|at| &cases[at]["trials"][1]);
        assert!(
            system["checksum"] == weir["checksum"]
                && weir["ops"].is_null()
                && weir["counters"]["page_faults"].as_u64() > Some(0)
        );
    }
    // Each of the two has the watched run and two trials.
    assert_eq!(folder.read("seen"), "weir\n".repeat(6));
}

#[test]
fn a_child_counts_toward_the_peak_and_the_harness_does_not() {
    let suite = "allocators: [system]\nworkloads: [{name: big, command: [sh, -c, 'dd if=/dev/zero of=/dev/null bs=64M count=1; true']}, {name: small, command: ['true']}]";
    let peaks: Vec<_> = Folder::new()
        .run(suite, "--trials 1", 0)
        .iter()
        .map(|it| it["trials"][0]["peak_rss_bytes"].as_u64().unwrap() >> 20)
        .collect();
    assert!((63..70).contains(&peaks[0]) && peaks[1] < 5, "{peaks:?}");
}

#[test]
fn a_command_that_fails_hangs_or_is_static_fails_its_case() {
    let folder = Folder::new();
    folder.compile("known.c", "static", &["-static"]);
    let suite = "timeout: 6s\nallocators: [weir]\nworkloads:\n- {name: a, command: [sh, -c, 'echo oh no >&2; exit 4']}\n\
                 - {name: b, command: [sh, -c, 'echo stuck >&2; sleep 600']}\n- {name: c, command: [./static]}\n- {name: d, command: ['true'], allocators: [{use: weir, name: r, pool: mbr}]}";
    let cases = folder.run(suite, "--trials 1", 3);
    assert_eq!(texts(&cases, "status"), ["crashed", "timeout", "not-loaded", "unsupported"]);
    assert!(
        texts(&cases, "error")
            .iter()
            .zip(["4: oh no", "stuck", "statically linked", "whole program"])
            .all(|(error, part)| error.contains(part)),
        "{cases:?}"
    );
}

#[test]
fn output_that_differs_only_between_allocators_gets_a_warning() {
    let folder = Folder::new();
    let warns = |script| {
        folder
            .write("job.sh", script)
            .weir("exec --allocators system,weir --trials 2 -- sh job.sh")
            .exits(0)
            .errors
            .contains("differs between")
    };
    assert_eq!(
        ["echo $LD_PRELOAD", "echo $$ $LD_PRELOAD", "echo"].map(warns),
        [true, false, false]
    );
}

#[test]
#[ignore = "needs libjemalloc2, libmimalloc2.0 and libtcmalloc-minimal4"]
fn installed_libraries_serve_commands_and_patterns() {
    let folder = Folder::new();
    let cases = folder.weir("exec --trials 1 --format json -- ls").exits(0).json()["cases"]
        .as_array()
        .unwrap()
        .clone();
    assert_eq!(
        texts(&cases, "allocator")[..5],
        ["jemalloc", "system", "weir", "mimalloc", "tcmalloc"]
    );
    let suite = "allocators: [{library: jemalloc, options: {narenas: 1}}, {library: mimalloc}, {library: libtcmalloc_minimal.so.4}]\nworkloads: [{name: w, pattern: server, ops: 9k}]";
    assert_eq!(texts(&folder.run(suite, "--trials 1", 0), "linkage"), ["preloaded"; 3]);
}
