//! The commands of the README and the guides print what those pages show.
//!
//! `docs/refresh --check` runs each page's commands, on less work, and compares the form of their
//! output with the page's. These tests run it on each page, and prove that it can fail.

use super::pages_in;
use crate::*;

const REFRESH: &str = "$CRATE/../docs/refresh --weir $WEIR";

#[test]
#[ignore = "needs python3, perl, pkg-config, sqlite3, redis, libjemalloc2, libmimalloc2.0 and libtcmalloc-minimal4"]
fn the_readme_and_every_guide_show_what_their_commands_print() {
    let ran = Folder::new().shell(&format!("{REFRESH} --check")).exits(0);
    let guides = pages_in("docs/guides");
    assert!(guides.len() >= 5);
    for guide in guides {
        let name = guide.file_name().unwrap().to_str().unwrap();
        assert!(ran.errors.contains(&format!("running {name}")), "{name} was left out");
    }
}

/// Checks a page that has one `console` block with this content.
fn check_session(session: &str) -> Ran {
    let folder = Folder::new();
    folder.write("page.md", format!("```console\n{session}\n```\n"));
    folder.shell(&format!("{REFRESH} --check page.md"))
}

#[test]
#[ignore = "needs python3"]
fn the_check_allows_other_figures_but_no_other_change() {
    check_session("$ echo took 12.5 ms, faster\ntook 3 s, slower").exits(0);

    let planted_faults = [
        ("$ echo took 12 ms\nneeded 12 ms", "does not print a line like"),
        ("$ echo took 12 ms\ntook 12 ms 13 ms", "does not print a line like"),
        ("$ echo a; echo b\nb\na", "does not print a line like"),
        ("$ echo took 12 ms", "the page shows nothing"),
        ("$ weir run --no-such-flag", "ended with status 2"),
    ];
    for (session, complaint) in planted_faults {
        let ran = check_session(session).exits(1);
        assert!(ran.errors.contains(complaint), "{ran:?}");
    }
}

#[test]
#[ignore = "needs python3"]
fn the_opening_sentences_may_vary_but_not_what_follows() {
    let check = |shown: &str| {
        let page = format!(
            "<!-- varies until: table -->\n```console\n$ echo a wins; echo table 0.9?\n{shown}\n```\n"
        );
        Folder::new().write("page.md", page).shell(&format!("{REFRESH} --check page.md"))
    };
    check("b loses\ntable 1.2").exits(0);
    check("a wins\ntable of 0.9").exits(1);
    check("a wins").exits(1);
}

#[test]
#[ignore = "needs python3"]
fn a_refresh_replaces_the_output_and_nothing_else() {
    let before_output = "Text.\n\n```yaml\n# a.yaml\nkey: 1\nlater: 2\n```\n\n\
                         <!-- cut at: later -->\n<!-- scale: cat => false -->\n\
                         ```console\n$ cat a.yaml\n";
    let folder = Folder::new();
    folder.write("page.md", format!("{before_output}stale\n```\n\nMore text.\n"));
    folder.shell(&format!("{REFRESH} page.md")).exits(0);
    let expected = format!("{before_output}# a.yaml\nkey: 1\n[…]\n```\n\nMore text.\n");
    assert_eq!(folder.read("page.md"), expected);
}

#[test]
#[ignore = "needs python3"]
fn the_table_script_prints_ratios_and_their_geometric_means() {
    let case = |workload: &str, allocator: &str, time: f64, memory: f64| {
        serde_json::json!({
            "workload": workload, "allocator": allocator, "threads": null, "baseline": "jemalloc",
            "vs_baseline": {"time": {"ratio": time}, "memory": {"ratio": memory}},
        })
    };
    // `system` lacks a workload, so it must get no mean.
    let cases =
        [case("a", "system", 1.5, 0.5), case("a", "weir", 0.25, 2.0), case("b", "weir", 1.0, 8.0)];
    let folder = Folder::new();
    folder.write("result.json", serde_json::json!({"cases": cases}).to_string());
    let table = folder.shell("$CRATE/../bench/table result.json").exits(0).out;
    let expected = "| Workload | weir | system |\n\
                    |---|--:|--:|\n\
                    | a | 0.25 / 2.00 | 1.50 / 0.50 |\n\
                    | b | 1.00 / 8.00 |  |\n\
                    | **Geometric mean** | **0.50 / 4.00** |  |\n";
    assert_eq!(table, expected);
}
