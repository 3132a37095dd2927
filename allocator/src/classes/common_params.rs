//! The parameters that several classes have. A class declares those that only it has in its own file.

use crate::params::{Kind, Param};

/// The alignment of every block, in `mvff`, `mvt`, `mbr` and `ams`. See [`Mvff`](super::Mvff) for
/// an example.
pub static ALIGNMENT: Param =
    Param::new("pool.alignment", Kind::Alignment(8, 4096), 8, "The alignment of every block");

/// How much `mfs` and `mvff` ask of their arena at once. See [`Mvff`](super::Mvff) for an example.
pub static EXTEND_BY: Param = Param::new(
    "pool.extend_by",
    Kind::Size(4 << 10, 1 << 30),
    64 << 10,
    "How much the pool takes from the arena at once",
)
.searched(16 << 10, 16 << 20);
