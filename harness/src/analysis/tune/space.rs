//! The space that a tuning searches: the default axes (parameters that may vary) of each allocator,
//! and how a position on those axes becomes an allocator's settings. The *start* is the allocator
//! as it is configured before the tuning.

use indexmap::IndexMap;
use serde_json::Value;
use weir_alloc::classes::{self, CLASS, UNIT_SIZE};
use weir_alloc::params::{self, Kind, Param, WHOLE};

use crate::base::error::{Error, Result, quoted};
use crate::model::plan::Benchmark;
use crate::model::suite::{AllocatorSpec, Axis, Domain, Family, without_unused};

/// A value for some parameters, by key, as a suite would spell it. The others are as in the start.
pub(crate) type Point = IndexMap<String, String>;

fn choices(key: &str, values: &[&str]) -> Axis {
    Axis {
        key: key.into(),
        domain: Domain::Choices(values.iter().map(|&value| value.into()).collect()),
    }
}

/// An axis of whole numbers, on which each doubling is as likely as any other.
fn log_range(key: &str, low: u64, high: u64) -> Axis {
    Axis {
        key: key.into(),
        domain: Domain::Range { low: low as f64, high: high as f64, is_log: true, is_whole: true },
    }
}

/// The axis for one of weir's parameters, if it declares a range to search.
fn declared_axis(param: &Param) -> Option<Axis> {
    let (low, high) = param.search?;
    let domain = match param.kind {
        Kind::Flag | Kind::Choice(_) => {
            Domain::Choices((low..=high).map(|value| param.kind.show(value).to_string()).collect())
        }
        Kind::Ratio => Domain::Range {
            low: as_fraction(low),
            high: as_fraction(high),
            is_log: false,
            is_whole: false,
        },
        _ => return Some(log_range(param.name, low, high)),
    };
    Some(Axis { key: param.name.into(), domain })
}

/// The value of a ratio parameter, which weir keeps in fixed point.
fn as_fraction(value: u64) -> f64 {
    value as f64 / WHOLE as f64
}

/// weir's axes: first the pool classes that can run the benchmark, and then their parameters.
fn weir_axes(benchmark: &Benchmark) -> Vec<Axis> {
    // `None` for a whole program, whose needs are not known.
    let needs = benchmark.job().map(|job| job.needs());
    let can_run = |class: &&classes::ClassInfo| match class.name {
        "mfs" => needs.is_none_or(|needs| needs.one_size().is_some()),
        "mbr" => needs.is_some_and(|needs| needs.frames),
        "ams" => needs.is_some_and(|needs| needs.traceable),
        _ => true,
    };
    let classes: Vec<_> = classes::ALL.iter().filter(can_run).collect();
    let class_names: Vec<_> = classes.iter().map(|class| class.name).collect();
    let mut axes = vec![choices(CLASS.name, &class_names)];

    // Several classes may have a parameter of the same name, which gets one axis.
    let mut by_key = IndexMap::new();
    for param in params::GENERAL.iter().chain(classes.iter().flat_map(|class| class.params)) {
        if let Some(axis) = declared_axis(param) {
            by_key.insert(axis.key.clone(), axis);
        }
    }
    axes.extend(by_key.into_values());
    if needs.is_none() {
        // A whole program's mfs serves the sizes that fit its unit, and sends the rest to msc.
        axes.push(choices(UNIT_SIZE.name, &["16", "32", "48", "64", "128"]));
    }
    axes
}

/// Takes out of weir's default space what almost never wins for a whole program: another pool
/// class, and going without buffers. The advice on a trace may still suggest them.
pub(super) fn keep_likely_axes(axes: &mut Vec<Axis>, start: &AllocatorSpec) {
    let is_unlikely = |key: &str| key == CLASS.name || key == params::BUFFERED.name;
    axes.retain(|axis| !is_unlikely(&axis.key) && has_effect(&axis.key, start));
}

/// The space to search when a suite gives none. It has the options of several versions of an
/// allocator, and `vetting` takes out those that the one to be tuned lacks.
pub(crate) fn default_axes(start: &AllocatorSpec, benchmark: &Benchmark) -> Result<Vec<Axis>> {
    Ok(match start.family() {
        Family::Weir => weir_axes(benchmark),
        Family::Jemalloc => vec![
            choices("options.narenas", &["1", "2", "4", "16"]),
            choices("options.dirty_decay_ms", &["0", "1000", "10000", "-1"]),
            choices("options.tcache_max", &["4096", "32768", "262144", "2097152"]),
            choices("options.tcache_nslots_small_max", &["64", "200", "512", "2048"]),
            choices("options.thp", &["default", "always", "never"]),
            choices("options.metadata_thp", &["disabled", "auto"]),
        ],
        Family::Mimalloc => vec![
            choices("options.purge_delay", &["0", "10", "1000", "-1"]),
            choices("options.purge_decommits", &["0", "1"]),
            choices("options.arena_eager_commit", &["0", "1", "2"]),
            choices("options.allow_thp", &["0", "1"]),
            choices("options.page_full_retain", &["0", "2", "16"]),
            // Version 2.0 has these in place of the above.
            choices("options.decommit_delay", &["0", "25", "1000"]),
            choices("options.eager_commit", &["0", "1"]),
            choices("options.page_reset", &["0", "1"]),
        ],
        Family::Glibc => vec![
            log_range("options.tcache_count", 1, 8192),
            log_range("options.mmap_threshold", 32 << 10, 32 << 20),
            log_range("options.trim_threshold", 128 << 10, 1 << 30),
            log_range("options.top_pad", 16 << 10, 64 << 20),
            choices("options.mxfast", &["0", "128", "160"]),
            choices("options.arena_max", &["1", "2", "16"]),
            choices("options.hugetlb", &["0", "1"]),
        ],
        Family::Other => {
            return Err(Error::new(format!("weir knows no parameters of {}", quoted(&start.name)))
                .help("give `tune` a `space` of `env.NAME` keys"));
        }
    })
}

impl Axis {
    /// The search sees each axis as the numbers from 0 up to this.
    pub(super) fn span(&self) -> f64 {
        if let Domain::Choices(values) = &self.domain { values.len() as f64 } else { 1.0 }
    }

    /// The parameter's value at a place from 0 up to [`span`](Self::span), as a suite would spell
    /// it.
    pub(super) fn value_at(&self, place: f64) -> String {
        match self.domain {
            Domain::Choices(ref values) => values[(place as usize).min(values.len() - 1)].clone(),
            Domain::Range { low, high, is_log, is_whole } => {
                // Values are rounded down, so a whole `high` needs room above it to be drawn at
                // all.
                let top = if is_whole { high + 1.0 } else { high };
                let exact =
                    if is_log { low * (top / low).powf(place) } else { low + (top - low) * place };
                // Finer steps than these make no difference, and are harder to read.
                let step = match (is_whole, is_log) {
                    (true, true) => eighth_of_doubling(exact),
                    (true, false) => 1.0,
                    (false, true) => third_digit(exact),
                    (false, false) => third_digit(high - low),
                };
                let stepped = (exact / step).floor() * step;
                // Going through text turns a value such as 0.30000000000000004 into 0.3.
                let rounded: f64 = format!("{stepped:.9}").parse().unwrap_or(low);
                rounded.max(low).min(high).to_string()
            }
        }
    }

    /// The inverse of [`value_at`](Self::value_at). `None` for a value that is not on this axis.
    fn place_of(&self, text: &str) -> Option<f64> {
        let value = json_value(&self.key, text);
        match self.domain {
            Domain::Choices(ref values) => {
                let index = values.iter().position(|it| json_value(&self.key, it) == value)?;
                Some(index as f64 + 0.5)
            }
            Domain::Range { low, high, is_log, .. } => {
                let number = value.as_f64()?;
                let place = if is_log {
                    (number / low).ln() / (high / low).ln()
                } else {
                    (number - low) / (high - low)
                };
                (0.0..=1.0).contains(&place).then_some(place.min(1.0 - f64::EPSILON))
            }
        }
    }
}

/// Where a point is on each axis. `None` on one for which it has no value.
pub(super) fn places_of(axes: &[Axis], point: &Point) -> Vec<Option<f64>> {
    axes.iter().map(|axis| axis.place_of(point.get(&axis.key)?)).collect()
}

/// Whether a setting has any effect with the pool class that `spec` has.
fn has_effect(key: &str, spec: &AllocatorSpec) -> bool {
    // `declarations` gives weir's parameters of this name. Any other key is an option or a
    // variable, which no pool class affects.
    let is_weir_parameter = Axis::declarations(key).next().is_some();
    !is_weir_parameter || spec.config.params().any(|param| param.name == key)
}

/// Whether two allocators differ at most in spelling out a default.
pub(super) fn have_same_settings(left: &AllocatorSpec, right: &AllocatorSpec) -> bool {
    left.config.params().all(|param| left.config.get(param) == right.config.get(param))
        && left.options == right.options
        && left.env == right.env
}

/// An eighth of the power of two at or below `value`, but at least 1.
fn eighth_of_doubling(value: f64) -> f64 {
    (value.log2().floor() - 3.0).max(0.0).exp2()
}

/// The unit of the third significant digit of `value`.
fn third_digit(value: f64) -> f64 {
    10f64.powf(value.log10().floor() - 2.0)
}

/// An allocator with a point's values set.
pub(super) struct Applied {
    pub spec: AllocatorSpec,
    /// The part of the point that has any effect on it.
    pub effective: Point,
}

/// Sets a point's values on a copy of the start. Fails if the allocator refuses one.
pub(super) fn apply_point(start: &AllocatorSpec, point: &Point) -> Result<Applied> {
    let mut spec = start.clone();
    let mut effective = Point::new();
    let mut settings: Vec<_> = point.iter().collect();
    // The class decides which other parameters exist.
    settings.sort_by_key(|(key, _)| *key != CLASS.name);
    for (key, value) in settings {
        if has_effect(key, &spec) {
            spec.set(key, value)?;
            effective.insert(key.clone(), value.clone());
        }
    }
    // A value may have no use with the pool class that the point chose, or with `buffered: false`.
    spec.config = without_unused(&spec.config);
    effective.retain(|key, _| {
        let is_weir_parameter = Axis::declarations(key).next().is_some();
        !is_weir_parameter || spec.config.iter().any(|(param, _)| param.name == key)
    });
    Ok(Applied { spec, effective })
}

/// [`apply_point`], for a caller that needs only the allocator.
pub(super) fn spec_at(start: &AllocatorSpec, point: &Point) -> Result<AllocatorSpec> {
    Ok(apply_point(start, point)?.spec)
}

/// A parameter's value as JSON has it: sizes in bytes, and times in milliseconds.
pub(super) fn json_value(key: &str, text: &str) -> Value {
    let parsed =
        Axis::declarations(key).find_map(|param| Some((param.kind, param.parse(text).ok()?)));
    match parsed {
        Some((Kind::Flag, value)) => (value != 0).into(),
        Some((Kind::Ratio, value)) => as_fraction(value).into(),
        Some((Kind::Size(..) | Kind::Count(..) | Kind::Millis(..), value)) => value.into(),
        Some((kind, value)) => kind.show(value).to_string().into(),
        None => foreign_json_value(text),
    }
}

/// Another allocator's setting is a number or a flag only if JSON would spell it the same.
fn foreign_json_value(text: &str) -> Value {
    let Ok(value @ (Value::Number(_) | Value::Bool(_))) = serde_json::from_str(text) else {
        return text.into();
    };
    let spelling = value.to_string();
    if spelling == text { value } else { text.into() }
}
