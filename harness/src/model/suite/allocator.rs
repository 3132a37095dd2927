//! A suite's allocators.

use std::path::PathBuf;

use indexmap::IndexMap;
use serde_json::json;
use weir_alloc::classes::CLASS;
use weir_alloc::params::{Config, ConfigError};

use super::fields::{Field, Fields};
use super::yaml::Value;
use crate::base::error::{Error, Result, quoted, unknown};
use crate::model::registry::Registry;
use crate::system::libraries::KNOWN;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct AllocatorSpec {
    pub name: String,
    pub origin: AllocatorOrigin,
    /// weir's parameters.
    pub config: Config,
    pub options: IndexMap<String, String>,
    pub env: IndexMap<String, String>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum AllocatorOrigin {
    Builtin(String),
    /// A path, a file name or a known name.
    Library(String),
    /// The built-in `weir` of another build of the harness.
    Build(PathBuf),
}

/// Whose settings an allocator takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Family {
    Weir,
    Glibc,
    Jemalloc,
    Mimalloc,
    Other,
}

impl AllocatorSpec {
    pub fn new(name: &str, origin: AllocatorOrigin) -> Self {
        Self {
            name: name.into(),
            origin,
            config: Config::new(),
            options: IndexMap::new(),
            env: IndexMap::new(),
        }
    }

    /// A built-in allocator, or else a known library.
    pub fn by_name(name: &str, registry: &Registry) -> Option<Self> {
        let is_meant = |it: &&str| *it == name || super::fold(it) == super::fold(name);
        let builtin = registry
            .names()
            .find(is_meant)
            .map(|it| Self::new(it, AllocatorOrigin::Builtin(it.into())));
        builtin.or_else(|| {
            KNOWN
                .iter()
                .map(|it| it.name)
                .find(is_meant)
                .map(|it| Self::new(it, AllocatorOrigin::Library(it.into())))
        })
    }

    /// Whether `name` is its own, or that of the sweep which it is part of.
    pub fn answers_to(&self, name: &str) -> bool {
        super::answers_to(&self.name, name)
    }

    pub fn family(&self) -> Family {
        let stem = match &self.origin {
            AllocatorOrigin::Builtin(name) => name,
            AllocatorOrigin::Library(name) => {
                let file = name.rsplit('/').next().unwrap_or(name);
                file.trim_start_matches("lib").split(['.', '-']).next().unwrap_or(file)
            }
            AllocatorOrigin::Build(_) => "weir",
        };
        match stem {
            "weir" => Family::Weir,
            "system" => Family::Glibc,
            "jemalloc" => Family::Jemalloc,
            "mimalloc" => Family::Mimalloc,
            _ => Family::Other,
        }
    }

    /// Whether its pool class can be a whole program's.
    pub fn serves_a_program(&self) -> bool {
        let is_buffered = self.config.get(&weir_alloc::params::BUFFERED) != 0;
        matches!(
            (self.config.class().name, is_buffered),
            ("msc" | "mfs" | "mvff", _) | ("mvt", true)
        )
    }

    /// Sets `env.NAME`, `options.NAME` or a parameter of weir. Set `pool.class` first.
    pub fn set(&mut self, key: &str, value: &str) -> Result<()> {
        let is_plain = |text: &str, marks: &[char]| !text.contains(marks) && !text.contains('\0');
        match (key.split_once('.'), self.family()) {
            (Some(("env", "LD_PRELOAD")), _) => {
                return Err(Error::new("`env` cannot set LD_PRELOAD").help("use `library`"));
            }
            (Some(("env", name)), _) if !name.is_empty() && is_plain(name, &['=']) => {
                _ = self.env.insert(name.into(), value.into())
            }
            (Some(("env", name)), _) => {
                return Err(Error::new(format!("{} cannot be a variable's name", quoted(name))));
            }
            (Some(("options", name)), Family::Weir) => return self.set(name, value),
            (Some(("options", _)), Family::Other) => {
                return Err(Error::new(format!(
                    "weir does not know how to give `options` to {}",
                    quoted(&self.name)
                ))
                .help("use `env`"));
            }
            (Some(("options", name)), _)
                if is_plain(name, &[',', ':', '=']) && is_plain(value, &[',']) =>
            {
                _ = self.options.insert(name.into(), value.into())
            }
            (Some(("options", name)), _) => {
                return Err(Error::new(format!(
                    "the option {} has a separator in it",
                    quoted(name)
                )));
            }
            (_, Family::Weir) => match self.config.set(key, value) {
                Err(ConfigError::Name(_)) => {
                    let what = format!("parameter, for the class {},", self.config.class().name);
                    return Err(unknown(&what, key, self.config.params().map(|param| param.name)));
                }
                Err(ConfigError::Value(param)) if param.name == CLASS.name => {
                    return Err(unknown(
                        "pool class",
                        value,
                        weir_alloc::classes::ALL.iter().map(|class| class.name),
                    ));
                }
                other => {
                    other.map_err(|error| Error::new(format!("{error}, not {}", quoted(value))))?
                }
            },
            _ => {
                return Err(Error::new(format!(
                    "{} is a parameter of weir, and {} is not weir",
                    quoted(key),
                    quoted(&self.name)
                ))
                .help("use `options` or `env`"));
            }
        }
        Ok(())
    }

    /// As a suite file would have it.
    pub fn to_value(&self) -> serde_json::Value {
        let mut value = match &self.origin {
            AllocatorOrigin::Builtin(name) => json!({"name": self.name, "use": name}),
            AllocatorOrigin::Library(name) => json!({"name": self.name, "library": name}),
            AllocatorOrigin::Build(path) => {
                json!({"name": self.name, "build": path.to_string_lossy()})
            }
        };
        for (param, number) in self.config.iter() {
            let place = param.name.split('.').fold(&mut value, |value, key| &mut value[key]);
            *place = param.kind.show(number).to_string().into();
        }
        for (key, map) in [("options", &self.options), ("env", &self.env)]
            .into_iter()
            .filter(|it| !it.1.is_empty())
        {
            value[key] = json!(map);
        }
        value
    }
}

fn named(field: Field, registry: &Registry) -> Result<AllocatorSpec> {
    let name = field.name()?;
    if name.contains('/') || name.contains(".so") {
        return Ok(AllocatorSpec::new(&name, AllocatorOrigin::Library(name.clone())));
    }
    let known =
        registry.names().chain(KNOWN.iter().map(|it| it.name)).collect::<indexmap::IndexSet<_>>();
    AllocatorSpec::by_name(&name, registry)
        .ok_or_else(|| field.document.locate(field.node, unknown("allocator", &name, known)))
}

/// Replaces `pool`, `options` and `env` with dotted keys, and puts the class first.
pub(super) fn flatten<'a>(mut fields: Fields<'a>) -> Result<Fields<'a>> {
    for group in ["pool", "options", "env"] {
        let Some(at) = fields.entries.iter().position(|entry| entry.0 == group) else { continue };
        let (_, key, node) = fields.entries.remove(at);
        let field = Field { document: fields.document, key: group, node };
        let inner = match (group, &node.value) {
            ("pool", Value::Map(_)) => field.fields()?.entries,
            ("pool", _) => vec![("class".into(), key, node)],
            _ => field.verbatim()?.entries,
        };
        fields.entries.splice(
            at..at,
            inner.into_iter().map(|(name, key, node)| (format!("{group}.{name}"), key, node)),
        );
    }
    // A dotted key's own name is not weir's to respell.
    for (name, key, _) in &mut fields.entries {
        let typed = key.text().and_then(|text| text.split_once('.'));
        if let Some((group, rest)) = typed
            .map(|it| (super::fold(it.0), it.1))
            .filter(|it| ["env", "options"].contains(&it.0.as_str()))
        {
            *name = format!("{group}.{rest}");
        }
    }
    let mut seen = std::collections::HashSet::new();
    if let Some((name, key, _)) = fields.entries.iter().find(|entry| !seen.insert(&entry.0)) {
        return Err(fields.document.error(key, format!("the key {} is given twice", quoted(name))));
    }
    fields.entries.sort_by_key(|entry| entry.0 != CLASS.name);
    Ok(fields)
}

/// One entry of `allocators`, with its sweeps spelled out.
pub(super) fn read(entry: Field, registry: &Registry) -> Result<Vec<AllocatorSpec>> {
    if entry.node.text().is_some() {
        return Ok(vec![named(entry, registry)?]);
    }
    let mut fields = Fields::of(entry.document, entry.node, "an allocator")?;
    let own = ["name", "use", "library", "pool", "options", "env"];
    let general = weir_alloc::params::GENERAL.iter().map(|param| param.name);
    let undotted = Fields {
        entries: fields.entries.iter().filter(|it| !it.0.contains('.')).cloned().collect(),
        ..fields.clone()
    };
    undotted.allow("key of an allocator", &own.into_iter().chain(general).collect::<Vec<_>>())?;

    let name = fields.take("name");
    let mut plain = match (fields.take("use"), fields.take("library"), name) {
        (Some(_), Some(library), _) => return Err(library.error("and `use` cannot both be given")),
        (None, Some(library), _) => {
            AllocatorSpec::new(library.text()?, AllocatorOrigin::Library(library.text()?.into()))
        }
        (Some(base), None, _) => named(base, registry)?,
        (None, None, Some(name)) => named(name, registry)
            .map_err(|error| error.help("give it `use` with a built-in allocator, or `library`"))?,
        (None, None, None) => {
            return Err(entry.document.error(entry.node, "an allocator needs `use` or `library`"));
        }
    };
    plain.name = name.map_or(Ok(plain.name), Field::name)?;
    let configure = |(suffix, settings): (String, Fields)| {
        let mut spec = AllocatorSpec { name: plain.name.clone() + &suffix, ..plain.clone() };
        for (key, field) in settings.all() {
            let value = if key.starts_with("env.") {
                field.node.text().map_or_else(|| field.text(), Ok)
            } else {
                field.text()
            };
            spec.set(key, value?).map_err(|error| field.document.locate(field.node, error))?;
        }
        Ok(spec)
    };
    flatten(fields)?.sweep(|_| true)?.into_iter().map(configure).collect()
}
