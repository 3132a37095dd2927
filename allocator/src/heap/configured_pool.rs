//! The pool that serves a whole program when `pool.class` names another class than `msc`. What that
//! class cannot serve still goes to the shards.
//!
//! Its blocks have no tag in the address map, which is how a free tells them apart. C's `free` is
//! told no size, so a block of `mvff` or `mvt` has a header before it that holds its size.

use core::alloc::Layout;
use core::ptr::NonNull;

use super::shards::ARENA;
use crate::classes::{ALIGNMENT, Mfs, Msc, Mvff, Mvt};
use crate::params::{BUFFERED, Config};
use crate::pool::PoolClass;
use crate::range::pointer;
use crate::size_class::MAX_SMALL;
use crate::sync::OnceInPlace;
use crate::{AllocationPoint, Checked, Error, Pool, PoolStats, os};

/// The size of a header, which keeps the block after it aligned as `malloc` must.
const HEADER: usize = 16;

/// A pool of one of the classes that can serve a whole program.
#[derive(Clone, Copy)]
pub(super) enum ConfiguredPool {
    Mfs(&'static Pool<'static, Mfs>),
    Mvff(&'static Pool<'static, Mvff>),
    Mvt(&'static Pool<'static, Mvt>),
}

/// A thread's allocation point on the configured pool.
pub(super) enum Point {
    Mfs(AllocationPoint<'static, Mfs>),
    Mvff(AllocationPoint<'static, Mvff>),
    Mvt(AllocationPoint<'static, Mvt>),
}

/// Evaluates `$body` with `$inner` bound to the pool or the point in `$value`, whatever its class.
macro_rules! for_any_class {
    ($kind:ident, $value:expr, $inner:ident => $body:expr) => {
        match $value {
            $kind::Mfs($inner) => $body,
            $kind::Mvff($inner) => $body,
            $kind::Mvt($inner) => $body,
        }
    };
}

impl Point {
    /// Gives the pool all that the point holds.
    pub fn give_back(&self) {
        for_any_class!(Point, self, point => point.give_back_all());
    }
}

/// Creates a pool in `place`. A pool can take several KiB of the stack. If this were inlined, the
/// caller's frame would need room for every class, which the smallest thread stack cannot spare.
#[inline(never)]
fn create_in<C: PoolClass>(
    place: &'static OnceInPlace<Pool<'static, C>>,
    config: &Config,
) -> Result<&'static Pool<'static, C>, Error> {
    // SAFETY: the class goes straight into a pool.
    let class = unsafe { C::new(config) }?;
    // SAFETY: `create_in` writes a whole pool, to a place that has its layout.
    Ok(unsafe { place.get_or_write(|place| Pool::create_in(place, &ARENA, class)) })
}

impl ConfiguredPool {
    /// Creates the pool that `config` names, or none for `msc`. An error says why the class cannot
    /// serve a program.
    pub fn create(config: &Config) -> Result<Option<Self>, Error> {
        static MFS: OnceInPlace<Pool<'static, Mfs>> = OnceInPlace::new();
        static MVFF: OnceInPlace<Pool<'static, Mvff>> = OnceInPlace::new();
        static MVT: OnceInPlace<Pool<'static, Mvt>> = OnceInPlace::new();

        let aligned_for_headers = || {
            let alignment = config.get(&ALIGNMENT).max(HEADER as u64);
            config.with(&ALIGNMENT, alignment).unwrap_or(*config)
        };
        let pool = match config.class().name {
            Msc::NAME => return Ok(None),
            Mfs::NAME => Self::Mfs(create_in(&MFS, config)?),
            Mvff::NAME => Self::Mvff(create_in(&MVFF, &aligned_for_headers())?),
            Mvt::NAME if config.flag(&BUFFERED) => {
                Self::Mvt(create_in(&MVT, &aligned_for_headers())?)
            }
            Mvt::NAME => return Err(Error::Unsupported("it allocates only through buffers")),
            _ => return Err(Error::Unsupported("it cannot serve a whole program")),
        };
        Ok(Some(pool))
    }

    /// A new allocation point, unless there is no memory for one.
    pub fn point(self) -> Option<Point> {
        match self {
            Self::Mfs(pool) => pool.allocation_point().ok().map(Point::Mfs),
            Self::Mvff(pool) => pool.allocation_point().ok().map(Point::Mvff),
            Self::Mvt(pool) => pool.allocation_point().ok().map(Point::Mvt),
        }
    }

    /// Whether the pool takes this layout from a thread that has a point, or from one that has none.
    pub fn serves(self, point: Option<&Point>, layout: Layout) -> bool {
        match self {
            Self::Mfs(pool) => pool.serves(layout),
            Self::Mvt(_) if point.is_none() => false,
            _ => layout.size() <= MAX_SMALL && layout.align() <= HEADER,
        }
    }

    fn header_size(self) -> usize {
        if matches!(self, Self::Mfs(_)) { 0 } else { HEADER }
    }

    /// The layout of a block with its header.
    fn layout_with_header(self, size: usize) -> Layout {
        Layout::from_size_align(size + self.header_size(), 1)
            .unwrap_or_else(|_| os::die(format_args!("a block's header was overwritten")))
    }

    /// Allocates a block whose layout the pool [`serves`](Self::serves), and gives its address.
    pub fn alloc(self, point: Option<&Point>, layout: Layout) -> Result<usize, Error> {
        let whole = self.layout_with_header(layout.size());
        let start = match (point, self) {
            (Some(point), _) => for_any_class!(Point, point, point => point.alloc(whole)),
            (None, Self::Mfs(pool)) => pool.alloc(whole),
            (None, Self::Mvff(pool)) => pool.alloc(whole),
            (None, Self::Mvt(_)) => Err(Error::Unsupported("it allocates only through buffers")),
        }?;
        if self.header_size() > 0 {
            // SAFETY: the header is the start of the new block.
            unsafe { start.cast::<usize>().write(layout.size()) };
        }
        Ok(start.as_ptr().expose_provenance() + self.header_size())
    }

    /// # Safety
    /// The block is live, and this pool's.
    pub unsafe fn usable_size(self, block: usize) -> usize {
        match self {
            Self::Mfs(pool) => pool.unit(),
            // SAFETY: `alloc` wrote the header.
            _ => unsafe { pointer::<usize>(block - HEADER).read() },
        }
    }

    /// # Safety
    /// The block is live and this pool's, and is not used again.
    pub unsafe fn free(self, point: Option<&Point>, block: usize) {
        // SAFETY: the caller's promise; and this is the start and the layout that `alloc` had.
        unsafe {
            let start = NonNull::new_unchecked(pointer(block - self.header_size()));
            let whole = self.layout_with_header(self.usable_size(block));
            match point {
                Some(point) => for_any_class!(Point, point, point => point.free(start, whole)),
                None => for_any_class!(Self, self, pool => pool.free(start, whole)),
            }
        }
    }

    pub fn trim(self) {
        for_any_class!(Self, self, pool => pool.trim());
    }

    pub fn stats(self) -> PoolStats {
        for_any_class!(Self, self, pool => pool.stats())
    }

    pub fn check(self) -> Checked {
        for_any_class!(Self, self, pool => pool.check())
    }
}
