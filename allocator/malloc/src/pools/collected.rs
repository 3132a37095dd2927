//! The functions that only a collected pool has: its creation with a format, points of a rank,
//! roots, and collecting.

use std::ffi::{c_char, c_int};
use std::ptr::{self, NonNull};

use weir_alloc::Pool;
use weir_alloc::classes::{Ams, CLASS};
use weir_alloc::collect::{Rank, RankSet, Root, SegmentBuffer, Stack, Thread};
use weir_alloc::params::Config;
use weir_alloc::pool::PoolClass;

use super::arena::ArenaHandle;
use super::config;
use super::failure::{Failure, or_null, or_report};
use super::format::{CFormat, Functions, ScanFunction, SizeFunction};
use super::handle::{self, Dependent};
use super::point::{AnyPoint, PointHandle};
use super::pool::{AnyPool, NULL_POOL, PoolHandle};

const CLASS_NAME: &str = Ams::<CFormat>::NAME;

/// `weir_root`. Dropping it removes the table or the thread from its pool.
struct RootHandle {
    _registration: Registration,
    _dependent: Dependent,
}

enum Registration {
    Table { _root: Root<'static> },
    Thread { _thread: Thread<'static> },
}

impl RootHandle {
    fn create(
        pool: &'static PoolHandle,
        registration: Registration,
    ) -> Result<NonNull<Self>, Failure<'static>> {
        let dependent = pool.points_and_roots.add();
        Ok(handle::create(Self { _registration: registration, _dependent: dependent })?)
    }
}

fn collected(pool: &PoolHandle) -> Result<&Pool<'static, Ams<CFormat>>, Failure<'static>> {
    match &pool.class {
        AnyPool::Ams(pool, _) => Ok(pool),
        _ => Err(Failure::Invalid("the pool is not collected")),
    }
}

/// Reads a `weir_rank`. `WEIR_RANK_NONE` is `None`.
fn read_rank(rank: c_int) -> Result<Option<Rank>, Failure<'static>> {
    match rank {
        0 => Ok(None),
        1 => Ok(Some(Rank::Ambiguous)),
        2 => Ok(Some(Rank::Exact)),
        3 => Ok(Some(Rank::Weak)),
        _ => Err(Failure::Invalid("there is no such rank")),
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn weir_pool_create_collected(
    arena: Option<&'static ArenaHandle>,
    text: *const c_char,
    size: Option<SizeFunction>,
    scan: Option<ScanFunction>,
) -> *mut PoolHandle {
    or_null(|| {
        let (Some(size), Some(scan)) = (size, scan) else {
            return Err(Failure::Invalid("a function of the format is NULL"));
        };
        let mut defaults = Config::new();
        defaults.set(CLASS.name, CLASS_NAME).map_err(Failure::Config)?;
        // SAFETY: the caller gives null or a C string.
        let config = unsafe { config::read(defaults, text) }?;
        if config.class().name != CLASS_NAME {
            return Err(Failure::Invalid("the class of a collected pool must be ams"));
        }
        let handle = PoolHandle::create(arena, config, |arena, config| {
            Ok(AnyPool::Ams(Pool::new(arena, config)?, Functions { size, scan }))
        })?;
        // The functions have their lasting address only now.
        // SAFETY: the handle was just created.
        if let AnyPool::Ams(pool, functions) = unsafe { &handle.as_ref().class } {
            pool.set_format_context(ptr::from_ref(functions).expose_provenance());
        }
        Ok(handle)
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn weir_point_create_ranked(
    pool: Option<&'static PoolHandle>,
    rank: c_int,
) -> *mut PointHandle {
    or_null(|| {
        let handle = pool.ok_or(NULL_POOL)?;
        let rank_set = read_rank(rank)?.map_or(RankSet::EMPTY, RankSet::of);
        // SAFETY: the header passes the guarantees on to the program.
        let point = unsafe { collected(handle)?.object_point(SegmentBuffer::new(rank_set)) }?;
        Ok(PointHandle::create(handle, AnyPoint::Ams(point))?)
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn weir_root_create(
    pool: Option<&'static PoolHandle>,
    table: *const usize,
    count: usize,
    rank: c_int,
) -> *mut RootHandle {
    or_null(|| {
        let handle = pool.ok_or(NULL_POOL)?;
        let rank = read_rank(rank)?.ok_or(Failure::Invalid("a table needs a rank"))?;
        if table.is_null() || !table.is_aligned() {
            return Err(Failure::Invalid("the table is NULL, or not aligned for pointers"));
        }
        if count > (usize::MAX - table.addr()) / size_of::<usize>() {
            return Err(Failure::Invalid("the table is longer than memory"));
        }
        let table = ptr::slice_from_raw_parts(table, count);
        // SAFETY: the header passes the guarantees on to the program.
        let root = unsafe { collected(handle)?.add_root(table, rank) }?;
        RootHandle::create(handle, Registration::Table { _root: root })
    })
}

#[unsafe(no_mangle)]
extern "C" fn weir_root_create_for_thread(
    pool: Option<&'static PoolHandle>,
    rank: c_int,
) -> *mut RootHandle {
    or_null(|| {
        let handle = pool.ok_or(NULL_POOL)?;
        let stack = match read_rank(rank)? {
            None => Stack::Ignored,
            Some(Rank::Ambiguous) => Stack::Scanned,
            Some(_) => return Err(Failure::Invalid("a stack's rank is ambiguous, or none")),
        };
        let thread = collected(handle)?.register_thread(stack)?;
        RootHandle::create(handle, Registration::Thread { _thread: thread })
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn weir_root_destroy(root: Option<NonNull<RootHandle>>) {
    if let Some(root) = root {
        // SAFETY: the caller gives up the handle.
        unsafe { handle::destroy(root) };
    }
}

#[unsafe(no_mangle)]
extern "C" fn weir_pool_collect(pool: Option<&PoolHandle>) {
    or_report("weir_pool_collect", || {
        collected(pool.ok_or(NULL_POOL)?)?.collect();
        Ok(())
    });
}
