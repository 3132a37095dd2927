//! Asks the allocator, before a search, which values of the search space it accepts. That space has
//! an *axis* for each parameter that may vary.
//!
//! Which options exist depends on the allocator's version, and so on whether it is built in or
//! preloaded. One that is refused would fail every candidate that has it.

use super::space::{Point, spec_at};
use crate::base::error::Result;
use crate::base::interrupt;
use crate::model::plan::Benchmark;
use crate::model::suite::{AllocatorSpec, Axis, Domain};
use crate::runner::ProcessRunner;

/// Probes settings of one allocator, as one benchmark would launch it.
pub(super) struct Vetting<'a> {
    pub runner: &'a mut ProcessRunner,
    pub benchmark: &'a Benchmark,
    pub start: &'a AllocatorSpec,
}

impl Vetting<'_> {
    /// Takes the choices that the allocator refuses out of a default space, and then the axes that
    /// have none left.
    pub fn narrow(&mut self, axes: &mut Vec<Axis>) -> Result<()> {
        for Axis { key, domain } in axes.iter_mut() {
            let Domain::Choices(values) = domain else { continue };
            values.retain(|value| {
                let point = Point::from([(key.clone(), value.clone())]);
                self.require_taken(&point).is_ok()
            });
        }
        axes.retain(|axis| !matches!(&axis.domain, Domain::Choices(values) if values.is_empty()));
        interrupt::check()
    }

    /// Fails if the allocator refuses a value of the user's space. Each is tried with the first
    /// value of every other axis, since one option may need another.
    pub fn require_all(&mut self, axes: &[Axis]) -> Result<()> {
        let first: Point = axes.iter().map(|axis| (axis.key.clone(), axis.value_at(0.0))).collect();
        for axis in axes {
            for value in values_to_try(axis) {
                let mut point = first.clone();
                point.insert(axis.key.clone(), value);
                self.require_taken(&point)?;
            }
        }
        Ok(())
    }

    fn require_taken(&mut self, point: &Point) -> Result<()> {
        match spec_at(self.start, point) {
            Ok(spec) => self.runner.require_loadable(self.benchmark, &spec),
            // The harness itself refuses these values, as when they do not suit the pool class.
            // That is no error here: the search records such a candidate as failed, and goes on.
            Err(_) => Ok(()),
        }
    }
}

/// Every choice, or both ends of a range.
fn values_to_try(axis: &Axis) -> Vec<String> {
    match &axis.domain {
        Domain::Choices(values) => values.clone(),
        Domain::Range { .. } => vec![axis.value_at(0.0), axis.value_at(axis.span())],
    }
}
