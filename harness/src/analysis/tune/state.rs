//! What a tuning has found so far. `weir tune --format json` prints it, and `--resume` reads it
//! back, so the names of the fields are a stored format.

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::space::{Point, json_value};
use crate::model::resource::{Resource, TimeAndMemory};
use crate::model::suite::{Axis, Goal};
use crate::stats::{self, Ratio};

/// The version of the stored form of [`TuningState`].
pub(crate) const FORMAT: u64 = 1;
/// A slower candidate joins the Pareto front (`Finding::front`) only with less than this share of a
/// faster one's memory. A saving of under 2% is noise more often than not.
const LEANER: f64 = 0.98;
/// A peak that is at most this share of the start's is worth telling the user of…
const CLEARLY_LEANER: f64 = 0.95;
/// …if its time is at most this ratio. A few trials cannot tell that from 1.
const NO_SLOWER: f64 = 1.03;

/// The findings for a whole suite.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct TuningState {
    pub format: u64,
    /// Changes with the suite, its `tune` section and the seed.
    pub definition: String,
    /// The name of the allocator that the search starts from. Every ratio is to this one.
    pub start: String,
    pub minimize: Goal,
    /// The `paste` of the first finding, if all the findings are about the same workloads.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub paste: Option<String>,
    /// A finding for each workload and allocator. Of one workload's, the best comes first.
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
    /// The name of the allocator that is tuned.
    pub allocator: String,
    /// The number of candidates.
    pub tried: usize,
    pub verdict: TuningVerdict,
    /// The parameters to change, with their values.
    pub best: IndexMap<String, serde_json::Value>,
    /// The objective's ratio to the start, from fresh seeds. Of several inputs, this and the next
    /// two are each the worst input's.
    pub gain: Option<Ratio>,
    pub time: Option<Ratio>,
    pub memory: Option<Ratio>,
    /// For each parameter of `best`: the objective without it, as a ratio to the objective with it.
    pub mattered: IndexMap<String, f64>,
    /// The same ratios, with their intervals.
    #[serde(skip_serializing_if = "IndexMap::is_empty")]
    pub without: IndexMap<String, Ratio>,
    /// The confirmed figures of each input, if one setting was tuned for several.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub inputs: Vec<InputFigures>,
    /// How it compares with the other tuned allocators, if there are any.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub standing: Option<Standing>,
    /// `NAME=VALUE` words to put before a command, which give it the best settings, or the start's
    /// if there is no gain. `None` if the pool class cannot serve a program, or the program failed.
    pub paste: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub usage: Option<Usage>,
    /// What the user should know of how the search went.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
    /// The share of the program's time that the allocator takes, from 0 to 1, as its replay shows.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub allocator_share: Option<f64>,
    /// The points to try before any that are drawn, best guess first.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub guesses: Vec<Point>,
    /// Why the trace suggests each parameter.
    #[serde(skip_serializing_if = "IndexMap::is_empty")]
    pub reasons: IndexMap<String, String>,
    /// The number of candidates that were tried on the program's replay.
    pub screened: usize,
    /// Whether the search could not be done. `note` has the cause.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub has_failed: bool,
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
    /// Likewise, the time spent on recording, deriving and screening.
    pub guessing_ms: u64,
}

/// The ratios of one of several inputs.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct InputFigures {
    pub name: String,
    /// Whether only the confirmation ran it.
    pub is_unseen: bool,
    pub gain: Option<Ratio>,
    pub time: Option<Ratio>,
    pub memory: Option<Ratio>,
}

/// A tuned allocator's result in the race of them all.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Standing {
    /// From 1.
    pub rank: usize,
    /// The allocator that the ratios are to, untuned.
    pub reference: String,
    pub gain: Option<Ratio>,
    pub time: Option<Ratio>,
    pub memory: Option<Ratio>,
    /// What its rank does not show, such as that it misses a bound.
    pub note: Option<String>,
}

/// The finding's settings, in the forms in which they can be applied.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Usage {
    /// A line for a shell, with the user's command. Only a command or a service has one.
    pub shell: Option<String>,
    /// Lines for the `[Service]` section of a unit.
    pub systemd: Vec<String>,
    /// A line for the `[env]` section of `.cargo/config.toml`. Only weir has one.
    pub cargo: Option<String>,
}

/// For each trial on one input, the logarithms of a candidate's ratios to the start.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct InputLogs {
    /// A trial that lacks a peak has no entry for memory.
    pub resources: TimeAndMemory<Vec<f64>>,
    pub objective: Vec<f64>,
}

/// One set of parameter values, with its measurements.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Candidate {
    pub point: Point,
    /// Where the search drew it on each axis; null on one that has no effect.
    pub places: Vec<Option<f64>>,
    /// For each trial, the logarithms of the ratios of its time and its memory to the start's.
    /// Of several inputs, each is the worst input's.
    pub logs: TimeAndMemory<Vec<f64>>,
    /// The same for the objective, if that is neither of those.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub objective_logs: Vec<f64>,
    /// The logarithms of each input, if there are several.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub inputs: Vec<InputLogs>,
    /// For a candidate on the front: as the finding's `paste`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub paste: Option<String>,
    /// Why it could not be run.
    pub error: Option<String>,
}

impl Candidate {
    /// A candidate that has not been measured.
    pub fn new(point: Point) -> Self {
        Self { point, ..Self::default() }
    }

    /// Its mean ratio to the start. `None` if it failed, or no trial has that figure.
    pub fn ratio(&self, resource: Resource) -> Option<f64> {
        let ratio = stats::mean(&self.logs[resource]).exp();
        (self.error.is_none() && ratio.is_finite()).then_some(ratio)
    }

    /// Both its ratios, if it has both.
    pub fn ratios(&self) -> Option<TimeAndMemory<f64>> {
        Some(TimeAndMemory {
            time: self.ratio(Resource::Time)?,
            memory: self.ratio(Resource::Memory)?,
        })
    }

    pub fn trials(&self) -> usize {
        self.logs.time.len()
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
        self.without.clear();
    }

    /// Records the objective without a parameter, as a ratio to the objective with it. A ratio that
    /// has no interval explains nothing, and is dropped.
    pub fn set_without(&mut self, key: &str, ratio: Option<Ratio>) {
        if let Some(ratio) = ratio.filter(|ratio| ratio.low.is_some()) {
            self.mattered.insert(key.into(), ratio.ratio);
            self.without.insert(key.into(), ratio);
        }
    }

    /// The leanest candidate on the front that saved memory clearly, and was not seen to cost time.
    pub fn leaner_at_no_cost(&self) -> Option<&Candidate> {
        let is_free_saving = |candidate: &&Candidate| {
            let ratios = candidate.ratios();
            ratios.is_some_and(|it| it.memory <= CLEARLY_LEANER && it.time <= NO_SLOWER)
        };
        self.front.iter().filter_map(|&index| self.candidates.get(index)).rfind(is_free_saving)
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
