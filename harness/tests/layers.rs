//! Checks that every crate of the workspace is built in layers.
//!
//! The layers of a crate are its top-level modules, in the order of the `mod` lines in its `lib.rs`.
//! A module may use only those before it. Code under `#[cfg(test)]` may use any.

#[path = "layers/sources.rs"]
mod sources;

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use sources::{Crate, ItemPath};

/// The name in a [`Graph`] for the code in the parent module's own file.
const PARENT: &str = "(parent)";

/// Which children of one module use which others.
struct Graph {
    /// The children, in the order in which they are declared.
    children: Vec<String>,
    /// For each user, each module that it uses, with a description of one such use.
    edges: BTreeMap<String, BTreeMap<String, String>>,
}

impl Graph {
    /// The graph of the children of `parent`, which is empty for the crate's root.
    fn new(source: &Crate, parent: &[&str]) -> Self {
        let parent: ItemPath = parent.iter().map(ToString::to_string).collect();
        let children = source.children_of(&parent);
        let node_of = |path: &[String]| {
            let child = path.strip_prefix(&parent[..])?.first();
            Some(
                child
                    .filter(|child| children.contains(child))
                    .map_or(PARENT, String::as_str)
                    .to_owned(),
            )
        };
        let mut edges = BTreeMap::<_, BTreeMap<_, _>>::new();
        for reference in &source.references {
            let Some(user) = node_of(&reference.module) else { continue };
            if user == PARENT && reference.is_export {
                continue;
            }
            let target = source.follow_imports(&reference.target, &parent);
            let used = match target.strip_prefix(&parent[..]) {
                // A glob of the parent brings every child into reach.
                Some([name]) if name == "*" => children.clone(),
                _ => Vec::from_iter(node_of(&target)),
            };
            let example =
                format!("{} names crate::{}", reference.file, reference.target.join("::"));
            for used in used.into_iter().filter(|used| *used != user) {
                edges.entry(user.clone()).or_default().entry(used).or_insert(example.clone());
            }
        }
        Self { children, edges }
    }

    /// Whether `from` uses `to`, directly or through others.
    fn reaches(&self, from: &str, to: &str) -> bool {
        let mut seen = BTreeSet::new();
        let mut pending = vec![from];
        while let Some(node) = pending.pop() {
            if seen.insert(node)
                && let Some(used) = self.edges.get(node)
            {
                pending.extend(used.keys().map(String::as_str));
            }
        }
        seen.contains(to)
    }

    /// Describes each edge for which `is_wrong(user, used)` holds.
    fn edges_where(&self, is_wrong: impl Fn(&str, &str) -> bool) -> Vec<String> {
        let mut found = Vec::new();
        for (user, uses) in &self.edges {
            for (used, example) in uses {
                if is_wrong(user, used) {
                    found.push(format!("{user} -> {used}: {example}"));
                }
            }
        }
        found
    }

    fn edges_in_cycles(&self) -> Vec<String> {
        self.edges_where(|user, used| self.reaches(used, user))
    }

    fn upward_edges(&self) -> Vec<String> {
        let layer = |name: &str| self.children.iter().position(|child| child == name);
        self.edges_where(|user, used| layer(user).is_some() && layer(user) < layer(used))
    }
}

/// Reads the library in this folder of the workspace.
fn read_crate(folder: &str) -> Crate {
    let src = Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(folder).join("src");
    Crate::read(&|file| std::fs::read_to_string(src.join(file)).ok())
}

fn assert_no_cycle(graph: &Graph) {
    assert!(!graph.children.is_empty(), "no module was found");
    let edges = graph.edges_in_cycles();
    assert!(edges.is_empty(), "these uses form a cycle:\n{}", edges.join("\n"));
}

fn assert_layered(folder: &str) {
    let graph = Graph::new(&read_crate(folder), &[]);
    let edges = graph.upward_edges();
    assert!(edges.is_empty(), "these modules of {folder} use a later layer:\n{}", edges.join("\n"));
    assert_no_cycle(&graph);
}

#[test]
fn the_allocator_is_layered() {
    assert_layered("allocator");
}

#[test]
fn the_files_of_the_heap_form_no_cycle() {
    assert_no_cycle(&Graph::new(&read_crate("allocator"), &["heap"]));
}

#[test]
fn the_malloc_library_is_layered() {
    assert_layered("allocator/malloc");
}

#[test]
fn the_workloads_are_layered() {
    assert_layered("workloads");
}

#[test]
fn the_monitor_is_layered() {
    assert_layered("workloads/monitor");
}

#[test]
fn the_recorder_is_layered() {
    assert_layered("workloads/recorder");
}

#[test]
fn the_harness_is_layered() {
    assert_layered("harness");
}

#[test]
fn the_fuzz_targets_are_layered() {
    assert_layered("fuzz");
}

#[test]
fn the_benchmarks_are_layered() {
    assert_layered("bench");
}

/// A crate made of these files, each a name and a text.
fn planted(files: &[(&str, &str)]) -> Crate {
    Crate::read(&|wanted| {
        files.iter().find(|(name, _)| *name == wanted).map(|(_, text)| text.to_string())
    })
}

/// A crate with the layers `low` and `high`, of which the root exports `high::Arena`.
fn two_layers(low: &str, high: &str) -> Graph {
    let root = "mod low; mod high; pub use high::{Arena, Pool as Renamed};";
    Graph::new(&planted(&[("lib.rs", root), ("low.rs", low), ("high/mod.rs", high)]), &[])
}

#[test]
fn a_planted_upward_use_is_found_however_it_is_written() {
    for code in [
        "use crate::high::Arena;",
        "use crate::{low::Own, high::{self, Arena}};",
        "use super::high;",
        "use super::*;",
        "mod inner { use super::super::high::Arena; }",
        "fn f() { crate::high::run(); }",
        "fn f(_: Vec<crate::high::Arena>) {}",
        "fn f() { assert!(g(crate::high::run())); }",
        "macro_rules! m { () => { $crate::high::run() }; }",
        "m! { use crate::{low, high}; }",
        "#[cfg(not(test))] use crate::high;",
    ] {
        let graph = two_layers(code, "");
        assert_eq!(graph.upward_edges().len(), 1, "{code}");
        assert!(graph.edges_in_cycles().is_empty(), "{code}");
    }
}

#[test]
fn a_planted_use_through_the_root_is_found() {
    assert_eq!(
        two_layers("use crate::Arena;", "").upward_edges(),
        ["low -> high: low.rs names crate::Arena"]
    );
    assert_eq!(two_layers("fn f() { super::Renamed::new(); }", "").upward_edges().len(), 1);
    let exported_macro = "#[macro_export] macro_rules! m { () => {}; }";
    assert_eq!(two_layers("crate::m!();", exported_macro).upward_edges().len(), 1);
}

#[test]
fn comments_tests_and_downward_uses_are_allowed() {
    for code in [
        "/// See [`crate::high::Arena`].\nfn f() {} // crate::high",
        "const TEXT: &str = \"crate::high\";",
        "#[cfg(test)] mod tests { use crate::high; }",
        "impl Own { #[cfg(all(test, unix))] fn f(_: crate::Arena) {} }",
        "mod high {} mod inner { use super::high; }",
    ] {
        let graph = two_layers(code, "use crate::low::Own;");
        assert!(graph.reaches("high", "low"));
        assert!(graph.upward_edges().is_empty() && graph.edges_in_cycles().is_empty(), "{code}");
    }
}

#[test]
fn a_planted_cycle_is_found() {
    assert_eq!(two_layers("use crate::high;", "use crate::low;").edges_in_cycles().len(), 2);

    let source = planted(&[
        ("lib.rs", "mod heap; pub use heap::Weir;"),
        ("heap/mod.rs", "mod a; mod b; mod c; mod d; pub use a::Weir;"),
        ("heap/a.rs", "use super::b;"),
        ("heap/b.rs", "use crate::heap::c::Cache;"),
        ("heap/c.rs", "use crate::Weir;"),
        ("heap/d.rs", "use super::a;"),
    ]);
    assert_eq!(
        Graph::new(&source, &["heap"]).edges_in_cycles(),
        [
            "a -> b: heap/a.rs names crate::heap::b",
            "b -> c: heap/b.rs names crate::heap::c::Cache",
            "c -> a: heap/c.rs names crate::Weir",
        ]
    );
}

#[test]
fn a_planted_cycle_through_the_parent_is_found() {
    let source = planted(&[("lib.rs", "mod a; fn run() { a::f() }"), ("a.rs", "use crate::run;")]);
    assert_eq!(Graph::new(&source, &[]).edges_in_cycles().len(), 2);
}
