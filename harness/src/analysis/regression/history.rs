//! Stores results over commits, and turns them into trends, for `weir history`.
//!
//! Each run is a small file, `history/MACHINE/COMMIT-DIGEST.json`, so that two branches never edit
//! the same one. It keeps only ratios to the run's baseline, since raw times drift between runs.

use std::path::{Path, PathBuf};

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use crate::base::error::{Context, Result};
use crate::base::files::{self, Digest};
use crate::model::result::{Case, Results};
use crate::stats::change_points;

/// The version of an entry's file format.
pub(crate) const FORMAT: u64 = 1;
const FOLDER: &str = "history";
/// The chance of reporting a step (a lasting change in a ratio) in a history that has none.
const RISK: f64 = 0.005;

/// One run, or its part that ran on one kind of machine, as its file has it.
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
    /// Changes when the case is defined differently, after which its ratios start a new trend.
    definition: String,
    time: f64,
    memory: Option<f64>,
    /// Whether `memory` is of all of a command's processes. A trend does not mix the two kinds.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    has_total_memory: bool,
    /// The ratios of `cpu`, `idle_memory` and the user's metrics, by those names.
    #[serde(default, skip_serializing_if = "IndexMap::is_empty")]
    others: IndexMap<String, f64>,
}

impl Figures {
    /// `None` if the case has no ratio to a baseline.
    fn of(case: &Case) -> Option<Self> {
        let five_decimals = |ratio: f64| (ratio * 1e5).round() / 1e5;
        let versus = case.vs_baseline.as_ref()?;
        let others = versus.further_ratios().into_iter();
        Some(Self {
            case: case.id(),
            definition: case.definition.clone(),
            time: five_decimals(versus.time.ratio),
            memory: versus.memory.map(|memory| five_decimals(memory.ratio)),
            has_total_memory: case.has_total_memory(),
            others: others
                .map(|(it, ratio)| (it.name().into(), five_decimals(ratio.ratio)))
                .collect(),
        })
    }

    /// Each measure's name, with its ratio if it has one.
    fn ratios(&self) -> Vec<(&str, Option<f64>)> {
        let mut ratios = vec![("time", Some(self.time)), ("memory", self.memory)];
        ratios.extend(self.others.iter().map(|(name, &ratio)| (name.as_str(), Some(ratio))));
        ratios
    }
}

impl Entry {
    /// The entries for a run of this commit: one for each kind of machine on which some case has a
    /// ratio. Only merged shards have several.
    pub fn for_run(results: &Results, commit: &str, commit_time: u64) -> Vec<Self> {
        let mut by_machine = IndexMap::<_, Vec<_>>::new();
        for case in &results.cases {
            if let Some(figures) = Figures::of(case) {
                by_machine.entry(results.machine_kind(case)).or_default().push(figures);
            }
        }
        let entry = |(machine, cases)| Self {
            format: FORMAT,
            commit: commit.into(),
            commit_time,
            started: results.machine.started,
            machine,
            suite: results.name().into(),
            cases,
        };
        by_machine.into_iter().map(entry).collect()
    }

    /// Writes the entry into the history in `dir`, and returns its path. The name comes from the
    /// contents, so adding the same run again changes nothing.
    pub fn store(&self, dir: &Path) -> Result<PathBuf> {
        let machine = format!("{}-{:.6}", slug(&self.machine), Digest::of(&self.machine));
        let folder = dir.join(FOLDER).join(machine);
        std::fs::create_dir_all(&folder).context(folder.display())?;
        let path = folder.join(format!("{:.12}-{:.10}.json", slug(&self.commit), Digest::of(self)));
        files::write(&path, &files::json(self))?;
        Ok(path)
    }
}

/// The first four words of a text, in a form that is safe in a file name.
fn slug(text: &str) -> String {
    let text = text.to_lowercase();
    let words = text.split(|letter: char| !letter.is_ascii_alphanumeric());
    words.filter(|word| !word.is_empty()).take(4).collect::<Vec<_>>().join("-")
}

fn paths_in(folder: &Path) -> Result<Vec<PathBuf>> {
    let listing = std::fs::read_dir(folder).context(folder.display())?;
    Ok(listing.flatten().map(|item| item.path()).collect())
}

/// Reads every entry of the history in `dir`, oldest first.
pub(crate) fn read(dir: &Path) -> Result<Vec<Entry>> {
    let machine_folders = paths_in(&dir.join(FOLDER))
        .map_err(|error| error.help("`weir history add RESULT` starts a history"))?;
    let mut entries = Vec::<Entry>::new();
    for folder in machine_folders.iter().filter(|path| path.is_dir()) {
        for path in paths_in(folder)? {
            if path.extension().is_some_and(|extension| extension == "json") {
                entries.push(files::read_stored(&path, "a history entry", FORMAT)?);
            }
        }
    }
    entries.sort_by_cached_key(|entry| (entry.commit_time, entry.started, entry.commit.clone()));
    Ok(entries)
}

/// One measure of one case on one kind of machine, since its definition last changed.
#[derive(Debug, Serialize)]
pub(crate) struct Trend {
    pub machine: String,
    pub suite: String,
    pub case: String,
    pub measure: String,
    /// The commit of each run, oldest first. `ratios` is in the same order.
    pub commits: Vec<String>,
    pub ratios: Vec<f64>,
    pub steps: Vec<Step>,
}

/// A lasting change in the level of a trend.
#[derive(Debug, Serialize)]
pub(crate) struct Step {
    /// The first commit at the new level, and its place in the trend.
    pub commit: String,
    pub index: usize,
    /// The new level as a ratio to the old one.
    pub ratio: f64,
}

/// What the runs of one trend have in common.
#[derive(PartialEq, Eq, Hash)]
struct SeriesKey<'a> {
    machine: &'a str,
    suite: &'a str,
    case: &'a str,
    measure: &'a str,
}

/// The runs of one trend since its case got this definition.
#[derive(Default)]
struct Series<'a> {
    definition: &'a str,
    is_total_memory: bool,
    commits: Vec<String>,
    ratios: Vec<f64>,
}

/// Sorts the entries' ratios into series, and leaves out the series that have none.
fn collect_series(entries: &[Entry]) -> IndexMap<SeriesKey<'_>, Series<'_>> {
    let mut all_series = IndexMap::<SeriesKey, Series>::new();
    for entry in entries {
        for figures in &entry.cases {
            for (measure, ratio) in figures.ratios() {
                let key = SeriesKey {
                    machine: &entry.machine,
                    suite: &entry.suite,
                    case: &figures.case,
                    measure,
                };
                let series = all_series.entry(key).or_default();
                let definition = figures.definition.as_str();
                let is_total_memory = measure == "memory" && figures.has_total_memory;
                if series.definition != definition || series.is_total_memory != is_total_memory {
                    *series = Series { definition, is_total_memory, ..Series::default() };
                }
                // Steps are searched for in the logarithms, and 0 has none.
                if let Some(ratio) = ratio
                    && ratio > 0.0
                {
                    series.commits.push(entry.commit.clone());
                    series.ratios.push(ratio);
                }
            }
        }
    }
    all_series.retain(|_, series| !series.ratios.is_empty());
    all_series
}

/// The trends, grouped by machine and suite, each with its steps of at least `threshold`. The
/// entries must be oldest first.
pub(crate) fn trends(entries: &[Entry], threshold: f64) -> Vec<Trend> {
    let mut all_series = collect_series(entries);
    all_series.sort_by_cached_key(|key, _| (key.machine, key.suite));
    let risk_per_series = RISK / all_series.len().max(1) as f64;
    let mut trends = Vec::new();
    for (key, Series { commits, ratios, .. }) in all_series {
        let logs: Vec<_> = ratios.iter().map(|ratio| ratio.ln()).collect();
        let steps = change_points::find(&logs, threshold, risk_per_series)
            .into_iter()
            .map(|point| Step {
                commit: commits[point.index].clone(),
                index: point.index,
                ratio: point.log_ratio.exp(),
            })
            .collect();
        trends.push(Trend {
            machine: key.machine.into(),
            suite: key.suite.into(),
            case: key.case.into(),
            measure: key.measure.into(),
            commits,
            ratios,
            steps,
        });
    }
    trends
}
