//! A suite's `tune` section.

use serde::{Deserialize, Serialize};
use weir_alloc::classes::{self, CLASS};
use weir_alloc::params::{self, Kind, Param};

use super::fields::{Field, parse_range};
use super::yaml::Value;
use super::{AllocatorSpec, Family, Suite};
use crate::base::error::Result;
use crate::model::resource::TimeAndMemory;

#[derive(Clone, Debug, PartialEq, Serialize)]
pub(crate) struct Tuning {
    pub start: String,
    pub minimize: Goal,
    /// Bounds on the ratios of time and of memory to the start's.
    pub bounds: TimeAndMemory<Option<f64>>,
    /// With none, the allocator's own.
    pub space: Option<Vec<Axis>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Goal {
    Time,
    Memory,
    Reservoir,
}

/// One thing to search over. Its key is as [`AllocatorSpec::set`] takes it.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub(crate) struct Axis {
    pub key: String,
    pub domain: Domain,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub(crate) enum Domain {
    Choices(Vec<String>),
    /// Sizes are in bytes, and times in milliseconds.
    Range {
        low: f64,
        high: f64,
        is_log: bool,
        is_whole: bool,
    },
}

impl Axis {
    /// The declarations of this key: of the general parameter, or of each class that has it.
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

fn domain(key: &str, field: Field) -> Result<Domain> {
    let (range, is_log) = match &field.node.value {
        Value::List(_) => {
            return field
                .items()?
                .into_iter()
                .map(|it| it.text().map(Into::into))
                .collect::<Result<_>>()
                .map(Domain::Choices);
        }
        Value::Map(_) => {
            let mut forms = field.fields()?;
            forms.allow("form of a range", &["log"])?;
            (forms.take("log").ok_or_else(|| field.error("is an empty range"))?, true)
        }
        _ => (field, false),
    };
    let kind = Axis::declarations(key).next().map(|param| param.kind);
    let end = |text: &str| match kind {
        Some(Kind::Size(..)) => params::parse_size(text).map(|it| it as f64),
        Some(Kind::Count(..)) => params::parse_count(text).map(|it| it as f64),
        Some(Kind::Millis(..)) => params::parse_millis(text).map(|it| it as f64),
        Some(Kind::Ratio) => params::parse_ratio(text),
        Some(_) => None,
        None => text
            .trim()
            .parse()
            .ok()
            .filter(|it: &f64| it.is_finite())
            .or_else(|| params::parse_size(text).map(|it| it as f64)),
    };
    let text = range.text()?;
    match parse_range(text, end) {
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

/// Tries the axis's extremes on the start, under a class that has the parameter.
fn check(axis: &Axis, start: &AllocatorSpec) -> Result<()> {
    let mut spec = start.clone();
    let has_it =
        |class: &&classes::ClassInfo| class.params.iter().any(|param| param.name == axis.key);
    if let Some(class) = classes::ALL.iter().find(has_it).filter(|_| spec.family() == Family::Weir)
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

pub(super) fn read(section: Field, suite: &Suite) -> Result<Tuning> {
    let mut tuning = Tuning {
        start: suite.allocators[0].name.clone(),
        minimize: Goal::Time,
        bounds: TimeAndMemory::default(),
        space: None,
    };
    if matches!(section.node.value, Value::Null(_)) {
        return Ok(tuning);
    }
    let mut fields = section.fields()?;
    fields.allow("key of `tune`", &["start", "minimize", "subject_to", "space"])?;
    tuning.start = fields.take("start").map_or(Ok(tuning.start), |it| suite.allocator_named(it))?;
    tuning.minimize = match fields
        .take("minimize")
        .map(|it| it.keyword("objective", ["time", "memory", "reservoir"]))
        .transpose()?
    {
        Some("memory") => Goal::Memory,
        Some("reservoir") => Goal::Reservoir,
        _ => Goal::Time,
    };
    if let Some(mut bounds) = fields.take("subject_to").map(Field::fields).transpose()? {
        bounds.allow("bound", &["time", "memory"])?;
        let ratio = |field: Field| {
            field.parse("a ratio above 0, such as 1.10", |text| {
                params::parse_ratio(text).filter(|&it| it > 0.0)
            })
        };
        tuning.bounds = TimeAndMemory {
            time: bounds.take("time").map(ratio).transpose()?,
            memory: bounds.take("memory").map(ratio).transpose()?,
        };
    }
    if let Some(space) = fields.take("space") {
        let start = suite
            .allocators
            .iter()
            .find(|it| it.name == tuning.start)
            .expect("the name is from this list");
        let axis = |(key, field): (&str, Field)| {
            let axis = Axis { key: key.into(), domain: domain(key, field)? };
            check(&axis, start)
                .map(|()| axis)
                .map_err(|error| field.document.locate(field.node, error))
        };
        let axes: Vec<_> =
            super::allocator::flatten(space.fields()?)?.all().map(axis).collect::<Result<_>>()?;
        tuning.space = Some(
            Some(axes)
                .filter(|it| (1..=64).contains(&it.len()))
                .ok_or_else(|| space.error("must have 1 to 64 parameters"))?,
        );
    }
    Ok(tuning)
}
