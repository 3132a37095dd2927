//! Another class than `msc` for a whole program. What it cannot serve still goes to `msc`.
//!
//! Its blocks have no tag, which is how a free tells them apart. C's `free` is told no size, so a
//! block of `mvff` or `mvt` has 16 bytes before it that hold its size.

use core::alloc::Layout;
use core::ptr::NonNull;

use super::process::ARENA;
use crate::arch::MAX_SMALL;
use crate::classes::{ALIGNMENT, CLASS, Mfs, Msc, Mvff, Mvt};
use crate::params::{BUFFERED, Config};
use crate::pool::PoolClass;
use crate::range::pointer;
use crate::{AllocationPoint, Checked, Error, Pool, PoolStats, os};

const HEADER: usize = 16;

#[expect(clippy::large_enum_variant, reason = "there is one, in a static")]
pub(super) enum Chosen {
    Mfs(Pool<'static, Mfs>),
    Mvff(Pool<'static, Mvff>),
    Mvt(Pool<'static, Mvt>),
}

pub(super) enum Point {
    Mfs(AllocationPoint<'static, Mfs>),
    Mvff(AllocationPoint<'static, Mvff>),
    Mvt(AllocationPoint<'static, Mvt>),
}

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
    pub fn give_back(&self) {
        for_any_class!(Point, self, point => point.give_back_all());
    }
}

impl Chosen {
    /// If the class cannot serve a program, this says so and sets `config` to `msc`.
    pub fn new(config: &mut Config) -> Option<Self> {
        let aligned = config.with(&ALIGNMENT, config.get(&ALIGNMENT).max(HEADER as u64)).ok()?;
        let chosen = match config.class().name {
            Msc::NAME => return None,
            Mfs::NAME => Pool::new(&ARENA, config).map(Self::Mfs),
            Mvff::NAME => Pool::new(&ARENA, &aligned).map(Self::Mvff),
            Mvt::NAME if config.flag(&BUFFERED) => Pool::new(&ARENA, &aligned).map(Self::Mvt),
            Mvt::NAME => Err(Error::Unsupported("it allocates only through buffers")),
            _ => Err(Error::Unsupported("it cannot serve a whole program")),
        };
        if let Err(error) = chosen {
            os::warn(format_args!(
                "WEIR_CONF: pool.class:{}: {error}; msc is used",
                config.class().name
            ));
            *config = config.with(&CLASS, CLASS.default).ok()?;
        }
        chosen.ok()
    }

    pub fn point(&'static self) -> Option<Point> {
        match self {
            Self::Mfs(pool) => pool.allocation_point().ok().map(Point::Mfs),
            Self::Mvff(pool) => pool.allocation_point().ok().map(Point::Mvff),
            Self::Mvt(pool) => pool.allocation_point().ok().map(Point::Mvt),
        }
    }

    pub fn serves(&self, layout: Layout) -> bool {
        match self {
            Self::Mfs(pool) => pool.serves(layout),
            _ => layout.size() <= MAX_SMALL && layout.align() <= HEADER,
        }
    }

    fn header(&self) -> usize {
        if matches!(self, Self::Mfs(_)) { 0 } else { HEADER }
    }

    /// The layout of a block with its header.
    fn whole(&self, size: usize) -> Layout {
        Layout::from_size_align(size + self.header(), 1)
            .unwrap_or_else(|_| os::die(format_args!("a block's header was overwritten")))
    }

    /// `None` if this thread has no way into the class.
    pub fn alloc(&self, point: Option<&Point>, layout: Layout) -> Option<Result<usize, Error>> {
        let whole = self.whole(layout.size());
        let start = match (point, self) {
            (Some(point), _) => for_any_class!(Point, point, point => point.alloc(whole)),
            (None, Self::Mfs(pool)) => pool.alloc(whole),
            (None, Self::Mvff(pool)) => pool.alloc(whole),
            (None, Self::Mvt(_)) => return None,
        };
        Some(start.map(|start| {
            if self.header() > 0 {
                // SAFETY: the header is the start of the new block.
                unsafe { start.cast::<usize>().write(layout.size()) };
            }
            start.as_ptr().expose_provenance() + self.header()
        }))
    }

    /// # Safety
    /// The block is live, and this class's.
    pub unsafe fn usable_size(&self, block: usize) -> usize {
        match self {
            Self::Mfs(pool) => pool.unit(),
            // SAFETY: `alloc` wrote the header.
            _ => unsafe { pointer::<usize>(block - HEADER).read() },
        }
    }

    /// # Safety
    /// The block is live and this class's, and is not used again.
    pub unsafe fn free(&self, point: Option<&Point>, block: usize) {
        // SAFETY: the caller's promise; and this is the start and the layout that `alloc` had.
        unsafe {
            let (start, whole) = (
                NonNull::new_unchecked(pointer(block - self.header())),
                self.whole(self.usable_size(block)),
            );
            match point {
                Some(point) => for_any_class!(Point, point, point => point.free(start, whole)),
                None => for_any_class!(Self, self, pool => pool.free(start, whole)),
            }
        }
    }

    pub fn trim(&self) {
        for_any_class!(Self, self, pool => pool.trim());
    }

    pub fn stats(&self) -> PoolStats {
        for_any_class!(Self, self, pool => pool.stats())
    }

    pub fn check(&self) -> Checked {
        for_any_class!(Self, self, pool => pool.check())
    }

    /// Takes its lock until [`unlock_after_fork`](Self::unlock_after_fork).
    pub fn lock_for_fork(&self) {
        for_any_class!(Self, self, pool => pool.lock_for_fork());
    }

    /// # Safety
    /// This thread called [`lock_for_fork`](Self::lock_for_fork), and has not unlocked since.
    pub unsafe fn unlock_after_fork(&self) {
        // SAFETY: the caller's promise.
        unsafe { for_any_class!(Self, self, pool => pool.unlock_after_fork()) }
    }
}
