//! weir's statistics give the parts of a known heap, which add up, in each format.

use std::path::PathBuf;
use std::sync::LazyLock;

use serde_json::Value;

use crate::build::c_program;
use crate::run::{ENDLESS_PURGE_DELAY, assert_passes, on_weir};

static PROGRAM: LazyLock<PathBuf> = LazyLock::new(|| c_program("known_heap"));

// The values of `enum weir_statistics_format`.
const TEXT: &str = "0";
const JSON: &str = "1";
const PROMETHEUS: &str = "2";

fn output(format: &str, conf: &str) -> String {
    let conf = format!("{ENDLESS_PURGE_DELAY},{conf}");
    assert_passes(on_weir(&*PROGRAM).arg(format).env("WEIR_CONF", conf))
}

fn json(conf: &str) -> Value {
    serde_json::from_str(&output(JSON, conf)).unwrap()
}

fn number(value: &Value) -> u64 {
    value.as_u64().unwrap()
}

fn rows(statistics: &Value) -> &[Value] {
    statistics["classes"].as_array().unwrap()
}

/// The row of the class that serves a size.
fn row_for(statistics: &Value, size: u64) -> &Value {
    rows(statistics).iter().find(|row| number(&row["block_size"]) >= size).unwrap()
}

#[test]
fn the_rows_give_the_known_heap() {
    for conf in ["", "buffered:false", "guard_every:1000G"] {
        let statistics = json(conf);
        assert_eq!(statistics["large"], 3 << 20, "{conf}");

        let row = row_for(&statistics, 3000);
        let block_size = number(&row["block_size"]);
        assert_eq!(row["live_blocks"], 1000, "{conf}");
        assert_eq!(row["live"], 1000 * 3000);
        assert_eq!(row["rounding"], 1000 * (block_size - 3000));
        let freed = number(&row["free"]) + number(&row["thread_caches"]);
        assert!((2000 * block_size..2200 * block_size).contains(&freed), "{row}");

        let emptied = row_for(&statistics, 20_000);
        assert!(emptied["live"] == 0 && number(&emptied["free"]) < 20 * 20_000, "{emptied}");
    }
}

#[test]
fn the_rows_add_up_to_the_parts_and_those_to_the_total() {
    for conf in ["", "reservoir:1M", "sample_every:64k,guard_every:64k"] {
        let statistics = json(conf);
        let part = |name: &str| number(&statistics["parts"][name]);
        let column =
            |name: &str| rows(&statistics).iter().map(|row| number(&row[name])).sum::<u64>();
        let all_parts: u64 = statistics["parts"].as_object().unwrap().values().map(number).sum();
        assert_eq!(statistics["total"], all_parts);
        assert_eq!(column("live") + number(&statistics["large"]), part("live"));
        assert_eq!(column("rounding"), part("rounding"));
        assert_eq!(column("thread_caches"), part("thread_caches"));
        assert_eq!(column("free"), part("free_in_spans") + part("purged_in_spans"));
        assert!(number(&statistics["purged"]) < number(&statistics["mapped"]));
    }
}

#[test]
fn the_other_formats_have_the_same_figures() {
    let statistics = json("");
    let live = &statistics["parts"]["live"];
    let block_size = &row_for(&statistics, 3000)["block_size"];

    let text = output(TEXT, "").split_whitespace().collect::<Vec<_>>().join(" ");
    assert!(text.contains(&format!(" live {live} ")), "{text}");
    assert!(text.contains(&format!(" {block_size} 1000 3000000 ")), "{text}");

    let metrics = output(PROMETHEUS, "");
    for line in [
        format!(r#"weir_heap_bytes{{part="live"}} {live}"#),
        format!(r#"weir_class_bytes{{block_size="{block_size}",part="live"}} 3000000"#),
        format!("weir_large_bytes {}", 3 << 20),
    ] {
        assert!(metrics.lines().any(|found| found == line), "{line}\n{metrics}");
    }
}

#[test]
fn a_parameter_prints_them_at_exit() {
    let both = output(JSON, "print_statistics:json");
    let [by_call, at_exit] = both.lines().collect::<Vec<_>>()[..] else { panic!("{both}") };
    let read = |line| serde_json::from_str::<Value>(line).unwrap();
    assert_eq!(read(by_call)["classes"], read(at_exit)["classes"]);

    let heading = "weir's heap in process";
    assert_eq!(output(JSON, "print_statistics:text").matches(heading).count(), 1);
}
