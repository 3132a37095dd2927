//! The list of the built-in classes, for code that chooses one by name at run time.
//!
//! A new class needs a line in both [`ALL`] and [`CLASS`].

use super::{Mbr, Mfs, Msc, Mvff, Mvt, ams};
use crate::params::{Kind, Param};
use crate::pool::PoolClass;

/// What a built-in class declares. See [`ALL`] for an example.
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

impl ClassInfo {
    const fn of<C: PoolClass>() -> Self {
        Self { name: C::NAME, summary: C::SUMMARY, params: C::PARAMS }
    }
}

/// The built-in classes, in the order of the choices of [`CLASS`].
///
/// ```
/// use weir_alloc::classes::{ALL, CLASS};
///
/// for (index, class) in (0..).zip(ALL) {
///     println!("{}: {}", class.name, class.summary);
///     assert_eq!(CLASS.parse(class.name), Ok(index));
/// }
/// assert_eq!(CLASS.kind.bounds(), (0, ALL.len() as u64 - 1));
/// ```
pub static ALL: &[ClassInfo] = &[
    ClassInfo::of::<Msc>(),
    ClassInfo::of::<Mfs>(),
    ClassInfo::of::<Mvff>(),
    ClassInfo::of::<Mvt>(),
    ClassInfo::of::<Mbr>(),
    // `Ams` is a type only together with a format.
    ClassInfo { name: ams::NAME, summary: ams::SUMMARY, params: ams::PARAMS },
];

/// The class of a suite's pool, or of a whole program's. Its value is an index into [`ALL`], which
/// has an example.
pub static CLASS: Param = Param::new(
    "pool.class",
    Kind::Choice(&[Msc::NAME, Mfs::NAME, Mvff::NAME, Mvt::NAME, Mbr::NAME, ams::NAME]),
    0,
    "The pool class",
);
