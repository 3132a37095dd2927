//! One trial of several allocators on one input, in which the first is the start. A search and the
//! last race both get their figures from such trials, so both hold a candidate to the same checks.

use std::collections::HashMap;

use crate::model::plan::Benchmark;
use crate::model::protocol::Fault;
use crate::model::result::Trial;

/// The inputs that have printed the same in every run of the start. In the last race, the start is
/// the reference.
#[derive(Clone, Default)]
pub(super) struct SteadyOutputs {
    /// By the input's name.
    checksums: HashMap<String, Option<String>>,
}

impl SteadyOutputs {
    /// Records that an input has so far always printed what it did in this run.
    pub fn insert(&mut self, input: &Benchmark, run: &Trial) {
        self.checksums.insert(input.name(), run.checksum.clone());
    }

    /// Forgets each input whose output is not steady in `other`.
    pub fn keep_common(&mut self, other: &Self) {
        self.checksums.retain(|input, _| other.checksums.contains_key(input));
    }

    /// Records another run of the start, and says whether the input's output is still steady. Output
    /// with the date in it, say, may change only now and then.
    fn observe(&mut self, input: &Benchmark, run: &Trial) -> bool {
        let is_steady = self.checksums.get(&input.name()) == Some(&run.checksum);
        if !is_steady {
            self.checksums.remove(&input.name());
        }
        is_steady
    }
}

/// The runs of one trial on one input.
pub(super) struct InputTrial {
    pub start: Trial,
    /// One for each of the other allocators, in their order.
    pub outcomes: Vec<Result<Trial, Fault>>,
    /// Whether the program is known to print the same in every run.
    pub has_steady_output: bool,
}

impl InputTrial {
    /// Sorts out what a runner gave, in which the start's run is first. Fails if that run did.
    pub fn new(
        input: &Benchmark,
        mut outcomes: Vec<Result<Trial, Fault>>,
        steady_outputs: &mut SteadyOutputs,
    ) -> Result<Self, Fault> {
        let start = outcomes.remove(0)?;
        let has_steady_output = steady_outputs.observe(input, &start);
        Ok(Self { start, outcomes, has_steady_output })
    }
}
