//! What every other layer uses: errors, warnings, interruption, files and units.

pub(crate) mod error;
pub(crate) mod files;
pub(crate) mod interrupt;
pub(crate) mod streams;
pub(crate) mod text;
pub(crate) mod units;
