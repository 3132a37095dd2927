//! Values for parameters.

use core::fmt;

use super::{Param, WHOLE};

/// More than the general parameters and those of any class together.
const CAPACITY: usize = 32;

/// Values for some parameters. The others have their defaults.
///
/// ```
/// use weir_alloc::params::{Config, RESERVOIR};
///
/// let config = Config::new().with(&RESERVOIR, 1 << 20)?;
/// assert_eq!(config.to_string(), "reservoir:1MiB");
/// # Ok::<(), weir_alloc::params::ConfigError>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Config {
    given: [Option<(&'static Param, u64)>; CAPACITY],
}

/// A setting that cannot be used.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum ConfigError<'a> {
    /// No parameter has this name, at least for the chosen class.
    Name(&'a str),
    /// The parameter does not take the value.
    Value(&'static Param),
    /// The entry is not `name:value`.
    Syntax(&'a str),
}

impl fmt::Display for ConfigError<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Name(name) => {
                write!(f, "`{}` is no parameter of weir or of this pool class", name.escape_debug())
            }
            Self::Value(param) => write!(f, "`{}` must be {}", param.name, param.kind),
            Self::Syntax(entry) => write!(f, "`{}` is not name:value", entry.escape_debug()),
        }
    }
}

impl core::error::Error for ConfigError<'_> {}

impl Config {
    /// Every parameter at its default.
    pub const fn new() -> Self {
        Self { given: [None; CAPACITY] }
    }

    /// The same with one more value.
    pub fn with(mut self, param: &'static Param, value: u64) -> Result<Self, ConfigError<'static>> {
        let slot =
            self.given.iter_mut().find(|slot| slot.is_none_or(|(old, _)| old.name == param.name));
        let slot = slot.ok_or(ConfigError::Name(param.name))?;
        *slot = Some((param, value));
        if param.allows(value) { Ok(self) } else { Err(ConfigError::Value(param)) }
    }

    /// The value that was given for a parameter, if one was.
    pub fn given(&self, param: &Param) -> Option<u64> {
        self.iter()
            .find(|&(own, value)| own.name == param.name && param.allows(value))
            .map(|it| it.1)
    }

    /// A parameter's value.
    pub fn get(&self, param: &Param) -> u64 {
        self.given(param).unwrap_or(param.default)
    }

    /// The values that were given, in order.
    pub fn iter(&self) -> impl Iterator<Item = (&'static Param, u64)> {
        self.given.iter().map_while(|slot| *slot)
    }

    pub(crate) fn size(&self, param: &Param) -> usize {
        self.get(param) as usize
    }

    pub(crate) fn flag(&self, param: &Param) -> bool {
        self.get(param) != 0
    }

    pub(crate) fn ratio(&self, param: &Param) -> f64 {
        self.get(param) as f64 / WHOLE as f64
    }
}

/// As `WEIR_CONF` takes it.
impl fmt::Display for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, (param, value)) in self.iter().enumerate() {
            write!(
                f,
                "{}{}:{}",
                if index > 0 { "," } else { "" },
                param.name,
                param.kind.show(value)
            )?;
        }
        Ok(())
    }
}
