//! What a search may vary, and points in that space.

use indexmap::IndexMap;
use weir_alloc::classes::{self, CLASS, UNIT_SIZE};
use weir_alloc::params::{self, Kind, Param, WHOLE};

use crate::base::error::{Error, Result, quoted};
use crate::model::plan::Benchmark;
use crate::model::suite::{AllocatorSpec, Axis, Domain, Family};

/// A value for some axes, by key, as a suite would spell it. The others are as in the start.
pub(crate) type Point = IndexMap<String, String>;

fn choices(key: &str, values: &[&str]) -> Axis {
    Axis { key: key.into(), domain: Domain::Choices(values.iter().map(|&it| it.into()).collect()) }
}

fn log_range(key: &str, low: u64, high: u64) -> Axis {
    Axis {
        key: key.into(),
        domain: Domain::Range { low: low as f64, high: high as f64, is_log: true, is_whole: true },
    }
}

fn declared(param: &Param) -> Option<Axis> {
    let ((low, high), key) = (param.search?, param.name.to_owned());
    let share = |value| value as f64 / WHOLE as f64;
    Some(match param.kind {
        Kind::Flag | Kind::Choice(_) => Axis {
            key,
            domain: Domain::Choices(
                (low..=high).map(|it| param.kind.show(it).to_string()).collect(),
            ),
        },
        Kind::Ratio => Axis {
            key,
            domain: Domain::Range {
                low: share(low),
                high: share(high),
                is_log: false,
                is_whole: false,
            },
        },
        _ => log_range(&key, low, high),
    })
}

fn of_weir(benchmark: &Benchmark) -> Vec<Axis> {
    let needs = benchmark.job().map(|job| job.needs());
    let can_run = |class: &&classes::ClassInfo| match class.name {
        "mfs" => needs.is_none_or(|it| it.one_size().is_some()),
        "mbr" => needs.is_some_and(|it| it.frames),
        "ams" => needs.is_some_and(|it| it.traceable),
        _ => true,
    };
    let classes: Vec<_> = classes::ALL.iter().filter(can_run).collect();
    let mut axes = vec![choices(CLASS.name, &classes.iter().map(|it| it.name).collect::<Vec<_>>())];
    let params = params::GENERAL.iter().chain(classes.iter().flat_map(|class| class.params));
    axes.extend(
        params
            .filter_map(|param| declared(param))
            .map(|axis| (axis.key.clone(), axis))
            .collect::<IndexMap<_, _>>()
            .into_values(),
    );
    // A whole program's mfs serves the sizes that fit its unit, and sends the rest to msc.
    axes.extend(needs.is_none().then(|| choices(UNIT_SIZE.name, &["16", "32", "48", "64", "128"])));
    axes
}

/// The space to search when a suite gives none.
pub(crate) fn default_axes(start: &AllocatorSpec, benchmark: &Benchmark) -> Result<Vec<Axis>> {
    Ok(match start.family() {
        Family::Weir => of_weir(benchmark),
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

    pub(super) fn value_at(&self, place: f64) -> String {
        match self.domain {
            Domain::Choices(ref values) => values[(place as usize).min(values.len() - 1)].clone(),
            Domain::Range { low, high, is_log, is_whole } => {
                let top = high + f64::from(u8::from(is_whole));
                let exact =
                    if is_log { low * (top / low).powf(place) } else { low + (top - low) * place };
                // Finer steps than these make no difference, and are harder to read.
                let step = match (is_whole, is_log) {
                    (true, true) => (exact.log2().floor() - 3.0).max(0.0).exp2(),
                    (true, false) => 1.0,
                    (false, _) => {
                        10f64.powf(if is_log { exact } else { high - low }.log10().floor() - 2.0)
                    }
                };
                let rounded: f64 =
                    format!("{:.9}", (exact / step).floor() * step).parse().unwrap_or(low);
                rounded.max(low).min(high).to_string()
            }
        }
    }

    /// Whether it has any effect with the class that `spec` has.
    fn applies_to(&self, spec: &AllocatorSpec) -> bool {
        let is_msc = spec.config.class().name == "msc";
        Axis::declarations(&self.key).next().is_none()
            || spec.config.params().any(|it| it.name == self.key)
                && (is_msc || self.key != params::CACHE_SIZE.name)
    }
}

/// The start at a point, and the part of the point that has any effect there.
pub(crate) fn place(
    start: &AllocatorSpec,
    axes: &[Axis],
    point: &Point,
) -> Result<(AllocatorSpec, Point)> {
    let (mut spec, mut effective) = (start.clone(), Point::new());
    for (axis, value) in axes.iter().filter_map(|axis| Some((axis, point.get(&axis.key)?))) {
        if axis.applies_to(&spec) {
            spec.set(&axis.key, value)?;
            effective.insert(axis.key.clone(), value.clone());
        }
    }
    // What the start set for another class would be refused.
    let mut kept = spec
        .config
        .iter()
        .filter(|(param, _)| spec.config.params().any(|it| it.name == param.name));
    let config =
        kept.try_fold(params::Config::new(), |config, (param, value)| config.with(param, value));
    drop(kept);
    spec.config = config.map_err(Error::new)?;
    Ok((spec, effective))
}

/// A value as JSON has it: sizes in bytes, and times in milliseconds.
pub(super) fn typed(key: &str, text: &str) -> serde_json::Value {
    match Axis::declarations(key).find_map(|param| Some((param.kind, param.parse(text).ok()?))) {
        Some((Kind::Flag, value)) => (value != 0).into(),
        Some((Kind::Ratio, value)) => (value as f64 / WHOLE as f64).into(),
        Some((kind @ Kind::Choice(_), value)) => kind.show(value).to_string().into(),
        Some((_, value)) => value.into(),
        None => serde_json::from_str(text)
            .ok()
            .filter(|it: &serde_json::Value| {
                (it.is_number() || it.is_boolean()) && format!("{it}") == text
            })
            .unwrap_or(text.into()),
    }
}
