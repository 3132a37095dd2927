//! Works out what is to be tuned, from the command line and the suite's `tune` section.

use crate::base::error::{Error, Result};
use crate::model::registry::Registry;
use crate::model::resource::Resource;
use crate::model::suite::{AllocatorSpec, Family, Goal, Suite, Tuning};

/// The usual bound on what is not being minimized.
const USUAL_BOUND: f64 = 1.05;

/// What the command line says of the bound on what is not being minimized, such as on memory in a
/// search for time.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Bound {
    /// The suite's `subject_to`, and no more.
    OfSuite,
    /// The suite's if it has one for that measure, and otherwise [`USUAL_BOUND`].
    Usual,
    Ratio(f64),
    Unbounded,
}

/// The command line's choices, which override the suite's.
pub(crate) struct Request<'a> {
    /// The one allocator to tune.
    pub start: Option<&'a str>,
    /// Or else comma-separated lists of them.
    pub allocators: &'a [String],
    pub minimize: Option<&'a str>,
    pub bound: Bound,
    pub together: bool,
    pub hold_out: Option<&'a str>,
}

/// Returns the tuning that is asked for, by default that of weir for time. It also changes the
/// suite, whose allocators become those that the searches start from.
pub(crate) fn prepare(suite: &mut Suite, request: &Request, registry: &Registry) -> Result<Tuning> {
    let first_weir = suite.allocators.iter().find(|spec| spec.family() == Family::Weir);
    let default_start = first_weir.map_or("weir", |spec| &spec.name);
    let mut tuning = suite.tune.clone().unwrap_or_else(|| Tuning::new(default_start));
    if let Some(name) = request.minimize {
        tuning.minimize = Goal::named(name, suite)?;
    }
    for &resource in other_resources(&tuning.minimize) {
        tuning.bounds[resource] = match request.bound {
            Bound::OfSuite => tuning.bounds[resource],
            Bound::Usual => tuning.bounds[resource].or(Some(USUAL_BOUND)),
            Bound::Ratio(ratio) => Some(ratio),
            Bound::Unbounded => None,
        };
    }
    if let Some(name) = request.hold_out {
        tuning.hold_out = Some(name.into());
    }
    tuning.together |= request.together || tuning.hold_out.is_some();

    let starts = starts(suite, request, &tuning, registry)?;
    if tuning.minimize == Goal::Reservoir {
        if starts.len() > 1 || starts[0].family() != Family::Weir {
            return Err(Error::new("`minimize: reservoir` must start from weir"));
        }
        if tuning.together {
            return Err(Error::new("`minimize: reservoir` takes each workload by itself")
                .help("leave out `together`, and use the largest of the sizes"));
        }
    }
    tuning.start = starts[0].name.clone();
    suite.baseline = Some(tuning.start.clone());
    suite.replace_allocators(starts);
    Ok(tuning)
}

/// The resources that may get worse as the goal improves, and so take the bound.
fn other_resources(goal: &Goal) -> &'static [Resource] {
    match goal {
        Goal::Time => &[Resource::Memory],
        Goal::Memory | Goal::IdleMemory => &[Resource::Time],
        Goal::Cpu | Goal::Metric(_) => &Resource::ALL,
        Goal::Reservoir => &[],
    }
}

/// The allocators to tune. There is at least one.
fn starts(
    suite: &Suite,
    request: &Request,
    tuning: &Tuning,
    registry: &Registry,
) -> Result<Vec<AllocatorSpec>> {
    if request.allocators.is_empty() {
        let mut named = suite.allocators_named(request.start.unwrap_or(&tuning.start), registry)?;
        named.truncate(1);
        return Ok(named);
    }
    // Every workload is tuned, whichever allocators it lists.
    let mut narrowed = suite.clone();
    narrowed.replace_allocators(suite.allocators.clone());
    narrowed.select_allocators(request.allocators, registry)?;
    Ok(narrowed.allocators)
}
