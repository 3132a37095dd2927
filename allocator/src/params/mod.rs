//! Parameters. Each is declared once, with its name, unit, range and default; `WEIR_CONF`, suites,
//! `weir list`, the schema and the tuner all read that declaration.

mod config;
mod units;

use core::fmt;

pub use config::{Config, ConfigError};
pub use units::{Bytes, parse_count, parse_flag, parse_millis, parse_ratio, parse_size, same_name};

/// The declaration of a parameter.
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
    /// The part of its range that is worth a search, if any is.
    pub search: Option<(u64, u64)>,
}

/// The unit and range of a parameter. Every value is a `u64`, and ranges include both ends.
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
    /// The index of one of these words.
    Choice(&'static [&'static str]),
}

/// The value of a ratio of 1.
pub const WHOLE: u64 = 1_000_000;

impl Kind {
    /// The lowest and the highest value.
    pub const fn bounds(self) -> (u64, u64) {
        match self {
            Self::Size(min, max)
            | Self::Alignment(min, max)
            | Self::Count(min, max)
            | Self::Millis(min, max) => (min, max),
            Self::Ratio => (0, WHOLE),
            Self::Flag => (0, 1),
            Self::Choice(words) => (0, words.len() as u64 - 1),
        }
    }

    /// A value as a user would type it.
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
        })
    }
}

/// The values that it takes, in words.
impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (min, max) = self.bounds();
        let noun = match self {
            Self::Flag => return f.write_str("true or false"),
            Self::Choice(words) => {
                f.write_str("one of ")?;
                return (0..).zip(*words).try_for_each(|(n, word)| {
                    write!(f, "{}{word}", if n > 0 { ", " } else { "" })
                });
            }
            Self::Size(..) => "a size",
            Self::Alignment(..) => "a power of two",
            Self::Millis(..) => "a time",
            Self::Count(..) | Self::Ratio => "a number",
        };
        write!(f, "{noun} from {} to {}", self.show(min), self.show(max))
    }
}

impl Param {
    /// Declares a parameter that the tuner leaves alone.
    pub const fn new(name: &'static str, kind: Kind, default: u64, help: &'static str) -> Self {
        Self { name, help, kind, default, search: None }
    }

    /// Lets the tuner try the values from `min` to `max`.
    pub const fn searched(self, min: u64, max: u64) -> Self {
        Self { search: Some((min, max)), ..self }
    }

    /// Whether it takes this value.
    pub fn allows(&self, value: u64) -> bool {
        let (min, max) = self.kind.bounds();
        (min..=max).contains(&value)
            && (value.is_power_of_two() || !matches!(self.kind, Kind::Alignment(..)))
    }

    /// Reads a value as a user would type it.
    pub fn parse(&'static self, text: &str) -> Result<u64, ConfigError<'static>> {
        let value = match self.kind {
            Kind::Size(..) | Kind::Alignment(..) => parse_size(text),
            Kind::Count(..) => parse_count(text),
            Kind::Millis(..) => parse_millis(text),
            Kind::Ratio => parse_ratio(text).map(|ratio| (ratio * WHOLE as f64).round() as u64),
            Kind::Flag => parse_flag(text).map(u64::from),
            Kind::Choice(words) => {
                words.iter().position(|word| same_name(word, text.trim())).map(|at| at as u64)
            }
        };
        value.filter(|&value| self.allows(value)).ok_or(ConfigError::Value(self))
    }
}

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;

/// The low-memory reservoir's limit.
pub static RESERVOIR: Param = Param::new(
    "reservoir",
    Kind::Size(0, 1 << 40),
    0,
    "Memory kept for allocations that have a permit",
);

/// The arena's commit limit.
pub static COMMIT_LIMIT: Param = Param::new(
    "commit_limit",
    Kind::Size(0, 1 << 47),
    0,
    "The most memory to hold, metadata included; 0 is no limit",
);

/// How long free memory stays with the arena.
pub static PURGE_DELAY: Param = Param::new(
    "purge_delay",
    Kind::Millis(0, 86_400_000),
    2000,
    "How long free memory waits before it goes back to the system",
)
.searched(10, 60_000);

/// When to ask for transparent huge pages.
pub static HUGE_PAGES: Param = Param::new(
    "huge_pages",
    Kind::Choice(&["auto", "always", "never"]),
    0,
    "Transparent huge pages; auto asks for them once the heap is large",
)
.searched(0, 2);

/// Whether threads allocate through buffers.
pub static BUFFERED: Param = Param::new(
    "buffered",
    Kind::Flag,
    1,
    "Allocate through a buffer for each thread, not from the shared pool",
)
.searched(0, 1);

/// How much a buffer takes from its pool at once.
pub static BUFFER_SIZE: Param = Param::new(
    "buffer_size",
    Kind::Size(64, 64 * MIB),
    64 * KIB,
    "The most that a buffer takes from its pool at once",
)
.searched(KIB, MIB);

/// The bound on a thread's cache.
pub static CACHE_SIZE: Param = Param::new(
    "cache_size",
    Kind::Size(KIB, 16 * MIB),
    64 * KIB,
    "The most that a thread's cache holds of one size class",
)
.searched(4 * KIB, 4 * MIB);

/// The parameters that do not belong to a pool class.
pub static GENERAL: &[&Param] =
    &[&BUFFERED, &BUFFER_SIZE, &CACHE_SIZE, &PURGE_DELAY, &HUGE_PAGES, &RESERVOIR, &COMMIT_LIMIT];
