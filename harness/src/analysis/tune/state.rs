//! What a tuning has found so far. `weir tune --format json` prints it, and `--resume` reads it
//! back, so the names of the fields are a stored format.

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::space::{Point, json_value};
use crate::model::resource::TimeAndMemory;
use crate::model::suite::{Axis, Goal};
use crate::stats::{self, Ratio};

/// The version of the stored form of [`TuningState`].
pub(crate) const FORMAT: u64 = 1;
/// A slower candidate joins the Pareto front (`Finding::front`) only with less than this share of a
/// faster one's memory. A saving of under 2% is noise more often than not.
const LEANER: f64 = 0.98;

/// The findings for a whole suite.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct TuningState {
    pub format: u64,
    /// Changes with the suite, its `tune` section and the seed.
    pub definition: String,
    /// The name of the allocator that the search starts from. Every ratio is to this one.
    pub start: String,
    pub minimize: Goal,
    pub workloads: Vec<Finding>,
}

/// Whether a search found parameters that beat the start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum TuningVerdict {
    Better,
    NoGain,
    /// The search was interrupted, and `best` is only the best so far.
    #[default]
    NotConfirmed,
}

/// What the search for one benchmark has found. The *objective* is the measure that it improves.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Finding {
    pub workload: String,
    pub threads: Option<usize>,
    /// The number of candidates.
    pub tried: usize,
    pub verdict: TuningVerdict,
    /// The parameters to change, with their values.
    pub best: IndexMap<String, serde_json::Value>,
    /// The objective's ratio to the start, from fresh seeds.
    pub gain: Option<Ratio>,
    pub time: Option<Ratio>,
    pub memory: Option<Ratio>,
    /// For each parameter of `best`: the objective without it, as a ratio to the objective with it.
    pub mattered: IndexMap<String, f64>,
    /// `NAME=VALUE` words to paste into a shell, which give a whole program the same settings.
    /// `None` if there is no best point, or its pool class cannot serve a program.
    pub paste: Option<String>,
    /// Why there is no gain.
    pub note: Option<String>,
    /// The Pareto front: the indices of the candidates that no other beats in both time and memory,
    /// fastest first.
    pub front: Vec<usize>,
    pub candidates: Vec<Candidate>,
    /// How many trial seeds are used up. A gain must be confirmed on seeds that played no part in
    /// finding it.
    pub seeds_used: u64,
    /// The time spent exploring, which counts against a time budget after a resume too.
    pub search_ms: u64,
}

/// One set of parameter values, with its measurements.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Candidate {
    pub point: Point,
    /// Where the search drew it on each axis; null on one that has no effect.
    pub places: Vec<Option<f64>>,
    /// For each trial, the logarithms of the ratios of its time and its memory to the start's.
    pub logs: TimeAndMemory<Vec<f64>>,
    /// The same for the objective, if that is neither of those.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub objective_logs: Vec<f64>,
    /// Why it could not be run.
    pub error: Option<String>,
}

impl Candidate {
    /// A candidate that has not been measured.
    pub fn new(point: Point) -> Self {
        Self { point, ..Self::default() }
    }

    /// Its mean ratios of time and memory to the start's. `None` if it failed or has no trials.
    pub fn ratios(&self) -> Option<TimeAndMemory<f64>> {
        let ratios = self.logs.map(|logs| stats::mean(logs).exp());
        let is_measured = self.error.is_none() && ratios.iter().all(|ratio| ratio.is_finite());
        is_measured.then_some(ratios)
    }
}

/// A point as `key=value` words, with weir's own parameters in their usual units.
pub(crate) fn describe(point: &Point) -> String {
    let mut words = Vec::new();
    for (key, text) in point {
        let with_unit = Axis::declarations(key)
            .find_map(|param| Some(param.kind.show(param.parse(text).ok()?).to_string()));
        words.push(format!("{key}={}", with_unit.as_ref().unwrap_or(text)));
    }
    words.join(" ")
}

impl Finding {
    pub fn set_best(&mut self, point: &Point) {
        self.best = point.iter().map(|(key, text)| (key.clone(), json_value(key, text))).collect();
    }

    /// The inverse of [`set_best`](Self::set_best).
    pub fn best_point(&self) -> Point {
        let text = |value: &serde_json::Value| value.as_str().map_or(value.to_string(), Into::into);
        self.best.iter().map(|(key, value)| (key.clone(), text(value))).collect()
    }

    /// Ends the search with nothing to recommend, for the reason in `note`.
    pub fn set_no_gain(&mut self, note: String) {
        self.verdict = TuningVerdict::NoGain;
        self.note = Some(note);
        self.best.clear();
        self.mattered.clear();
    }

    /// Brings `tried` and `front` up to date with `candidates`.
    pub fn update_summary(&mut self) {
        self.tried = self.candidates.len();
        let mut fastest_first: Vec<_> = self
            .candidates
            .iter()
            .enumerate()
            .filter_map(|(index, candidate)| Some((index, candidate.ratios()?)))
            .collect();
        fastest_first.sort_by(|(_, left), (_, right)| left.time.total_cmp(&right.time));
        self.front.clear();
        let mut least_memory = f64::INFINITY;
        for (index, ratios) in fastest_first {
            if ratios.memory < LEANER * least_memory {
                least_memory = ratios.memory;
                self.front.push(index);
            }
        }
    }
}
