//! Joins the shards of a run into one result, for `weir merge`.
//!
//! `weir run --shard I/N` measures a part of a suite, so that CI can spread it over N machines. A
//! workload's allocators are always in the same shard, so merging changes no ratio.

use std::path::{Path, PathBuf};

use crate::base::error::{Error, Result};
use crate::model::result::{Case, Results, Shard};

/// An error names at most this many missing or doubled shards.
const MAX_FAULTS_SHOWN: usize = 20;

/// Joins one or more results, each given with its path for error messages. Fails unless they are
/// all the shards of one run, once each.
pub(crate) fn merge(mut shards: Vec<(PathBuf, Results)>) -> Result<Results> {
    let (first_path, first) = &shards[0];
    for (path, shard) in &shards {
        if let Some(cause) = mismatch(shard, first, first_path) {
            return Err(Error::new(cause).at(path.display()));
        }
    }
    check_one_commit(&shards)?;
    check_complete(&shards, shard_count(first).unwrap_or(0))?;

    shards.sort_by_key(|(_, results)| results.run.shard);
    let (_, mut whole) = shards.remove(0);
    for (_, shard) in shards {
        add_shard(&mut whole, shard);
    }
    // Put the cases in the suite's order, as an unsplit run has them.
    let workloads = whole.suite["workloads"].as_array().cloned().unwrap_or_default();
    whole.cases.sort_by_cached_key(|case| {
        workloads.iter().position(|workload| workload["name"] == case.suite_workload())
    });
    whole.run.shard = None;
    Ok(whole)
}

/// Adds the cases of `shard`. If it ran on another kind of machine, each is marked with that.
fn add_shard(whole: &mut Results, shard: Results) {
    // Each machine may have built its own libraries, so the first one's digests say nothing of all.
    if whole.builds != shard.builds {
        whole.builds = None;
    }
    let kind = shard.machine.kind();
    let mut other_machine = None;
    if kind != whole.machine.kind() && !shard.cases.is_empty() {
        let others = &mut whole.run.other_machines;
        if others.iter().all(|machine| machine.kind() != kind) {
            others.push(shard.machine);
        }
        other_machine = others.iter().position(|machine| machine.kind() == kind);
    }
    whole.cases.extend(shard.cases.into_iter().map(|case| Case { other_machine, ..case }));
}

/// Fails if two shards name different commits. A shard that ran outside a repository names none.
fn check_one_commit(shards: &[(PathBuf, Results)]) -> Result<()> {
    let mut commits =
        shards.iter().filter_map(|(path, shard)| Some((path, shard.machine.commit.as_ref()?)));
    let Some((first_path, first_commit)) = commits.next() else { return Ok(()) };
    let Some((path, commit)) = commits.find(|&(_, commit)| commit != first_commit) else {
        return Ok(());
    };
    let first_path = first_path.display();
    let cause = format!("it is of commit {commit:.12}, and {first_path} of {first_commit:.12}");
    Err(Error::new(cause).at(path.display()))
}

fn shard_count(results: &Results) -> Option<usize> {
    results.run.shard.map(|shard| shard.count)
}

/// Why `shard` cannot be merged with the first one, if it cannot.
fn mismatch(shard: &Results, first: &Results, first_path: &Path) -> Option<String> {
    let first_path = first_path.display();
    let has_same_flags = shard_count(shard) == shard_count(first)
        && shard.run.interleave == first.run.interleave
        && shard.run.precision == first.run.precision
        && shard.run.detail_waits_ms == first.run.detail_waits_ms
        && shard.counters.source == first.counters.source;
    if shard.suite != first.suite {
        Some(format!("it is of another suite than {first_path}"))
    } else if shard.run.shard.is_none() {
        Some("it is a whole run, not a shard".into())
    } else if !has_same_flags {
        Some(format!("it was run with other flags, or split in another way, than {first_path}"))
    } else if shard.run.is_interrupted {
        Some("it was interrupted; finish it with --resume".into())
    } else {
        None
    }
}

/// Fails unless each of the `count` shards is there exactly once.
fn check_complete(shards: &[(PathBuf, Results)], count: usize) -> Result<()> {
    let fault_of = |index| {
        let paths: Vec<_> = shards
            .iter()
            .filter(|(_, results)| results.run.shard == Some(Shard { index, count }))
            .map(|(path, _)| path.display().to_string())
            .collect();
        match paths.len() {
            0 => Some(format!("shard {index}/{count} is missing")),
            1 => None,
            _ => Some(format!("shard {index}/{count} is doubled: {}", paths.join(", "))),
        }
    };
    let faults: Vec<_> = (1..=count).filter_map(fault_of).take(MAX_FAULTS_SHOWN).collect();
    if faults.is_empty() { Ok(()) } else { Err(Error::new(faults.join("; "))) }
}
