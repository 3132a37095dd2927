//! Setting parameters by name, as `WEIR_CONF` does. These methods of [`Config`] are in this layer
//! because the names that exist depend on the chosen pool class.

use super::{ALL, CLASS, ClassInfo};
use crate::params::{Config, ConfigError, GENERAL, Param, same_name};

impl Config {
    /// The class that it chooses. See [`set`](Self::set) for an example.
    pub fn class(&self) -> &'static ClassInfo {
        &ALL[self.size(&CLASS)]
    }

    /// Every parameter that has a meaning with that class. See [`set`](Self::set) for an example.
    pub fn params(&self) -> impl Iterator<Item = &'static Param> + use<> {
        let others = self.class().params.iter().chain(GENERAL).copied();
        core::iter::once(&CLASS).chain(others)
    }

    /// Sets a parameter as a user would type it. Set `pool.class` before that class's own.
    ///
    /// ```
    /// use weir_alloc::params::{Config, ConfigError};
    ///
    /// let mut config = Config::new();
    /// assert_eq!(config.set("pool.unit_size", "48"), Err(ConfigError::Name("pool.unit_size")));
    ///
    /// config.set("pool.class", "mfs")?;
    /// assert_eq!(config.class().name, "mfs");
    /// assert!(config.params().any(|param| param.name == "pool.unit_size"));
    /// config.set("pool.unit_size", "48")?;
    /// # Ok::<(), ConfigError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// - [`ConfigError::Name`] if [`params`](Self::params) has no parameter of this name.
    /// - [`ConfigError::Value`] if the parameter does not take the value.
    pub fn set<'a>(&mut self, name: &'a str, value: &str) -> Result<(), ConfigError<'a>> {
        let param = self.params().find(|param| same_name(param.name, name));
        let param = param.ok_or(ConfigError::Name(name))?;
        *self = self.with(param, param.parse(value)?)?;
        Ok(())
    }

    /// Sets each `name:value` of a list with commas between, as in `WEIR_CONF`. An entry that cannot
    /// be used goes to `refused`, and the others still count.
    ///
    /// ```
    /// let mut config = weir_alloc::params::Config::new();
    /// config.set_all("reservoir:1M, colour:blue", |error| eprintln!("{error}"));
    /// assert_eq!(config.to_string(), "reservoir:1MiB");
    /// ```
    pub fn set_all<'a>(&mut self, list: &'a str, mut refused: impl FnMut(ConfigError<'a>)) {
        let entries = || list.split(',').map(str::trim).filter(|entry| !entry.is_empty());
        // The class goes first, wherever it stands, since it decides which other names exist.
        let class_entries = entries().filter(|entry| sets_class(entry));
        let other_entries = entries().filter(|entry| !sets_class(entry));
        for entry in class_entries.chain(other_entries) {
            if let Err(error) = self.set_entry(entry) {
                refused(error);
            }
        }
    }

    fn set_entry<'a>(&mut self, entry: &'a str) -> Result<(), ConfigError<'a>> {
        let (name, value) = entry.split_once(':').ok_or(ConfigError::Syntax(entry))?;
        self.set(name.trim(), value)
    }
}

fn sets_class(entry: &str) -> bool {
    entry.split_once(':').is_some_and(|(name, _)| same_name(name.trim(), CLASS.name))
}
