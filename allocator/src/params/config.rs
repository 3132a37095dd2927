//! [`Config`]: values for parameters. It has a fixed capacity, because the allocator reads its
//! configuration before it can allocate.
//!
//! Setting a parameter by its name needs the list of pool classes, and so is in `classes/config.rs`.

use core::fmt;

use super::{ConfigError, Param, WHOLE};

/// More than the general parameters and those of any class together.
const CAPACITY: usize = 32;

/// Values for some parameters. The others have their defaults.
///
/// ```
/// use weir_alloc::params::{BUFFER_SIZE, Config, RESERVOIR};
///
/// let config = Config::new().with(&RESERVOIR, 1 << 20)?;
/// assert_eq!(config.given(&RESERVOIR), Some(1 << 20));
/// assert_eq!(config.given(&BUFFER_SIZE), None);
/// assert_eq!(config.get(&BUFFER_SIZE), BUFFER_SIZE.default);
/// assert_eq!(config.iter().count(), 1);
/// assert_eq!(config.to_string(), "reservoir:1MiB");
/// # Ok::<(), weir_alloc::params::ConfigError>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Config {
    /// In the order in which they were first given. The free slots are at the end.
    settings: [Option<Setting>; CAPACITY],
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct Setting {
    param: &'static Param,
    value: u64,
}

impl Config {
    /// Every parameter at its default. See [`Config`] for an example.
    pub const fn new() -> Self {
        Self { settings: [None; CAPACITY] }
    }

    /// A copy in which the parameter has this value. See [`Config`] for an example.
    ///
    /// # Errors
    ///
    /// - [`ConfigError::Value`] if the parameter does not take the value.
    /// - [`ConfigError::Name`] if 32 other parameters have values already.
    pub fn with(mut self, param: &'static Param, value: u64) -> Result<Self, ConfigError<'static>> {
        let is_free_or_same_name =
            |slot: &Option<Setting>| slot.is_none_or(|setting| setting.param.name == param.name);
        let index = self.settings.iter().position(is_free_or_same_name);
        let index = index.ok_or(ConfigError::Name(param.name))?;
        if !param.allows(value) {
            return Err(ConfigError::Value(param));
        }
        self.settings[index] = Some(Setting { param, value });
        Ok(self)
    }

    /// The value that was given for a parameter, if one was. See [`Config`] for an example.
    pub fn given(&self, param: &Param) -> Option<u64> {
        let (_, value) = self.iter().find(|(given, _)| given.name == param.name)?;
        // Two declarations can share a name and differ in range. Classes rely on their own range.
        param.allows(value).then_some(value)
    }

    /// A parameter's value: the one that was given, or its default. See [`Config`] for an example.
    pub fn get(&self, param: &Param) -> u64 {
        self.given(param).unwrap_or(param.default)
    }

    /// The parameters that were given values, with those, in order. See [`Config`] for an example.
    pub fn iter(&self) -> impl Iterator<Item = (&'static Param, u64)> {
        let settings = self.settings.iter().map_while(|slot| *slot);
        settings.map(|setting| (setting.param, setting.value))
    }

    /// The value of a size, an alignment, a count or a choice.
    pub(crate) fn size(&self, param: &Param) -> usize {
        self.get(param) as usize
    }

    /// The value of a flag.
    pub(crate) fn flag(&self, param: &Param) -> bool {
        self.get(param) != 0
    }

    /// The value of a ratio, from 0 to 1.
    pub(crate) fn ratio(&self, param: &Param) -> f64 {
        self.get(param) as f64 / WHOLE as f64
    }
}

/// As `WEIR_CONF` takes it.
impl fmt::Display for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, (param, value)) in self.iter().enumerate() {
            if index > 0 {
                f.write_str(",")?;
            }
            write!(f, "{}:{}", param.name, param.kind.show(value))?;
        }
        Ok(())
    }
}
