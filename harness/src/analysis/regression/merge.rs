//! Joins the shards of a run.

use std::path::PathBuf;

use crate::base::error::{Error, Result};
use crate::model::result::{Results, RunInfo, Shard};

pub(crate) fn merge(mut shards: Vec<(PathBuf, Results)>) -> Result<Results> {
    let how = |it: &Results| {
        (
            it.suite.clone(),
            it.run.shard.map(|shard| shard.count),
            it.run.interleave,
            it.run.detail_waits_ms.clone(),
            it.counters.source,
        )
    };
    let (first_path, first) = &shards[0];
    for (path, shard) in &shards {
        let cause = match () {
            () if shard.suite != first.suite => {
                format!("it is of another suite than {}", first_path.display())
            }
            () if shard.run.shard.is_none() => "it is a whole run, not a shard".into(),
            () if how(shard) != how(first) => format!(
                "it was run with other flags, or split in another way, than {}",
                first_path.display()
            ),
            () if shard.run.is_interrupted => "it was interrupted; finish it with --resume".into(),
            () => continue,
        };
        return Err(Error::new(cause).at(path.display()));
    }
    let of = first.run.shard.map_or(0, |shard| shard.count);
    let fault = |index| {
        let paths: Vec<_> = shards
            .iter()
            .filter(|it| it.1.run.shard == Some(Shard { index, count: of }))
            .map(|it| it.0.display().to_string())
            .collect();
        match paths.len() {
            0 => Some(format!("shard {index}/{of} is missing")),
            1 => None,
            _ => Some(format!("shard {index}/{of} is doubled: {}", paths.join(", "))),
        }
    };
    let faults: Vec<_> = (1..=of).filter_map(fault).take(20).collect();
    if !faults.is_empty() {
        return Err(Error::new(faults.join("; ")));
    }

    shards.sort_by_key(|it| it.1.run.shard);
    let mut whole = shards.remove(0).1;
    for (_, shard) in shards {
        let is_known = [&whole.machine]
            .into_iter()
            .chain(&whole.run.other_machines)
            .any(|it| it.kind() == shard.machine.kind());
        whole.run.other_machines.extend((!is_known).then_some(shard.machine));
        whole.cases.extend(shard.cases);
    }
    let workloads = whole.suite["workloads"].as_array().cloned().unwrap_or_default();
    whole
        .cases
        .sort_by_cached_key(|case| workloads.iter().position(|it| it["name"] == case.workload));
    whole.run = RunInfo { shard: None, ..whole.run };
    Ok(whole)
}
