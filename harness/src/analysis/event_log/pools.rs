//! Manual pools and allocation points whose class is known only at run time.
//!
//! The allocator's `Pool<C>` has its class as a type parameter, but a log names it in text. The
//! traits here hide that parameter, so that the replayer can keep all its pools in one map.

use std::alloc::Layout;
use std::collections::HashMap;
use std::ptr::NonNull;

use weir_alloc::classes::{Mbr, Mfs, Msc, Mvff, Mvt};
use weir_alloc::params::Config;
use weir_alloc::pool::{Buffered, Direct, Frame, Manual, PoolClass};
use weir_alloc::{AllocationPoint, Arena, Checked, Error, Pool, PoolStats};

use super::arguments::{LineResult, LoggedBlock};
use super::held_point::HeldPoint;

type Block = NonNull<u8>;

/// The methods that a `Pool` of every manual class has.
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

/// The methods that an `AllocationPoint` of every manual class has. `None` is a failed allocation.
pub(super) trait AnyPoint {
    fn alloc(&mut self, layout: Layout) -> Option<Block>;
    fn reserve(&mut self, layout: Layout);
    fn commit(&mut self) -> Option<Block>;
    fn cancel(&mut self);
    fn detach(&mut self);
    /// # Safety
    /// The block is live in this point's pool with this layout.
    unsafe fn free(&mut self, block: Block, layout: Layout);
    /// The `AllocationPoint` itself, so that a caller can downcast it to reach one class's methods.
    fn as_any(&mut self) -> &mut dyn std::any::Any;
}

impl<C: Buffered + Manual + 'static> AnyPoint for HeldPoint<C> {
    fn alloc(&mut self, layout: Layout) -> Option<Block> {
        self.point().alloc(layout).ok()
    }

    fn reserve(&mut self, layout: Layout) {
        HeldPoint::reserve(self, layout);
    }

    fn commit(&mut self) -> Option<Block> {
        HeldPoint::commit(self, |_, _| {})
    }

    fn cancel(&mut self) {
        HeldPoint::cancel(self);
    }

    fn detach(&mut self) {
        self.point().detach();
    }

    unsafe fn free(&mut self, block: Block, layout: Layout) {
        // SAFETY: the caller's promise.
        unsafe { self.point().free(block, layout) }
    }

    fn as_any(&mut self) -> &mut dyn std::any::Any {
        self.point()
    }
}

/// An allocation point of the replay.
pub(super) struct ReplayedPoint {
    /// Its pool's number in the log.
    pub pool: u64,
    pub inner: Box<dyn AnyPoint>,
    /// A block that is reserved, and waits for its commit.
    pub reserved: Option<LoggedBlock>,
    /// The open frames, outermost first, each with the address that names it in the log.
    pub frames: Vec<(u64, Frame)>,
}

impl ReplayedPoint {
    /// The point as one of `Mbr`, the only class that has frames.
    pub fn with_frames(&mut self) -> Result<&mut AllocationPoint<'static, Mbr>, &'static str> {
        self.inner.as_any().downcast_mut().ok_or("the class has no frames")
    }

    /// Pops the innermost frame with this logged address, and with it the frames inside it.
    pub fn pop_frame(&mut self, address: u64) -> LineResult {
        let depth = self.frames.iter().rposition(|(logged, _)| *logged == address);
        let depth = depth.ok_or("the frame was never pushed")?;
        self.frames.truncate(depth + 1);
        let (_, frame) = self.frames.remove(depth);
        // SAFETY: the frame is this point's and still open, and a replay touches no block.
        unsafe { self.with_frames()?.pop_frame(frame) };
        Ok(())
    }
}

/// Allocates straight from a pool.
type Allocate = Box<dyn Fn(Layout) -> Option<Block>>;
/// Opens a point on a pool. The argument is the log's flag: true for the program's own point (the
/// mutator's), false for an internal one.
type OpenPoint = Box<dyn Fn(bool) -> Result<Box<dyn AnyPoint>, Error>>;

/// A pool of the replay. It is leaked until [`close`](Self::close), since its points borrow it.
pub(super) struct ReplayedPool {
    pub class: &'static str,
    pool: NonNull<dyn AnyPool>,
    /// `None` if the class allocates only through buffers.
    pub alloc: Option<Allocate>,
    /// `None` if the class has no buffers.
    pub open_point: Option<OpenPoint>,
    /// Each live block, by its address in the log.
    pub blocks: HashMap<u64, (Block, Layout)>,
}

fn direct<C: Direct>(pool: &'static Pool<C>) -> Option<Allocate> {
    Some(Box::new(|layout| pool.alloc(layout).ok()))
}

fn buffered<C: Buffered + Manual>(pool: &'static Pool<C>) -> Option<OpenPoint> {
    Some(Box::new(|is_mutator| {
        let point =
            if is_mutator { pool.allocation_point()? } else { pool.internal_allocation_point()? };
        Ok(Box::new(HeldPoint::new(point)))
    }))
}

impl ReplayedPool {
    /// Makes a pool of the class that `config` names.
    pub fn new(arena: &'static Arena, config: &Config) -> Result<Self, Error> {
        // The last two arguments make the fields `alloc` and `open_point` from the new pool.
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
            Msc::NAME => open!(Msc, direct, buffered),
            Mfs::NAME => open!(Mfs, direct, buffered),
            Mvff::NAME => open!(Mvff, direct, buffered),
            Mvt::NAME => open!(Mvt, |_| None, buffered),
            Mbr::NAME => open!(Mbr, |_| None, buffered),
            _ => Err(Error::Unsupported("the class is not a manual one")),
        }
    }

    pub fn pool(&self) -> &dyn AnyPool {
        // SAFETY: the pool lives until `close`.
        unsafe { self.pool.as_ref() }
    }

    /// Drops the pool.
    ///
    /// # Safety
    /// Its points have been dropped.
    pub unsafe fn close(self) {
        drop(self.alloc);
        drop(self.open_point);
        // SAFETY: the pool was boxed in `new`, and nothing borrows it any more.
        drop(unsafe { Box::from_raw(self.pool.as_ptr()) });
    }
}
