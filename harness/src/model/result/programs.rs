//! The parts of a result that only commands and services have.

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use crate::model::metric::Better;
use crate::stats::{Ratio, USUAL_THRESHOLD, Verdict};

/// The processes that ran one program with one `malloc`, in a case's untimed run.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct ProcessSummary {
    /// The name that it was started by.
    pub program: String,
    /// Its executable.
    pub path: String,
    pub count: u64,
    /// Their share of the processor time of all the processes, from 0 to 1.
    pub cpu_share: f64,
    /// The file name of the library that served them, or `static`, `own` or `unknown`.
    pub malloc: String,
    /// Whether that is the case's allocator. Null if it is not known, or the allocator is linked
    /// into the user's own program.
    pub has_allocator: Option<bool>,
    /// Their allocations. Null if they could not be counted.
    pub malloc_calls: Option<u64>,
}

/// One run of a service's load.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Round {
    /// The time that the load took.
    pub wall_ns: u64,
    /// The server's processor time meanwhile.
    pub cpu_ns: u64,
    pub metrics: IndexMap<String, f64>,
}

/// A ratio to the baseline, with what it means.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct JudgedRatio {
    #[serde(flatten)]
    pub ratio: Ratio,
    pub verdict: MetricVerdict,
}

/// A [`Verdict`] for a figure that is not a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum MetricVerdict {
    Better,
    Worse,
    /// For a metric of which the user has not said which way is better.
    Lower,
    Higher,
    Same,
    Inconclusive,
}

impl MetricVerdict {
    pub fn name(self) -> &'static str {
        match self {
            Self::Better => "better",
            Self::Worse => "worse",
            Self::Lower => "lower",
            Self::Higher => "higher",
            Self::Same => "same",
            Self::Inconclusive => "inconclusive",
        }
    }
}

impl JudgedRatio {
    pub fn new(ratio: Ratio, better: Option<Better>) -> Self {
        // `Verdict` has the words for a time: `Faster` means below 1, and `Slower` above.
        let verdict = match (ratio.verdict(USUAL_THRESHOLD), better) {
            (Verdict::Same, _) => MetricVerdict::Same,
            (Verdict::Inconclusive, _) => MetricVerdict::Inconclusive,
            (Verdict::Faster, None) => MetricVerdict::Lower,
            (Verdict::Slower, None) => MetricVerdict::Higher,
            (Verdict::Faster, Some(Better::Lower)) | (Verdict::Slower, Some(Better::Higher)) => {
                MetricVerdict::Better
            }
            (Verdict::Faster | Verdict::Slower, Some(_)) => MetricVerdict::Worse,
        };
        Self { ratio, verdict }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_verdict_follows_the_direction_that_the_user_gave() {
        let verdict = |ratio: f64, better| {
            let ratio = Ratio { ratio, low: Some(ratio - 0.01), high: Some(ratio + 0.01) };
            JudgedRatio::new(ratio, better).verdict.name()
        };
        assert_eq!(verdict(1.2, Some(Better::Higher)), "better");
        assert_eq!(verdict(1.2, Some(Better::Lower)), "worse");
        assert_eq!(verdict(0.8, Some(Better::Higher)), "worse");
        assert_eq!(verdict(0.8, Some(Better::Lower)), "better");
        assert_eq!(verdict(1.2, None), "higher");
        assert_eq!(verdict(1.0, Some(Better::Higher)), "same");
    }
}
