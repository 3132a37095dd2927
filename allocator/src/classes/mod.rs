//! The pool classes. `docs/pools.md` says which suits what.

mod ams;
mod extents;
mod mbr;
mod mfs;
pub(crate) mod msc;
mod mvff;
mod mvt;

pub use ams::{Ams, Collections};
pub use mbr::Mbr;
pub use mfs::{Mfs, UNIT_SIZE};
pub use msc::Msc;
pub use mvff::Mvff;
pub use mvt::Mvt;

use crate::params::{self, Config, ConfigError, Kind, Param, same_name};
use crate::pool::PoolClass;

/// What a built-in class declares.
#[derive(Debug)]
#[non_exhaustive]
pub struct ClassInfo {
    /// [`PoolClass::NAME`].
    pub name: &'static str,
    /// [`PoolClass::SUMMARY`].
    pub summary: &'static str,
    /// [`PoolClass::PARAMS`].
    pub params: &'static [&'static Param],
}

macro_rules! classes {
    ($($class:ty),*) => {
        /// The built-in classes, in the order of the choices of [`CLASS`].
        pub static ALL: &[ClassInfo] =
            &[$(ClassInfo { name: <$class>::NAME, summary: <$class>::SUMMARY, params: <$class>::PARAMS },)*
              ClassInfo { name: ams::NAME, summary: ams::SUMMARY, params: ams::PARAMS }];

        /// The class of a suite's pool, or of a whole program's.
        pub static CLASS: Param =
            Param::new("pool.class", Kind::Choice(&[$(<$class>::NAME,)* ams::NAME]), 0, "The pool class");
    };
}

// `ams` needs a format to be a type, so the macro adds it.
classes!(Msc, Mfs, Mvff, Mvt, Mbr);

/// The alignment of the classes that take any size.
pub static ALIGNMENT: Param =
    Param::new("pool.alignment", Kind::Alignment(8, 4096), 8, "The alignment of every block");

/// How much a pool asks of its arena at once.
pub static EXTEND_BY: Param = Param::new(
    "pool.extend_by",
    Kind::Size(4 << 10, 1 << 30),
    64 << 10,
    "How much the pool takes from the arena at once",
)
.searched(16 << 10, 16 << 20);

impl Config {
    /// The class that it chooses.
    pub fn class(&self) -> &'static ClassInfo {
        &ALL[self.size(&CLASS)]
    }

    /// Every parameter that has a meaning with that class.
    pub fn params(&self) -> impl Iterator<Item = &'static Param> + use<> {
        [&CLASS].into_iter().chain(self.class().params.iter().chain(params::GENERAL).copied())
    }

    /// Sets a parameter as a user would type it. Set `pool.class` before that class's own.
    pub fn set<'a>(&mut self, name: &'a str, value: &str) -> Result<(), ConfigError<'a>> {
        let param = self
            .params()
            .find(|param| same_name(param.name, name))
            .ok_or(ConfigError::Name(name))?;
        *self = self.with(param, param.parse(value)?)?;
        Ok(())
    }

    /// Sets each `name:value` of a list with commas between, as in `WEIR_CONF`. An entry that cannot
    /// be used goes to `refused`, and the others still count.
    pub fn set_all<'a>(&mut self, list: &'a str, mut refused: impl FnMut(ConfigError<'a>)) {
        let entries = || list.split(',').map(str::trim).filter(|entry| !entry.is_empty());
        let is_class = |entry: &&str| {
            entry.split_once(':').is_some_and(|it| same_name(it.0.trim(), CLASS.name))
        };
        for entry in entries().filter(is_class).chain(entries().filter(|entry| !is_class(entry))) {
            let parts = entry.split_once(':').ok_or(ConfigError::Syntax(entry));
            parts
                .and_then(|(name, value)| self.set(name.trim(), value))
                .unwrap_or_else(&mut refused);
        }
    }
}
