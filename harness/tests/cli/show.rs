//! What a run prints first, `--full`, colour, and `weir show`.

use crate::*;

const SUITE: &str = "trials: 2\nallocators: [system, weir]\n\
    workloads: [{name: w, pattern: churn, ops: 4k, live: 1k}, {name: all, pattern: churn, ops: 1k}]";

#[test]
fn show_prints_what_the_run_printed_in_every_format() {
    let folder = Folder::new();
    folder.write("s.yaml", SUITE);
    for format in ["table", "table --full", "json", "csv", "markdown", "bmf", "github"] {
        let ran = folder.weir(&format!("run s.yaml --out r.json --format {format}")).exits(0);
        let shown = folder.weir(&format!("show r.json --format {format}")).exits(0);
        assert_eq!(shown.out, ran.out, "{format}");
        assert!(shown.errors.contains("too short to time well"), "{shown:?}");
    }
    for (flags, has_every_table) in [("", false), (" --full", true), (" --format markdown", true)] {
        let out = folder.weir(&format!("show r.json{flags}")).exits(0).out;
        assert!(out.lines().take(3).any(|line| line.contains("the fastest")), "{out}");
        assert_eq!(out.contains("Overall: geometric means"), has_every_table, "{out}");
    }
    folder.weir("show s.yaml").refuses("s.yaml");
    let tuning = folder.shell("$WEIR show $CRATE/tests/stored/tuning-1.state --format json");
    assert!(tuning.exits(0).json()["minimize"].is_string());
}

#[test]
fn each_suites_stored_result_fits_its_lines_and_starts_with_its_answer() {
    for (suite, most_lines, answer) in [
        ("quick", 45, " the fastest over 14 workloads"),
        ("real", 45, " the fastest over 3 workloads"),
        ("pools", 45, "\n  phases: "),
        ("buffers", 45, "without one:\n  msc: faster, "),
        ("collection", 45, "Collection in ams, against freeing by hand in weir"),
        ("reservoir", 30, "The smallest reservoir tried at which every handler survived is "),
    ] {
        let out =
            Folder::new().shell(&format!("$WEIR show $CRATE/../results/{suite}.json")).exits(0).out;
        let lines: Vec<_> = out.lines().collect();
        assert!(lines.len() <= most_lines && lines[..10].join("\n").contains(answer), "{out}");
        assert!(lines.iter().all(|line| line.chars().count() <= 80), "{out}");
    }
}

#[test]
fn colour_marks_verdicts_and_changes_no_text() {
    let colour_codes = regex::Regex::new("\x1b\\[\\d+m").unwrap();
    for result in ["tests/stored/result-1.json", "../results/pools.json"] {
        let show = |settings: &str, flags: &str| {
            let script = format!(
                "unset NO_COLOR CLICOLOR_FORCE; {settings} $WEIR show $CRATE/{result} {flags}"
            );
            Folder::new().shell(&script).exits(0).out
        };
        let plain = show("", "");
        let coloured = show("CLICOLOR_FORCE=1", "");
        assert!(coloured.contains("\x1b[31m") && !plain.contains('\x1b'));
        assert_eq!(colour_codes.replace_all(&coloured, ""), plain);
        assert_eq!(show("CLICOLOR_FORCE=1 NO_COLOR=1", ""), plain);
        assert!(!show("CLICOLOR_FORCE=1", "--format markdown").contains('\x1b'));
    }
}

#[test]
fn a_pattern_has_a_warm_time_unless_its_heap_grows_to_the_end() {
    let cases = Folder::new().run(SUITE, "", 0);
    for trial in cases[1]["trials"].as_array().unwrap() {
        let warm_ns = trial["warm_ns"].as_u64().unwrap();
        assert!((1..trial["wall_ns"].as_u64().unwrap()).contains(&warm_ns), "{trial}");
    }
    assert!(cases[1]["vs_baseline"]["warm_time"]["high"].is_f64());
    assert!(cases[3]["trials"][0].get("warm_ns").is_none());
    assert!(cases[3]["vs_baseline"].get("warm_time").is_none());
}
