//! Parameters. Each is declared once, as a [`Param`] with its name, unit, range and default.
//! `WEIR_CONF`, suites, `weir list`, the schema and the tuner all read that declaration.
//!
//! A [`Config`] holds values for parameters, and has the main example. The parameters here apply to
//! every pool class. Those of one class are declared beside it, in [`classes`](crate::classes).

mod config;
mod general;
mod param;
pub(crate) mod size_list;
mod units;

pub use config::Config;
pub use general::{
    BUFFER_SIZE, BUFFERED, CACHE_SIZE, COMMIT_LIMIT, GENERAL, GUARD_EVERY, HUGE_PAGES,
    HUGE_PAGES_LIMIT, MAX_CACHED_BLOCK, PRINT_STATISTICS, PROFILE_SIGNAL, PURGE_DELAY,
    PURGE_THREAD, RESERVOIR, SAMPLE_EVERY, SIZE_CLASSES, SOFT_LIMIT, SPARE_RATIO,
};
pub use param::{ConfigError, Kind, Param, WHOLE};
pub use units::{Bytes, parse_count, parse_flag, parse_millis, parse_ratio, parse_size, same_name};
