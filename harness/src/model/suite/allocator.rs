//! The allocators of a suite: what each is, and its settings.
//!
//! [`AllocatorSpec`] describes one, and [`read`] makes them from an entry of a suite's `allocators`.
//! The runner later works out how to launch each.

use std::collections::HashSet;
use std::path::PathBuf;

use indexmap::{IndexMap, IndexSet};
use serde_json::json;
use weir_alloc::classes::CLASS;
use weir_alloc::params::{Config, ConfigError};

use super::fields::{Field, Fields};
use super::settings::{Family, why_unused, without_unused};
use super::yaml::{Entry, Value};
use crate::base::error::{Error, Result, quoted, unknown};
use crate::model::registry::Registry;
use crate::system::libraries::KNOWN;

/// One allocator with its settings, under the name that results show.
#[derive(Clone, Debug)]
pub(crate) struct AllocatorSpec {
    pub name: String,
    pub origin: AllocatorOrigin,
    /// weir's parameters.
    pub config: Config,
    /// Settings of jemalloc, mimalloc or glibc, by their own names.
    pub options: IndexMap<String, String>,
    /// Environment variables for the measured process.
    pub env: IndexMap<String, String>,
    /// Whether it was typed with its settings in brackets, as `weir[cache_size=20KiB]` is. The
    /// members of a sweep have such names too. The difference is that `weir` selects them, and does
    /// not select this one.
    pub has_settings_in_place: bool,
}

/// How an allocator was typed makes no difference to it.
impl PartialEq for AllocatorSpec {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
            && self.origin == other.origin
            && self.config == other.config
            && self.options == other.options
            && self.env == other.env
    }
}

/// Where an allocator's code comes from.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum AllocatorOrigin {
    /// It is compiled into this program, under this name.
    Builtin(String),
    /// A shared library: a path, a file name or a known name.
    Library(String),
    /// The built-in `weir` of another build of the harness.
    Build(PathBuf),
    /// A build of the user's program with an allocator inside, which a workload runs as `{program}`.
    Program(String),
}

impl AllocatorSpec {
    pub fn new(name: &str, origin: AllocatorOrigin) -> Self {
        Self {
            name: name.into(),
            origin,
            config: Config::new(),
            options: IndexMap::new(),
            env: IndexMap::new(),
            has_settings_in_place: false,
        }
    }

    /// A built-in allocator, or else a known library.
    pub fn by_name(name: &str, registry: &Registry) -> Option<Self> {
        let is_meant = |known: &&str| super::fold(known) == super::fold(name);
        if let Some(builtin) = registry.names().find(is_meant) {
            return Some(Self::new(builtin, AllocatorOrigin::Builtin(builtin.into())));
        }
        let library = KNOWN.iter().map(|library| library.name).find(is_meant)?;
        Some(Self::new(library, AllocatorOrigin::Library(library.into())))
    }

    /// Whether `name` is its own, or that of the sweep which it is part of.
    pub fn answers_to(&self, name: &str) -> bool {
        self.name == name || !self.has_settings_in_place && super::answers_to(&self.name, name)
    }

    /// Reads a name such as `weir[huge_pages=never,cache_size=20KiB]` or `jemalloc[thp=always]`.
    /// `find_base` looks up the part before the brackets. `None` if the name has no such form.
    pub fn with_settings_in_place(
        name: &str,
        find_base: impl FnOnce(&str) -> Result<Self>,
    ) -> Option<Result<Self>> {
        let (base, settings) = name.strip_suffix(']')?.rsplit_once('[')?;
        let apply = |mut spec: Self| {
            spec.set_all(settings).map_err(|error| error.at(quoted(name)))?;
            Ok(Self { name: name.into(), has_settings_in_place: true, ..spec })
        };
        Some(find_base(base.trim()).and_then(apply))
    }

    /// Applies `KEY=VALUE,KEY=VALUE`. A plain key is a parameter of weir, or another's option.
    fn set_all(&mut self, settings: &str) -> Result<()> {
        let mut pairs = IndexMap::new();
        for setting in settings.split(',') {
            let Some((key, value)) = setting.split_once('=') else {
                return Err(Error::new(format!("expected KEY=VALUE, not {}", quoted(setting))));
            };
            let key = key.trim();
            let key = match self.family() {
                _ if key.starts_with("env.") || key.starts_with("options.") => key.to_owned(),
                Family::Weir if super::fold(key) == "pool" => CLASS.name.to_owned(),
                Family::Weir => super::fold(key),
                _ => format!("options.{key}"),
            };
            if pairs.insert(key, value.trim()).is_some() {
                return Err(Error::new(format!("the key of {} is given twice", quoted(setting))));
            }
        }
        // The class decides which other parameters exist.
        pairs.sort_by_cached_key(|key, _| key != CLASS.name);
        pairs.iter().try_for_each(|(key, value)| self.set(key, value))?;
        for (param, _) in self.config.iter().filter(|(param, _)| pairs.contains_key(param.name)) {
            if let Some(cause) = why_unused(param, &self.config) {
                return Err(Error::new(cause));
            }
        }
        // A parameter of the base may have lost its use, which is no mistake of the user's.
        self.config = without_unused(&self.config);
        Ok(())
    }

    /// Which allocator's settings it takes. This goes by the name, so `/usr/lib/libjemalloc.so.2`
    /// is of jemalloc's family.
    pub fn family(&self) -> Family {
        let stem = match &self.origin {
            AllocatorOrigin::Builtin(name) => name,
            AllocatorOrigin::Library(name) => {
                let file = name.rsplit('/').next().unwrap_or(name);
                file.trim_start_matches("lib").split(['.', '-']).next().unwrap_or(file)
            }
            AllocatorOrigin::Build(_) => "weir",
            AllocatorOrigin::Program(_) => return Family::Other,
        };
        match stem {
            "weir" => Family::Weir,
            "system" => Family::Glibc,
            "jemalloc" => Family::Jemalloc,
            "mimalloc" => Family::Mimalloc,
            _ => Family::Other,
        }
    }

    /// Whether its pool class can be the `malloc` of a whole program.
    pub fn serves_a_program(&self) -> bool {
        let is_buffered = self.config.get(&weir_alloc::params::BUFFERED) != 0;
        matches!(
            (self.config.class().name, is_buffered),
            ("msc" | "mfs" | "mvff", _) | ("mvt", true)
        )
    }

    /// Sets `env.NAME`, `options.NAME` or a parameter of weir. Set `pool.class` first.
    pub fn set(&mut self, key: &str, value: &str) -> Result<()> {
        match key.split_once('.') {
            Some(("env", name)) => self.set_variable(name, value),
            Some(("options", name)) => self.set_option(name, value),
            _ => self.set_parameter(key, value),
        }
    }

    fn set_variable(&mut self, name: &str, value: &str) -> Result<()> {
        super::command::check_variable(name)?;
        self.env.insert(name.into(), value.into());
        Ok(())
    }

    fn set_option(&mut self, name: &str, value: &str) -> Result<()> {
        // Options are joined into one variable, where a separator would begin another option.
        let has_separator =
            name.contains([',', ':', '=', '<', '\0']) || value.contains([',', '\0']);
        match self.family() {
            Family::Weir => self.set(name, value),
            Family::Other => {
                let cause =
                    format!("weir does not know how to give `options` to {}", quoted(&self.name));
                Err(Error::new(cause).help("use `env`"))
            }
            _ if value.is_empty() => {
                Err(Error::new(format!("the option {} has no value", quoted(name))))
            }
            _ if has_separator => {
                Err(Error::new(format!("the option {} has a separator in it", quoted(name))))
            }
            _ => {
                self.options.insert(name.into(), value.into());
                Ok(())
            }
        }
    }

    fn set_parameter(&mut self, key: &str, value: &str) -> Result<()> {
        if self.family() != Family::Weir {
            let cause = format!(
                "{} is a parameter of weir, and {} is not weir",
                quoted(key),
                quoted(&self.name)
            );
            return Err(Error::new(cause).help("use `options` or `env`"));
        }
        match self.config.set(key, value) {
            Ok(()) => Ok(()),
            Err(ConfigError::Name(_)) => {
                let what = format!("parameter, for the class {},", self.config.class().name);
                Err(unknown(&what, key, self.config.params().map(|param| param.name)))
            }
            Err(ConfigError::Value(param)) if param.name == CLASS.name => {
                let classes = weir_alloc::classes::ALL.iter().map(|class| class.name);
                Err(unknown("pool class", value, classes))
            }
            Err(error) => Err(Error::new(format!("{error}, not {}", quoted(value)))),
        }
    }

    /// As a suite file would have it.
    pub fn to_value(&self) -> serde_json::Value {
        let mut value = match &self.origin {
            AllocatorOrigin::Builtin(name) => json!({"name": self.name, "use": name}),
            AllocatorOrigin::Library(name) => json!({"name": self.name, "library": name}),
            AllocatorOrigin::Build(path) => {
                json!({"name": self.name, "build": path.to_string_lossy()})
            }
            AllocatorOrigin::Program(path) => json!({"name": self.name, "program": path}),
        };
        for (param, number) in self.config.iter() {
            // A name such as `pool.class` is a path through nested maps.
            let place = param.name.split('.').fold(&mut value, |value, key| &mut value[key]);
            *place = param.kind.show(number).to_string().into();
        }
        if !self.options.is_empty() {
            value["options"] = json!(self.options);
        }
        if !self.env.is_empty() {
            value["env"] = json!(self.env);
        }
        value
    }
}

/// The allocator that a single word stands for: a library's file, or a built-in or known name.
/// Settings may follow in brackets.
pub(super) fn named(field: Field, registry: &Registry) -> Result<AllocatorSpec> {
    let name = field.name()?;
    let find_base = |base: &str| named_plainly(base, registry);
    let spec = AllocatorSpec::with_settings_in_place(&name, find_base);
    spec.unwrap_or_else(|| find_base(&name))
        .map_err(|error| field.document.locate(field.node, error))
}

fn named_plainly(name: &str, registry: &Registry) -> Result<AllocatorSpec> {
    if name.contains('/') || name.contains(".so") {
        return Ok(AllocatorSpec::new(name, AllocatorOrigin::Library(name.into())));
    }
    let known =
        registry.names().chain(KNOWN.iter().map(|library| library.name)).collect::<IndexSet<_>>();
    AllocatorSpec::by_name(name, registry).ok_or_else(|| unknown("allocator", name, known))
}

/// Replaces the maps `pool`, `options` and `env` with dotted keys such as `pool.class`. The class
/// comes first, because it decides which other parameters exist.
pub(super) fn flatten<'a>(mut fields: Fields<'a>) -> Result<Fields<'a>> {
    for group in ["pool", "options", "env"] {
        let Some(index) = fields.entries.iter().position(|entry| entry.name == group) else {
            continue;
        };
        let entry = fields.entries.remove(index);
        let field = Field { document: fields.document, key: group, node: entry.value };
        let members = match (group, &field.node.value) {
            ("pool", Value::Map(_)) => field.fields()?.entries,
            // `pool: mvff` is short for `pool: {class: mvff}`.
            ("pool", _) => vec![Entry { name: "class".into(), ..entry }],
            _ => field.verbatim()?.entries,
        };
        let dotted = members
            .into_iter()
            .map(|member| Entry { name: format!("{group}.{}", member.name), ..member });
        fields.entries.splice(index..index, dotted);
    }
    // In a key typed as `env.Name` or `options.Name`, the name keeps the user's spelling.
    for entry in &mut fields.entries {
        let Some((group, name)) = entry.key.text().and_then(|key| key.split_once('.')) else {
            continue;
        };
        let group = super::fold(group);
        if group == "env" || group == "options" {
            entry.name = format!("{group}.{name}");
        }
    }
    let mut seen = HashSet::new();
    for Entry { name, key, .. } in &fields.entries {
        if !seen.insert(name) {
            return Err(fields
                .document
                .error(key, format!("the key {} is given twice", quoted(name))));
        }
    }
    fields.entries.sort_by_key(|entry| entry.name != CLASS.name);
    Ok(fields)
}

/// Reads one entry of `allocators`. It gives several allocators if it has a sweep.
pub(super) fn read(entry: Field, registry: &Registry) -> Result<Vec<AllocatorSpec>> {
    if entry.node.text().is_some() {
        return Ok(vec![named(entry, registry)?]);
    }
    let mut fields = Fields::of(entry.document, entry.node, "an allocator")?;
    check_keys(&fields)?;
    let base = take_base(entry, &mut fields, registry)?;
    let mut specs = Vec::new();
    for combination in flatten(fields)?.sweep(|_| true)? {
        let mut spec = AllocatorSpec { name: combination.name(&base.name), ..base.clone() };
        for (key, field) in combination.fields.all() {
            let value = match field.node.text() {
                // Only a variable may be empty.
                Some(text) if key.starts_with("env.") => text,
                _ => field.text()?,
            };
            spec.set(key, value).map_err(|error| field.document.locate(field.node, error))?;
        }
        specs.push(spec);
    }
    drop_unused_parameters(&mut specs).map_err(|error| entry.document.locate(entry.node, error))?;
    Ok(specs)
}

/// Removes from each member of a sweep the parameters of weir that have no effect on it. Fails if a
/// parameter has no effect on any member.
fn drop_unused_parameters(sweep: &mut [AllocatorSpec]) -> Result<()> {
    let Some(first) = sweep.first() else { return Ok(()) };
    for (param, _) in first.config.iter() {
        if let Some(cause) = why_unused(param, &first.config)
            && sweep.iter().all(|spec| why_unused(param, &spec.config).is_some())
        {
            return Err(Error::new(cause));
        }
    }
    for spec in sweep {
        spec.config = without_unused(&spec.config);
    }
    Ok(())
}

/// Refuses unknown keys. Dotted keys are left for [`AllocatorSpec::set`] to check.
fn check_keys(fields: &Fields) -> Result<()> {
    let mut known = vec!["name", "use", "library", "program", "pool", "options", "env"];
    known.extend(weir_alloc::params::GENERAL.iter().map(|param| param.name));
    let mut undotted = fields.clone();
    undotted.entries.retain(|entry| !entry.name.contains('.'));
    undotted.allow("key of an allocator", &known)
}

/// Takes `name`, `use`, `library` and `program`, and returns the allocator that they describe.
fn take_base(entry: Field, fields: &mut Fields, registry: &Registry) -> Result<AllocatorSpec> {
    let name = fields.take("name");
    let builtin = fields.take("use");
    let library = fields.take("library");
    let program = fields.take("program");
    let mut base = match (builtin, library, name) {
        (None, None, _) if let Some(program) = program => {
            let path = program.text()?;
            AllocatorSpec::new(path, AllocatorOrigin::Program(path.into()))
        }
        _ if let Some(program) = program => {
            return Err(program.error("has its own allocator, and so takes no `use` or `library`"));
        }
        (Some(_), Some(library), _) => return Err(library.error("and `use` cannot both be given")),
        (None, Some(library), _) => {
            let library = library.text()?;
            AllocatorSpec::new(library, AllocatorOrigin::Library(library.into()))
        }
        (Some(builtin), None, _) => named(builtin, registry)?,
        (None, None, Some(name)) => named(name, registry)
            .map_err(|error| error.help("give it `use` with a built-in allocator, or `library`"))?,
        (None, None, None) => {
            return Err(entry
                .document
                .error(entry.node, "an allocator needs `use`, `library` or `program`"));
        }
    };
    if let Some(name) = name {
        base.name = name.name()?;
    }
    // An entry that is a map may be a sweep, and its name must then select all the members.
    base.has_settings_in_place = false;
    Ok(base)
}
