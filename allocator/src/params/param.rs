//! The declaration of a parameter, and how one of its values is read, checked and shown.

use core::fmt;

use super::size_list;
use super::units::{
    Bytes, parse_count, parse_flag, parse_millis, parse_ratio, parse_size, same_name,
};

/// The declaration of a parameter.
///
/// ```
/// use weir_alloc::params::{Kind, Param};
///
/// static DEPTH: Param =
///     Param::new("pool.depth", Kind::Size(64, 1 << 20), 4096, "How much to keep").searched(64, 8192);
///
/// assert_eq!(DEPTH.parse("2k"), Ok(2048));
/// assert!(DEPTH.allows(64) && !DEPTH.allows(63));
/// assert_eq!(DEPTH.kind.bounds(), (64, 1 << 20));
/// assert_eq!(DEPTH.kind.show(DEPTH.default).to_string(), "4KiB");
///
/// let error = DEPTH.parse("2M").unwrap_err();
/// assert_eq!(error.to_string(), "`pool.depth` must be a size from 64 to 1MiB");
/// ```
#[derive(Debug, PartialEq)]
#[non_exhaustive]
pub struct Param {
    /// As `WEIR_CONF` spells it. That of a pool class starts with `pool.`.
    pub name: &'static str,
    /// What it does, in one line.
    pub help: &'static str,
    /// Its unit and range.
    pub kind: Kind,
    /// Its value unless one is given.
    pub default: u64,
    /// The lowest and the highest value that the tuner should try; or `None` if it should try none.
    pub search: Option<(u64, u64)>,
}

impl Param {
    /// Declares a parameter that the tuner leaves alone. See [`Param`] for an example.
    pub const fn new(name: &'static str, kind: Kind, default: u64, help: &'static str) -> Self {
        Self { name, help, kind, default, search: None }
    }

    /// Lets the tuner try the values from `min` to `max`. See [`Param`] for an example.
    pub const fn searched(self, min: u64, max: u64) -> Self {
        Self { search: Some((min, max)), ..self }
    }

    /// Whether it takes this value. See [`Param`] for an example.
    pub fn allows(&self, value: u64) -> bool {
        if matches!(self.kind, Kind::Alignment(..)) && !value.is_power_of_two() {
            return false;
        }
        if self.kind == Kind::SizeClasses {
            return size_list::is_valid(value);
        }
        let (min, max) = self.kind.bounds();
        (min..=max).contains(&value)
    }

    /// Reads a value as a user would type it. See [`Param`] for an example.
    ///
    /// # Errors
    ///
    /// [`ConfigError::Value`] if the text is not in the parameter's unit, or is out of its range.
    pub fn parse(&'static self, text: &str) -> Result<u64, ConfigError<'static>> {
        match self.kind.parse(text) {
            Some(value) if self.allows(value) => Ok(value),
            _ => Err(ConfigError::Value(self)),
        }
    }
}

/// The unit and range of a parameter. See [`Param`] for an example.
///
/// Every value is a `u64`. Where a variant has two numbers, they are the lowest and the highest.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Kind {
    /// Bytes.
    Size(u64, u64),
    /// Bytes, and a power of two.
    Alignment(u64, u64),
    /// A plain number.
    Count(u64, u64),
    /// Milliseconds.
    Millis(u64, u64),
    /// From 0 to 1, in parts of [`WHOLE`].
    Ratio,
    /// 0 for false and 1 for true.
    Flag,
    /// The index of one of these words, of which there is at least one.
    Choice(&'static [&'static str]),
    /// A few sizes, such as `1040+4368`, packed into one number. Get that from [`Param::parse`].
    SizeClasses,
}

/// The value that stands for a [`Kind::Ratio`] of 1. For example, `WHOLE / 4` is 0.25.
pub const WHOLE: u64 = 1_000_000;

impl Kind {
    /// The lowest and the highest value. See [`Param`] for an example.
    pub const fn bounds(self) -> (u64, u64) {
        match self {
            Self::Size(min, max)
            | Self::Alignment(min, max)
            | Self::Count(min, max)
            | Self::Millis(min, max) => (min, max),
            Self::Ratio => (0, WHOLE),
            Self::Flag => (0, 1),
            Self::Choice(words) => (0, words.len() as u64 - 1),
            Self::SizeClasses => (0, size_list::MAX_VALUE),
        }
    }

    /// A value as a user would type it. See [`Param`] for an example.
    pub fn show(self, value: u64) -> impl fmt::Display {
        fmt::from_fn(move |f| match self {
            Self::Size(..) | Self::Alignment(..) => write!(f, "{}", Bytes(value)),
            Self::Count(..) => write!(f, "{value}"),
            Self::Millis(..) if value > 0 && value.is_multiple_of(1000) => {
                write!(f, "{}s", value / 1000)
            }
            Self::Millis(..) => write!(f, "{value}ms"),
            Self::Ratio => write!(f, "{}", value as f64 / WHOLE as f64),
            Self::Flag => write!(f, "{}", value != 0),
            Self::Choice(words) => f.write_str(words.get(value as usize).unwrap_or(&"?")),
            Self::SizeClasses => size_list::write_value(f, value),
        })
    }

    /// Reads a value in this unit, whether or not it is in range.
    fn parse(self, text: &str) -> Option<u64> {
        match self {
            Self::Size(..) | Self::Alignment(..) => parse_size(text),
            Self::Count(..) => parse_count(text),
            Self::Millis(..) => parse_millis(text),
            Self::Ratio => parse_ratio(text).map(|ratio| (ratio * WHOLE as f64).round() as u64),
            Self::Flag => parse_flag(text).map(u64::from),
            Self::SizeClasses => size_list::parse(text),
            Self::Choice(words) => {
                let index = words.iter().position(|word| same_name(word, text.trim()))?;
                Some(index as u64)
            }
        }
    }
}

/// The values that it takes, in words.
impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let noun = match self {
            Self::Flag => return f.write_str("true or false"),
            Self::Choice(words) => return write_choices(f, words),
            Self::SizeClasses => return size_list::write_rules(f),
            Self::Size(..) => "a size",
            Self::Alignment(..) => "a power of two",
            Self::Millis(..) => "a time",
            Self::Count(..) | Self::Ratio => "a number",
        };
        let (min, max) = self.bounds();
        write!(f, "{noun} from {} to {}", self.show(min), self.show(max))
    }
}

fn write_choices(f: &mut fmt::Formatter<'_>, words: &[&str]) -> fmt::Result {
    f.write_str("one of ")?;
    for (index, word) in words.iter().enumerate() {
        if index > 0 {
            f.write_str(", ")?;
        }
        f.write_str(word)?;
    }
    Ok(())
}

/// A setting that cannot be used. See [`Param`] for an example.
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
