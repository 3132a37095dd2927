//! `weir_pool`: a pool of any class, and allocation under its lock.

use std::alloc::Layout;
use std::ffi::c_char;
use std::ptr::NonNull;
use std::sync::{Mutex, MutexGuard, PoisonError};

use weir_alloc::classes::{ALIGNMENT, Ams, Mbr, Mfs, Msc, Mvff, Mvt};
use weir_alloc::params::Config;
use weir_alloc::pool::{Buffered, Manual, PoolClass};
use weir_alloc::{AllocationPoint, Arena, Error, Pool};

use super::arena::{ArenaHandle, PoolArena};
use super::config;
use super::failure::{Failure, or_null, or_report};
use super::format::{CFormat, Functions};
use super::handle::{self, Dependents};
use crate::c::MIN_ALIGN;
use crate::extras::write_stats;

pub(super) const NULL_POOL: Failure = Failure::Invalid("the pool is NULL");
pub(super) const NOT_MANUAL: Failure =
    Failure::Invalid("a collected pool has only weir_reserve and weir_commit, and no free");

/// The fields are dropped in this order, so the pool goes before its arena.
pub(super) struct PoolHandle {
    pub class: AnyPool,
    pub points_and_roots: Dependents,
    _arena: PoolArena,
}

#[expect(clippy::large_enum_variant, reason = "there is one for each pool, and it is on the heap")]
pub(super) enum AnyPool {
    Msc(Pool<'static, Msc>),
    Mfs(Pool<'static, Mfs>),
    Mvff(Pool<'static, Mvff>),
    Mvt(Pool<'static, Mvt>, SharedPoint<Mvt>),
    Mbr(Pool<'static, Mbr>, SharedPoint<Mbr>),
    Ams(Pool<'static, Ams<CFormat>>, Functions),
}

/// Evaluates an expression on the pool, whatever its class.
macro_rules! with_pool {
    ($handle:expr, $pool:ident => $work:expr) => {
        match &$handle.class {
            AnyPool::Msc($pool) => $work,
            AnyPool::Mfs($pool) => $work,
            AnyPool::Mvff($pool) => $work,
            AnyPool::Mvt($pool, _) => $work,
            AnyPool::Mbr($pool, _) => $work,
            AnyPool::Ams($pool, _) => $work,
        }
    };
}

/// Serves `weir_pool_alloc` for a class that allocates only through buffers. The point is created
/// when it is first needed.
pub(super) struct SharedPoint<C: Buffered + 'static>(Mutex<Option<AllocationPoint<'static, C>>>);

impl<C: Buffered + Manual> SharedPoint<C> {
    fn new() -> Self {
        Self(Mutex::new(None))
    }

    fn lock(&self) -> MutexGuard<'_, Option<AllocationPoint<'static, C>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn alloc(&self, pool: &'static Pool<C>, layout: Layout) -> Result<NonNull<u8>, Error> {
        let mut slot = self.lock();
        let point = match &mut *slot {
            Some(point) => point,
            None => slot.insert(pool.allocation_point()?),
        };
        point.alloc(layout)
    }
}

impl AnyPool {
    /// A pool of the manual class that `config` names.
    fn manual(arena: &'static Arena, config: &Config) -> Result<Self, Failure<'static>> {
        Ok(match config.class().name {
            Msc::NAME => Self::Msc(Pool::new(arena, config)?),
            Mfs::NAME => Self::Mfs(Pool::new(arena, config)?),
            Mvff::NAME => Self::Mvff(Pool::new(arena, config)?),
            Mvt::NAME => Self::Mvt(Pool::new(arena, config)?, SharedPoint::new()),
            Mbr::NAME => Self::Mbr(Pool::new(arena, config)?, SharedPoint::new()),
            _ => {
                return Err(Failure::Invalid("ams needs a format: use weir_pool_create_collected"));
            }
        })
    }

    /// Gives the pool all that its [`SharedPoint`] holds, if it has one.
    fn drop_shared_point(&self) {
        match self {
            Self::Mvt(_, shared) => *shared.lock() = None,
            Self::Mbr(_, shared) => *shared.lock() = None,
            _ => {}
        }
    }
}

impl PoolHandle {
    /// Chooses an arena, and has `new_pool` make a pool in it.
    pub fn create(
        shared_arena: Option<&'static ArenaHandle>,
        mut config: Config,
        new_pool: impl FnOnce(&'static Arena, &Config) -> Result<AnyPool, Failure<'static>>,
    ) -> Result<NonNull<Self>, Failure<'static>> {
        // C passes no alignment, and expects a block to suit any type, as one from `malloc` does.
        if config.given(&ALIGNMENT).is_none() {
            config = config.with(&ALIGNMENT, MIN_ALIGN as u64).map_err(Failure::Config)?;
        }
        let arena = PoolArena::choose(shared_arena, &config)?;
        // SAFETY: the pool is dropped before `arena`, here as in the handle.
        let class = new_pool(unsafe { arena.get() }, &config)?;
        Ok(handle::create(Self { class, points_and_roots: Dependents::default(), _arena: arena })?)
    }
}

/// The layout of a request that asks for no more than the pool's own alignment.
#[inline(always)]
pub(super) fn unaligned(size: usize) -> Result<Layout, Error> {
    Layout::from_size_align(size, 1).map_err(|_| Error::System)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn weir_pool_create(text: *const c_char) -> *mut PoolHandle {
    // SAFETY: the two contracts are the same.
    unsafe { create_manual(None, text) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn weir_pool_create_in(
    arena: Option<&'static ArenaHandle>,
    text: *const c_char,
) -> *mut PoolHandle {
    // SAFETY: the two contracts are the same.
    unsafe { create_manual(arena, text) }
}

/// # Safety
/// `text` is null or a C string.
unsafe fn create_manual(
    arena: Option<&'static ArenaHandle>,
    text: *const c_char,
) -> *mut PoolHandle {
    or_null(|| {
        // SAFETY: the caller's promise.
        let config = unsafe { config::read(Config::new(), text) }?;
        PoolHandle::create(arena, config, AnyPool::manual)
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn weir_pool_destroy(pool: Option<NonNull<PoolHandle>>) {
    let Some(pool) = pool else { return };
    // SAFETY: the caller gives a live handle, and gives it up unless this fails.
    or_report("weir_pool_destroy", || unsafe {
        if pool.as_ref().points_and_roots.exist() {
            return Err(Failure::Busy("the pool still has allocation points or roots"));
        }
        pool.as_ref().class.drop_shared_point();
        handle::destroy(pool);
        Ok(())
    });
}

#[unsafe(no_mangle)]
extern "C" fn weir_pool_alloc(pool: Option<&'static PoolHandle>, size: usize) -> *mut u8 {
    or_null(|| {
        let layout = unaligned(size)?;
        Ok(match &pool.ok_or(NULL_POOL)?.class {
            AnyPool::Msc(pool) => pool.alloc(layout)?,
            AnyPool::Mfs(pool) => pool.alloc(layout)?,
            AnyPool::Mvff(pool) => pool.alloc(layout)?,
            AnyPool::Mvt(pool, shared) => shared.alloc(pool, layout)?,
            AnyPool::Mbr(pool, shared) => shared.alloc(pool, layout)?,
            AnyPool::Ams(..) => return Err(NOT_MANUAL),
        })
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn weir_pool_free(
    pool: Option<&PoolHandle>,
    block: Option<NonNull<u8>>,
    size: usize,
) {
    let Some(block) = block else { return };
    // SAFETY: the caller gives up a block of this pool, with its size.
    or_report("weir_pool_free", || unsafe {
        let layout = unaligned(size).map_err(|_| Failure::Invalid("no block has that size"))?;
        match &pool.ok_or(NULL_POOL)?.class {
            AnyPool::Msc(pool) => pool.free(block, layout),
            AnyPool::Mfs(pool) => pool.free(block, layout),
            AnyPool::Mvff(pool) => pool.free(block, layout),
            AnyPool::Mvt(pool, _) => pool.free(block, layout),
            AnyPool::Mbr(pool, _) => pool.free(block, layout),
            AnyPool::Ams(..) => return Err(NOT_MANUAL),
        }
        Ok(())
    });
}

#[unsafe(no_mangle)]
extern "C" fn weir_pool_trim(pool: Option<&PoolHandle>) {
    or_report("weir_pool_trim", || {
        let handle = pool.ok_or(NULL_POOL)?;
        handle.class.drop_shared_point();
        with_pool!(handle, pool => pool.trim());
        with_pool!(handle, pool => pool.arena()).trim();
        Ok(())
    });
}

#[unsafe(no_mangle)]
unsafe extern "C" fn weir_pool_get_stats(pool: Option<&PoolHandle>, out: *mut u8, size: usize) {
    or_report("weir_pool_get_stats", || {
        let handle = pool.ok_or(NULL_POOL)?;
        let stats = with_pool!(handle, pool => pool.stats());
        let collections = match &handle.class {
            AnyPool::Ams(pool, _) => Some(pool.collections()),
            _ => None,
        };
        let collections = collections.as_ref();
        // The fields of `struct weir_pool_stats`, in order. New ones go at the end.
        let fields = [
            stats.total_size as u64,
            stats.free_size as u64,
            stats.counts.fills,
            stats.counts.fill_mutator,
            stats.counts.empty_mutator,
            stats.failed_over,
            collections.map_or(0, |collections| collections.count),
            collections.map_or(0, |collections| collections.failed_commits),
            collections.map_or(0, |collections| collections.kept_bytes as u64),
        ];
        // SAFETY: the caller gives `size` bytes.
        unsafe { write_stats(&fields, out, size) };
        Ok(())
    });
}
