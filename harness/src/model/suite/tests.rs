//! Tests of the suite reader: equivalent spellings, sweeps, error messages and limits.

use super::*;

/// A valid suite in the usual spelling, which the tests vary.
const PLAIN: &str = "\
trials: 3
allocators:
  - system
  - name: первый
    use: weir
    pool: {class: mvff, extend_by: 65536}
    buffered: true
  - {name: lean, use: jemalloc, options: {narenas: 1}, env: {Rate: 0.10, ON: yes}}
workloads:
  - {name: a, pattern: false-sharing, threads: [1, 2], ops: 1000000, sizes: 16..512}
  - {name: b, pattern: batch, ops: 1000000, order: fifo, sizes: {weights: {16: 5, 4096: 1}}}
";

fn parse(text: &str) -> Result<Suite> {
    Suite::parse(Path::new("s.yaml"), text, &Registry::with_usual_names())
}

/// Asserts that `text` is refused with an error that contains each of `expected`.
#[track_caller]
fn assert_refused(text: &str, expected: &[&str]) {
    let error = parse(text).unwrap_err().to_string();
    assert!(expected.iter().all(|part| error.contains(part)), "{error}");
}

#[test]
fn every_way_to_type_a_suite_reads_the_same() {
    let fancy = "\
---
x-common: &common {OPS: 1e6}
Trials: '3'
ALLOCATORS:
  - System
  - Name: первый
    use: WEIR
    Pool: {Extend-By: 64 KB, class: MVFF}
    buffered: yes
  - {name: lean, use: jemalloc, options: {narenas: '1'}, env.Rate: 0.10, env.ON: yes}
workloads:
  - {<<: *common, name: a, pattern: False_Sharing, threads: [1, '2'], sizes: 16-512}
  - {<<: [*common], name: b, pattern: batch, ops: 1_000_000, order: FIFO, sizes: {Weights: {4k: 1, 16 B: 5}}}
---
";
    let plain = parse(PLAIN).unwrap();
    assert_eq!(parse(&fancy.replace('\n', "  \r\n\r\n")).unwrap(), plain);
    assert_eq!(plain.allocators[2].env["Rate"], "0.10");
    assert_eq!(parse(&to_text(&plain.to_value())).unwrap(), plain);
}

#[test]
fn every_encoding_reads_the_same() {
    let folder = tempfile::tempdir().unwrap();
    let text = PLAIN.replace("первый", "café");
    let open = |bytes: Vec<u8>| {
        std::fs::write(folder.path().join("s.yaml"), bytes).unwrap();
        Suite::open(&folder.path().join("s.yaml"), &Registry::with_usual_names()).unwrap()
    };
    let with_bom = format!("\u{feff}{text}");
    for bytes in [
        with_bom.clone().into_bytes(),
        with_bom.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        text.chars().map(|letter| letter as u8).collect(),
    ] {
        assert_eq!(open(bytes), open(text.clone().into_bytes()));
    }
}

#[test]
fn lists_are_swept_and_the_baseline_comes_first() {
    let suite = parse(
        "allocators: [{name: ff, use: weir, buffered: [true, false], pool: [mvff, mfs]}, jemalloc]\n\
         workloads: [{name: w, pattern: churn, live: [1k, 2k]}, {name: own, pattern: churn, allocators: [system, ff]}]",
    );
    let suite = suite.unwrap();
    let names = |index: usize| {
        suite
            .allocators_for(&suite.workloads[index])
            .iter()
            .map(|spec| spec.name.as_str())
            .collect::<Vec<_>>()
    };
    assert_eq!(
        names(0)[..3],
        ["jemalloc", "ff[pool.class=mvff,buffered=true]", "ff[pool.class=mvff,buffered=false]"]
    );
    assert_eq!(names(0).len(), 5);
    assert_eq!(names(2)[4], "system");
    assert_eq!(names(2).len(), 5);
    assert_eq!(suite.workloads[1].name, "w[live=2k]");
}

#[test]
fn a_mistake_is_named_with_its_line_and_the_nearest_name() {
    for (from, to, expected) in [
        ("trials", "trails", &["s.yaml:1:", "did you mean `trials`"][..]),
        ("- system", "- sytsem", &["s.yaml:3:", "did you mean `system`"]),
        ("mvff", "mvf", &["s.yaml:6:", "did you mean `mvff`"]),
        ("extend_by: 65536", "extend_by: 1", &["s.yaml:6:", "a size from 4KiB to 1GiB"]),
        ("extend_by", "extend", &["s.yaml:6:", "did you mean `pool.extend_by`"]),
        ("buffered: true", "Use: system", &["s.yaml:7:", "given twice"]),
        ("    buffered", "\tbuffered", &["s.yaml:7:", "a tab"]),
        ("use: jemalloc", "use: jemalloc, reservoir: 1M", &["s.yaml:8:", "is not weir"]),
        ("name: lean", "name: system", &["s.yaml:8:", "used twice"]),
        ("16..512", "512..16", &["s.yaml:10:", "empty range"]),
        ("16..512", "'1,000'", &["s.yaml:10:", "`1,000`"]),
        ("[1, 2]", "[1, 5000]", &["s.yaml:10:", "from 1 to 1024"]),
        ("pattern: batch", "pattern: bacth", &["s.yaml:11:", "did you mean `batch`"]),
        ("pattern: batch", "patern: batch", &["s.yaml:11:", "did you mean `pattern`"]),
        ("pattern: batch", "pattern: churn", &["s.yaml:11:", "`order`"]),
        ("4096: 1", "16 B: 1", &["s.yaml:11:", "twice"]),
        ("trials: 3", "version: 2", &["s.yaml:1:", "only version"]),
        ("trials: 3", "tune: {space: {cache_size: 8k..4k}}", &["s.yaml:1:", "empty range"]),
        ("trials: 3", "tune: {start: первый, space: {cache: [1]}}", &["did you mean `cache_size`"]),
    ] {
        assert_refused(&PLAIN.replacen(from, to, 1), expected);
    }
    assert_refused("", &["s.yaml:1:", "must be a map"]);
}

#[test]
fn input_past_a_limit_is_refused() {
    let nested_aliases: String =
        (1..30).map(|n| format!("x-{n}: &a{n} [*a{0}, *a{0}, *a{0}]\n", n - 1)).collect();
    assert_refused(&format!("x-0: &a0 [1]\n{nested_aliases}"), &["s.yaml"]);
    assert_refused(
        &format!("x: &a {}\ny: [{}]", "z".repeat(400_000), "*a,".repeat(100)),
        &["16 MiB of text"],
    );
    assert_refused(&"[".repeat(1 << 19), &["nested"]);
    assert_refused(&format!("{}1{}", "[".repeat(40), "]".repeat(40)), &["nested"]);
    let values = format!("{:?}", (0..200).collect::<Vec<_>>());
    assert_refused(
        &PLAIN.replace("Rate: 0.10, ON: yes", &format!("A: {values}, B: {values}")),
        &["more than 10000 cases"],
    );
}

#[test]
fn shipped_suites_are_valid() {
    for (name, text) in shipped::SUITES {
        assert_eq!(parse(text).unwrap().name, *name);
    }
}
