//! What a tuning found. `--format json` prints it, and it is the state that `--resume` reads.

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::space::{Point, typed};
use crate::model::resource::TimeAndMemory;
use crate::model::suite::Goal;
use crate::stats::{self, Ratio};

pub(crate) const FORMAT: u64 = 1;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct TuningState {
    pub format: u64,
    /// Changes with the suite, its `tune` section and the seed.
    pub definition: String,
    pub start: String,
    pub minimize: Goal,
    pub workloads: Vec<Finding>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum TuningVerdict {
    Better,
    NoGain,
    /// The search was interrupted, and `best` is only the best so far.
    #[default]
    NotConfirmed,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Finding {
    pub workload: String,
    pub threads: Option<usize>,
    pub tried: usize,
    pub verdict: TuningVerdict,
    pub best: IndexMap<String, serde_json::Value>,
    /// The objective's ratio to the start, from fresh seeds.
    pub gain: Option<Ratio>,
    pub time: Option<Ratio>,
    pub memory: Option<Ratio>,
    /// For each parameter of `best`: the objective without it, as a ratio to the objective with it.
    pub mattered: IndexMap<String, f64>,
    /// Variables that give a whole program the same settings, if it can have them.
    pub paste: Option<String>,
    pub note: Option<String>,
    /// The candidates that no other beats in both time and memory, fastest first.
    pub front: Vec<usize>,
    pub candidates: Vec<Candidate>,
    /// What was searched with each seed before this one must not be used to confirm it.
    pub seeds_used: u64,
    pub search_ms: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Candidate {
    pub point: Point,
    /// Where the search drew it on each axis; null on one that has no effect.
    pub places: Vec<Option<f64>>,
    /// For each trial, the logarithms of the ratios of its time and its memory to the start's.
    pub logs: TimeAndMemory<Vec<f64>>,
    pub error: Option<String>,
}

impl Candidate {
    /// Its ratios of time and memory to the start's.
    pub fn ratios(&self) -> Option<TimeAndMemory<f64>> {
        Some(self.logs.map(|logs| stats::mean(logs).exp()))
            .filter(|it| self.error.is_none() && it.iter().all(|it| it.is_finite()))
    }
}

pub(crate) fn describe(point: &Point) -> String {
    let show = |(key, text): (&String, &String)| {
        let declared = crate::model::suite::Axis::declarations(key)
            .find_map(|param| Some(param.kind.show(param.parse(text).ok()?).to_string()));
        format!("{key}={}", declared.as_ref().unwrap_or(text))
    };
    point.iter().map(show).collect::<Vec<_>>().join(" ")
}

impl Finding {
    pub fn set_best(&mut self, point: &Point) {
        self.best = point.iter().map(|(key, text)| (key.clone(), typed(key, text))).collect();
    }

    pub fn best_point(&self) -> Point {
        self.best
            .iter()
            .map(|(key, value)| (key.clone(), value.as_str().map_or(value.to_string(), Into::into)))
            .collect()
    }

    pub fn sum_up(&mut self) {
        let mut all: Vec<_> = self
            .candidates
            .iter()
            .enumerate()
            .filter_map(|(index, it)| Some((index, it.ratios()?)))
            .collect();
        all.sort_by(|a, b| a.1.time.total_cmp(&b.1.time));
        let mut leanest = f64::INFINITY;
        // A saving of under 2% is noise more often than not.
        all.retain(|&(_, TimeAndMemory { memory, .. })| {
            let is_leaner = memory < 0.98 * leanest;
            if is_leaner {
                leanest = memory;
            }
            is_leaner
        });
        (self.front, self.tried) =
            (all.into_iter().map(|it| it.0).collect(), self.candidates.len());
    }
}
