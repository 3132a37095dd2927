//! A suite's `tune` section: which allocator `weir tune` starts from, what it minimizes, and which
//! settings it may try. This file only reads and validates it; the search is in `analysis`.

use serde::{Deserialize, Serialize};
use weir_alloc::classes::{self, CLASS};
use weir_alloc::params::{self, Kind, Param};

use super::fields::{Field, fold, parse_range};
use super::yaml::Value;
use super::{AllocatorSpec, Family, Suite, WorkloadKind};
use crate::base::error::{Result, unknown};
use crate::model::registry::Registry;
use crate::model::resource::TimeAndMemory;
use crate::model::result::Measure;

/// The most parameters that a search may cover.
const MAX_AXES: usize = 64;

/// What to search for, and where.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub(crate) struct Tuning {
    /// The name of the allocator that the search starts from.
    pub start: String,
    pub minimize: Goal,
    /// Bounds on the ratios of time and of memory to the start's.
    pub bounds: TimeAndMemory<Option<f64>>,
    /// The settings to search over. With `None`, the defaults for that allocator.
    pub space: Option<Vec<Axis>>,
    // A stored state has a digest of this type. So these two are left out of it unless they are set.
    /// Whether to find one setting for all the workloads, and not one for each.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub together: bool,
    /// The workload that such a search does not see, if the user has named one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hold_out: Option<String>,
}

impl Tuning {
    /// Minimizes the time of the allocator `start`, over its default space and with no bounds.
    pub fn new(start: &str) -> Self {
        Self {
            start: start.into(),
            minimize: Goal::Time,
            bounds: TimeAndMemory::default(),
            space: None,
            together: false,
            hold_out: None,
        }
    }

    /// Whether there is a `space`, and this allocator has all of its parameters.
    pub fn has_space_for(&self, spec: &AllocatorSpec) -> bool {
        let fits = |axes: &Vec<Axis>| axes.iter().all(|axis| check_axis(axis, spec).is_ok());
        self.space.as_ref().is_some_and(fits)
    }
}

/// What the search minimizes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Goal {
    Time,
    Memory,
    Reservoir,
    Cpu,
    IdleMemory,
    /// One of the user's metrics. It is maximized if higher is better.
    #[serde(untagged)]
    Metric(String),
}

impl Goal {
    /// The goal of this name, which may be a metric of any of the suite's workloads.
    pub fn named(name: &str, suite: &Suite) -> Result<Self> {
        let mut goals =
            vec![Self::Time, Self::Memory, Self::Reservoir, Self::Cpu, Self::IdleMemory];
        for spec in &suite.workloads {
            if let WorkloadKind::Command(workload) = &spec.kind {
                goals.extend(workload.metrics.iter().map(|it| Self::Metric(it.name.clone())));
            }
        }
        let exact = goals.iter().find(|goal| goal.name() == name);
        let found = exact.or_else(|| goals.iter().find(|goal| fold(goal.name()) == fold(name)));
        found.cloned().ok_or_else(|| unknown("objective", name, goals.iter().map(Self::name)))
    }

    pub fn name(&self) -> &str {
        match self {
            Self::Reservoir => "reservoir",
            other => other.measure().name(),
        }
    }

    /// The figure of a trial that it is about. A search for a reservoir shows the time.
    pub fn measure(&self) -> Measure<'_> {
        match self {
            Self::Time | Self::Reservoir => Measure::Time,
            Self::Memory => Measure::Memory,
            Self::Cpu => Measure::Cpu,
            Self::IdleMemory => Measure::IdleMemory,
            Self::Metric(name) => Measure::Metric(name),
        }
    }
}

/// One thing to search over. Its key is as [`AllocatorSpec::set`] takes it.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub(crate) struct Axis {
    pub key: String,
    pub domain: Domain,
}

/// The values that an axis may take.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub(crate) enum Domain {
    Choices(Vec<String>),
    /// Sizes are in bytes, and times in milliseconds.
    Range {
        low: f64,
        high: f64,
        /// Whether the range is searched on a logarithmic scale.
        is_log: bool,
        /// Whether only whole numbers are valid.
        is_whole: bool,
    },
}

impl Axis {
    /// weir's parameters with this name: a general one, or one from each pool class that has it.
    /// There are none if the key is another allocator's option, or a variable.
    pub fn declarations(key: &str) -> impl Iterator<Item = &'static Param> {
        let of_classes = classes::ALL.iter().flat_map(|class| class.params);
        params::GENERAL
            .iter()
            .chain(of_classes)
            .copied()
            .chain([&CLASS])
            .filter(move |param| param.name == key)
    }
}

/// Reads the values of the axis `key`: a list, a single value, a range, or `{log: RANGE}`.
fn read_domain(key: &str, field: Field) -> Result<Domain> {
    let (range, is_log) = match &field.node.value {
        Value::List(_) => {
            let mut choices = Vec::new();
            for item in field.items()? {
                choices.push(item.text()?.into());
            }
            return Ok(Domain::Choices(choices));
        }
        Value::Map(_) => {
            let mut forms = field.fields()?;
            forms.allow("form of a range", &["log"])?;
            (forms.take("log").ok_or_else(|| field.error("is an empty range"))?, true)
        }
        _ => (field, false),
    };
    let kind = Axis::declarations(key).next().map(|param| param.kind);
    let text = range.text()?;
    match parse_range(text, |end| parse_range_end(kind, end)) {
        None if is_log || text.contains("..") => {
            Err(range.error("must be a range such as 1..100, or a list of values"))
        }
        None => Ok(Domain::Choices(vec![text.into()])),
        Some((low, high)) if low > high => {
            Err(range.error(format!("is an empty range: {low} is above {high}")))
        }
        Some((low, _)) if is_log && low <= 0.0 => {
            Err(range.error("is a log range, which must start above 0"))
        }
        Some((low, high)) => {
            // For a key that is not weir's, a decimal point shows that fractions are wanted.
            let has_point = text.replace("..", "").contains('.');
            Ok(Domain::Range {
                low,
                high,
                is_log,
                is_whole: kind.map_or(!has_point, |kind| kind != Kind::Ratio),
            })
        }
    }
}

/// Reads one end of a range in the unit of the parameter's `kind`. A key that is not weir's has no
/// kind, and takes a number or a size.
fn parse_range_end(kind: Option<Kind>, text: &str) -> Option<f64> {
    let size = || params::parse_size(text).map(|bytes| bytes as f64);
    match kind {
        Some(Kind::Size(..)) => size(),
        Some(Kind::Count(..)) => params::parse_count(text).map(|count| count as f64),
        Some(Kind::Millis(..)) => params::parse_millis(text).map(|millis| millis as f64),
        Some(Kind::Ratio) => params::parse_ratio(text),
        Some(_) => None,
        None => text.trim().parse().ok().filter(|number: &f64| number.is_finite()).or_else(size),
    }
}

/// Checks that the starting allocator accepts each choice of the axis, or both ends of its range.
fn check_axis(axis: &Axis, start: &AllocatorSpec) -> Result<()> {
    let mut spec = start.clone();
    // A pool's parameter can be set only under a class that has it.
    let has_parameter =
        |class: &&classes::ClassInfo| class.params.iter().any(|param| param.name == axis.key);
    if spec.family() == Family::Weir
        && let Some(class) = classes::ALL.iter().find(has_parameter)
    {
        spec.set(CLASS.name, class.name)?;
    }
    match &axis.domain {
        Domain::Choices(values) => values.iter().try_for_each(|value| spec.set(&axis.key, value)),
        Domain::Range { low, high, .. } => {
            [low, high].iter().try_for_each(|value| spec.set(&axis.key, &value.to_string()))
        }
    }
}

/// Reads the `tune` section. An empty one minimizes the time of the suite's first allocator.
pub(super) fn read(section: Field, suite: &Suite, registry: &Registry) -> Result<Tuning> {
    let mut tuning = Tuning::new(&suite.allocators[0].name);
    if matches!(section.node.value, Value::Null(_)) {
        return Ok(tuning);
    }
    let mut fields = section.fields()?;
    let keys = ["start", "minimize", "subject_to", "space", "together", "hold_out"];
    fields.allow("key of `tune`", &keys)?;
    if let Some(field) = fields.take("together") {
        tuning.together = field.parse("true or false", params::parse_flag)?;
    }
    if let Some(field) = fields.take("hold_out") {
        tuning.hold_out = Some(field.text()?.into());
        tuning.together = true;
    }
    if let Some(field) = fields.take("start") {
        let text = field.text()?;
        if text.ends_with(']') && suite.allocator_named(field).is_err() {
            // It is no allocator of the suite, so the brackets hold settings, as in
            // `weir[huge_pages=never]`. Check that they are valid.
            let named = suite.allocators_named(text, registry);
            named.map_err(|error| field.document.locate(field.node, error))?;
            tuning.start = text.into();
        } else {
            tuning.start = suite.allocator_named(field)?;
        }
    }
    if let Some(field) = fields.take("minimize") {
        tuning.minimize = Goal::named(field.text()?, suite)
            .map_err(|error| field.document.locate(field.node, error))?;
    }
    if let Some(field) = fields.take("subject_to") {
        tuning.bounds = read_bounds(field)?;
    }
    if let Some(field) = fields.take("space") {
        let start = match suite.allocators.iter().find(|spec| spec.name == tuning.start) {
            Some(spec) => spec.clone(),
            None => suite.allocators_named(&tuning.start, registry)?.swap_remove(0),
        };
        tuning.space = Some(read_space(field, &start)?);
    }
    Ok(tuning)
}

/// Reads `subject_to`.
fn read_bounds(section: Field) -> Result<TimeAndMemory<Option<f64>>> {
    let mut bounds = section.fields()?;
    bounds.allow("bound", &["time", "memory"])?;
    let parse_bound = |text: &str| params::parse_ratio(text).filter(|&ratio| ratio > 0.0);
    let read_bound = |field: Field| field.parse("a ratio above 0, such as 1.10", parse_bound);
    Ok(TimeAndMemory {
        time: bounds.take("time").map(read_bound).transpose()?,
        memory: bounds.take("memory").map(read_bound).transpose()?,
    })
}

/// Reads `space`, and checks each axis against the starting allocator.
fn read_space(section: Field, start: &AllocatorSpec) -> Result<Vec<Axis>> {
    let mut axes = Vec::new();
    for (key, field) in super::allocator::flatten(section.fields()?)?.all() {
        let axis = Axis { key: key.into(), domain: read_domain(key, field)? };
        check_axis(&axis, start).map_err(|error| field.document.locate(field.node, error))?;
        axes.push(axis);
    }
    if !(1..=MAX_AXES).contains(&axes.len()) {
        return Err(section.error(format!("must have 1 to {MAX_AXES} parameters")));
    }
    Ok(axes)
}
