//! Results over commits: a small file for each run, so that two branches never edit the same one.

use std::path::{Path, PathBuf};

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use crate::base::error::{Context, Result};
use crate::base::files::{self, Digest};
use crate::model::result::Results;

use crate::stats;

pub(crate) const FORMAT: u64 = 1;
const FOLDER: &str = "history";
/// The chance of naming any step in a whole history that has none.
const RISK: f64 = 0.005;
/// Fewer runs than this could be one bad day.
const LEAST_RUNS: usize = 3;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Entry {
    format: u64,
    pub commit: String,
    /// Seconds since 1970. Runs are in the order of their commits, and then of their starts.
    pub commit_time: u64,
    started: u64,
    machine: String,
    suite: String,
    cases: Vec<Figures>,
}

/// A case's ratios to its baseline.
#[derive(Debug, Serialize, Deserialize)]
struct Figures {
    case: String,
    definition: String,
    time: f64,
    memory: Option<f64>,
}

impl Entry {
    /// `None` if no case has a ratio.
    pub fn new(results: &Results, commit: String, commit_time: u64) -> Option<Self> {
        let short = |ratio: f64| (ratio * 1e5).round() / 1e5;
        let figures = |case: &crate::model::result::Case| {
            let versus = case.vs_baseline.as_ref()?;
            Some(Figures {
                case: case.id(),
                definition: case.definition.clone(),
                time: short(versus.time.ratio),
                memory: versus.memory.map(|it| short(it.ratio)),
            })
        };
        let cases = Some(results.cases.iter().filter_map(figures).collect::<Vec<_>>())
            .filter(|it| !it.is_empty())?;
        Some(Self {
            format: FORMAT,
            commit,
            commit_time,
            started: results.machine.started,
            machine: results.machine.kind(),
            suite: results.name().into(),
            cases,
        })
    }

    /// Adding the same run again changes nothing.
    pub fn store(&self, dir: &Path) -> Result<PathBuf> {
        let plain = |text: &str| {
            text.to_lowercase()
                .split(|it: char| !it.is_ascii_alphanumeric())
                .filter(|it| !it.is_empty())
                .take(4)
                .collect::<Vec<_>>()
                .join("-")
        };
        let folder = dir.join(FOLDER).join(format!(
            "{}-{:.6}",
            plain(&self.machine),
            Digest::of(&self.machine)
        ));
        std::fs::create_dir_all(&folder).context(folder.display())?;
        let path =
            folder.join(format!("{:.12}-{:.10}.json", plain(&self.commit), Digest::of(self)));
        files::write(&path, &files::json(self)).map(|()| path)
    }
}

pub(crate) fn read(dir: &Path) -> Result<Vec<Entry>> {
    let list = |folder: &Path| {
        Ok(std::fs::read_dir(folder)
            .context(folder.display())?
            .flatten()
            .map(|it| it.path())
            .collect::<Vec<_>>())
    };
    let mut entries = Vec::<Entry>::new();
    for machine in list(&dir.join(FOLDER))
        .map_err(|error: crate::base::error::Error| {
            error.help("`weir history add RESULT` starts a history")
        })?
        .iter()
        .filter(|it| it.is_dir())
    {
        for path in
            list(machine)?.iter().filter(|path| path.extension().is_some_and(|it| it == "json"))
        {
            entries.push(files::read_stored(path, "a history entry", FORMAT)?);
        }
    }
    entries.sort_by(|a, b| {
        (a.commit_time, a.started, &a.commit).cmp(&(b.commit_time, b.started, &b.commit))
    });
    Ok(entries)
}

/// One measure of one case on one kind of machine, since its definition last changed.
#[derive(Debug, Serialize)]
pub(crate) struct Trend {
    pub machine: String,
    pub suite: String,
    pub case: String,
    pub measure: &'static str,
    pub commits: Vec<String>,
    pub ratios: Vec<f64>,
    pub steps: Vec<Step>,
}

#[derive(Debug, Serialize)]
pub(crate) struct Step {
    /// The first commit at the new level, and its place in the trend.
    pub commit: String,
    pub index: usize,
    pub ratio: f64,
}

/// Splits where two levels fit best, if the split is too good to be chance, and then each part again.
fn steps(logs: &[f64], threshold: f64, risk: f64) -> Vec<(usize, f64)> {
    let squares = |part: &[f64]| stats::variance(part) * (part.len() - 1) as f64;
    let splits = LEAST_RUNS..(logs.len() + 1).saturating_sub(LEAST_RUNS);
    let Some((left, at)) = splits
        .clone()
        .map(|at| (squares(&logs[..at]) + squares(&logs[at..]), at))
        .min_by(|a, b| a.0.total_cmp(&b.0))
    else {
        return Vec::new();
    };
    let ((before, after), freedom) = (logs.split_at(at), logs.len() as f64 - 2.0);
    let (change, error) = (
        stats::mean(after) - stats::mean(before),
        (left / freedom * (1.0 / before.len() as f64 + 1.0 / after.len() as f64)).sqrt(),
    );
    if stats::student(freedom, risk / splits.len() as f64)
        .is_none_or(|errors| change.abs() <= errors * error)
    {
        return Vec::new();
    }
    let (earlier, later) = (steps(before, threshold, risk), steps(after, threshold, risk));
    // The step's size is that between the levels right beside it.
    let level = stats::mean(&after[..later.first().map_or(after.len(), |it| it.0)])
        - stats::mean(&before[earlier.last().map_or(0, |it| it.0)..]);
    let own = (level.abs() >= threshold.ln_1p()).then_some((at, level));
    earlier
        .into_iter()
        .chain(own)
        .chain(later.into_iter().map(|(index, size)| (at + index, size)))
        .collect()
}

/// Commits, each with its ratio.
type Runs<'a> = Vec<(&'a String, f64)>;

pub(crate) fn trends(entries: &[Entry], threshold: f64) -> Vec<Trend> {
    let mut series = IndexMap::<_, (&str, Runs)>::new();
    for (entry, figures) in
        entries.iter().flat_map(|entry| entry.cases.iter().map(move |it| (entry, it)))
    {
        for (measure, ratio) in [("time", Some(figures.time)), ("memory", figures.memory)] {
            let (definition, runs) =
                series.entry((&entry.machine, &entry.suite, &figures.case, measure)).or_default();
            if std::mem::replace(definition, &figures.definition) != figures.definition {
                runs.clear();
            }
            runs.extend(ratio.filter(|&it| it > 0.0).map(|ratio| (&entry.commit, ratio)));
        }
    }
    series.retain(|_, (_, runs)| !runs.is_empty());
    series.sort_by(|a, _, b, _| (a.0, a.1).cmp(&(b.0, b.1)));
    let risk = RISK / series.len().max(1) as f64;
    let trend = |((machine, suite, case, measure), (_, runs)): (
        (&String, &String, &String, _),
        (_, Runs),
    )| {
        let (commits, ratios): (Vec<_>, Vec<_>) =
            runs.into_iter().map(|(commit, ratio)| (commit.clone(), ratio)).unzip();
        let found = steps(&ratios.iter().map(|it| it.ln()).collect::<Vec<_>>(), threshold, risk);
        let steps = found
            .into_iter()
            .map(|(index, size)| Step { commit: commits[index].clone(), index, ratio: size.exp() })
            .collect();
        Trend {
            machine: machine.clone(),
            suite: suite.clone(),
            case: case.clone(),
            measure,
            commits,
            ratios,
            steps,
        }
    };
    series.into_iter().map(trend).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn found(seed: u64, level: fn(usize) -> f64) -> Vec<usize> {
        let mut rng = fastrand::Rng::with_seed(seed);
        let logs: Vec<_> =
            (0..50).map(|run| level(run).ln() + stats::noise(&mut rng, 0.015)).collect();
        steps(&logs, 0.03, RISK).into_iter().map(|step| step.0).collect()
    }

    #[test]
    fn a_step_is_placed_within_two_runs_and_noise_is_no_step() {
        let placed = (0..200)
            .filter(|&seed| {
                matches!(found(seed, |run| if run < 31 { 1.0 } else { 1.05 })[..], [29..=33])
            })
            .count();
        let imagined = (0..200).filter(|&seed| !found(seed, |_| 1.0).is_empty()).count();
        println!("{placed} of 200 placed; {imagined} of 200 imagined");
        assert!(placed >= 190 && imagined <= 2);
        assert_eq!(found(0, |run| [1.0, 1.3, 1.0][run / 20]), [20, 40]);
    }
}
