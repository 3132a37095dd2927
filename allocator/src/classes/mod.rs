//! The built-in pool classes. `docs/pools.md` says which suits what.
//!
//! The names follow the Memory Pool System's: `m` is for manual, and `a` for automatic.
//!
//! | Class | Policy |
//! |---|---|
//! | [`Msc`] | Size classes. It is the general pool |
//! | [`Mfs`] | One fixed size |
//! | [`Mvff`] | Variable sizes, first fit |
//! | [`Mvt`] | Variable sizes, temporal fit |
//! | [`Mbr`] | A bump region, freed by frames |
//! | [`Ams`] | Garbage collected, by mark and sweep |

mod ams;
mod catalog;
mod common_params;
mod config;
mod extents;
mod free_cache;
mod mbr;
mod mfs;
pub(crate) mod msc;
mod mvff;
mod mvt;

pub use ams::{Ams, Collections};
pub use catalog::{ALL, CLASS, ClassInfo};
pub use common_params::{ALIGNMENT, EXTEND_BY};
pub use mbr::Mbr;
pub use mfs::{Mfs, UNIT_SIZE};
pub use msc::{Msc, PRIVATE};
pub use mvff::Mvff;
pub use mvt::Mvt;
