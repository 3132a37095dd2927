//! A pool of any manual class, with its points, as a replay needs it.

use std::alloc::Layout;
use std::collections::HashMap;
use std::ptr::NonNull;

use weir_alloc::classes::{Mbr, Mfs, Msc, Mvff, Mvt};
use weir_alloc::params::Config;
use weir_alloc::pool::{Buffered, Direct, Frame, Manual, PoolClass};
use weir_alloc::{AllocationPoint, Arena, Checked, Error, Pool, PoolStats};

type Block = NonNull<u8>;

/// What every class can do.
pub(super) trait AnyPool {
    fn stats(&self) -> PoolStats;
    fn check(&self) -> Checked;
    fn trim(&self);
    fn trap(&self);
    /// # Safety
    /// The block is live in this pool with this layout.
    unsafe fn free(&self, block: Block, layout: Layout);
}

impl<C: Manual> AnyPool for Pool<'_, C> {
    fn stats(&self) -> PoolStats {
        Pool::stats(self)
    }

    fn check(&self) -> Checked {
        Pool::check(self)
    }

    fn trim(&self) {
        Pool::trim(self);
    }

    fn trap(&self) {
        self.trap_buffers();
    }

    unsafe fn free(&self, block: Block, layout: Layout) {
        // SAFETY: the caller's promise.
        unsafe { Pool::free(self, block, layout) }
    }
}

pub(super) trait AnyPoint {
    fn alloc(&self, layout: Layout) -> Option<Block>;
    fn reserve(&mut self, layout: Layout, and_commit: bool) -> Option<Block>;
    fn detach(&mut self);
    /// # Safety
    /// The block is live in this point's pool with this layout.
    unsafe fn free(&self, block: Block, layout: Layout);
    fn as_any(&mut self) -> &mut dyn std::any::Any;
}

impl<C: Buffered + Manual + 'static> AnyPoint for AllocationPoint<'static, C> {
    fn alloc(&self, layout: Layout) -> Option<Block> {
        AllocationPoint::alloc(self, layout).ok()
    }

    fn reserve(&mut self, layout: Layout, and_commit: bool) -> Option<Block> {
        AllocationPoint::reserve(self, layout).ok().filter(|_| and_commit)?.commit()
    }

    fn detach(&mut self) {
        AllocationPoint::detach(self);
    }

    unsafe fn free(&self, block: Block, layout: Layout) {
        // SAFETY: the caller's promise.
        unsafe { AllocationPoint::free(self, block, layout) }
    }

    fn as_any(&mut self) -> &mut dyn std::any::Any {
        self
    }
}

pub(super) struct ReplayedPoint {
    pub pool: u64,
    pub inner: Box<dyn AnyPoint>,
    /// The layout and the logged address of a reserve that waits for its commit.
    pub reserved: Option<(Layout, u64)>,
    pub frames: Vec<(u64, Frame)>,
}

impl ReplayedPoint {
    pub fn framed(&mut self) -> Result<&mut AllocationPoint<'static, Mbr>, &'static str> {
        self.inner.as_any().downcast_mut().ok_or("the class has no frames")
    }
}

type Allocate = Box<dyn Fn(Layout) -> Option<Block>>;
type OpenPoint = Box<dyn Fn(bool) -> Result<Box<dyn AnyPoint>, Error>>;

/// The pool itself is leaked until [`close`](Self::close), since its points borrow it.
pub(super) struct ReplayedPool {
    pub class: &'static str,
    pool: NonNull<dyn AnyPool>,
    pub alloc: Option<Allocate>,
    pub open_point: Option<OpenPoint>,
    /// Each live block, by its address in the log.
    pub blocks: HashMap<u64, (Block, Layout)>,
}

fn direct<C: Direct>(pool: &'static Pool<C>) -> Option<Allocate> {
    Some(Box::new(|layout| pool.alloc(layout).ok()))
}

fn buffered<C: Buffered + Manual>(pool: &'static Pool<C>) -> Option<OpenPoint> {
    Some(Box::new(|is_mutator| {
        Ok(Box::new(if is_mutator {
            pool.allocation_point()
        } else {
            pool.internal_allocation_point()
        }?))
    }))
}

impl ReplayedPool {
    pub fn new(arena: &'static Arena, config: &Config) -> Result<Self, Error> {
        macro_rules! open {
            ($class:ty, $alloc:expr, $open_point:expr) => {{
                let pool = NonNull::from(Box::leak(Box::new(Pool::<$class>::new(arena, config)?)));
                // SAFETY: the pool lives until `close`, which first drops all that borrows it.
                let shared = unsafe { pool.as_ref() };
                Ok(Self {
                    class: <$class>::NAME,
                    pool,
                    alloc: $alloc(shared),
                    open_point: $open_point(shared),
                    blocks: HashMap::new(),
                })
            }};
        }
        match config.class().name {
            Msc::NAME => open!(Msc, direct, |_| None),
            Mfs::NAME => open!(Mfs, direct, buffered),
            Mvff::NAME => open!(Mvff, direct, buffered),
            Mvt::NAME => open!(Mvt, |_| None, buffered),
            Mbr::NAME => open!(Mbr, |_| None, buffered),
            _ => Err(Error::Unsupported("a collected pool cannot be replayed")),
        }
    }

    pub fn pool(&self) -> &dyn AnyPool {
        // SAFETY: the pool lives until `close`.
        unsafe { self.pool.as_ref() }
    }

    /// # Safety
    /// Its points have been dropped.
    pub unsafe fn close(self) {
        drop((self.alloc, self.open_point));
        // SAFETY: the pool was boxed in `new`, and nothing borrows it any more.
        drop(unsafe { Box::from_raw(self.pool.as_ptr()) });
    }
}
