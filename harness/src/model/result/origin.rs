//! Where a result's figures come from: which builds were measured, and which machine ran each case.

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::{Case, Results};
use crate::system::machine::Machine;

/// Digests of the files that a run measured, by which `--resume` knows that they have not changed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Builds {
    /// That of weir itself, which has the patterns and the built-in allocators.
    pub weir: String,
    /// By the name of each allocator that has one, that of its library or its program.
    pub allocators: IndexMap<String, String>,
}

impl Results {
    /// One machine of each kind that ran some of the cases.
    pub fn machines(&self) -> impl Iterator<Item = &Machine> {
        std::iter::once(&self.machine).chain(&self.run.other_machines)
    }

    /// The [`Machine::kind`] that ran one of its cases.
    ///
    /// Shards that version 0.1.0 merged do not say which machine ran what. All their kinds are then
    /// named together, so that their figures never pass for those of one.
    pub fn machine_kind(&self, case: &Case) -> String {
        let others = &self.run.other_machines;
        if let Some(machine) = case.other_machine.and_then(|index| others.get(index)) {
            return machine.kind();
        }
        if others.is_empty() || self.cases.iter().any(|case| case.other_machine.is_some()) {
            return self.machine.kind();
        }
        let mut kinds: Vec<_> = self.machines().map(Machine::kind).collect();
        kinds.sort();
        kinds.join(" or ")
    }
}
