//! `weir_arena`, a private arena; and which arena a new pool gets its memory from.

use std::ffi::c_char;
use std::ptr::NonNull;

use weir_alloc::params::Config;
use weir_alloc::{Arena, Error, Weir};

use super::config;
use super::failure::{Failure, or_null, or_report};
use super::handle::{self, Dependent, Dependents};
use crate::extras::write_stats;

pub(super) struct ArenaHandle {
    arena: Arena,
    pools: Dependents,
}

impl ArenaHandle {
    fn create(config: &Config) -> Result<NonNull<Self>, Error> {
        let arena = Arena::new(config);
        // Otherwise a reservoir above the commit limit would show only when each request is refused.
        arena.ensure_reservoir_full()?;
        handle::create(Self { arena, pools: Dependents::default() })
    }
}

/// The arena of one pool, which stays for as long as this does.
pub(super) enum PoolArena {
    Process,
    /// One that the program has created.
    Shared {
        arena: &'static Arena,
        _dependent: Dependent,
    },
    /// One that was created for this pool alone.
    Own(NonNull<ArenaHandle>),
}

impl PoolArena {
    /// The arena for a pool with this configuration, if the program has named `shared` or none.
    pub fn choose(
        shared: Option<&'static ArenaHandle>,
        config: &Config,
    ) -> Result<Self, Failure<'static>> {
        let arena_param = config::given(config).find(|param| config::is_for_arena(param));
        match (shared, arena_param) {
            (None, None) => Ok(Self::Process),
            (None, Some(_)) => Ok(Self::Own(ArenaHandle::create(config)?)),
            (Some(shared), None) => {
                Ok(Self::Shared { arena: &shared.arena, _dependent: shared.pools.add() })
            }
            (Some(_), Some(param)) => {
                Err(Failure::Misplaced(param.name, "must be set when the arena is created"))
            }
        }
    }

    /// # Safety
    /// The result is not used after `self` is dropped.
    pub unsafe fn get(&self) -> &'static Arena {
        match self {
            Self::Process => Weir.arena(),
            Self::Shared { arena, .. } => arena,
            // SAFETY: the caller's promise.
            Self::Own(own) => unsafe { &own.as_ref().arena },
        }
    }
}

impl Drop for PoolArena {
    fn drop(&mut self) {
        if let Self::Own(own) = *self {
            // SAFETY: nothing else has this handle.
            unsafe { handle::destroy(own) };
        }
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn weir_arena_create(text: *const c_char) -> *mut ArenaHandle {
    or_null(|| {
        // SAFETY: the caller gives null or a C string.
        let config = unsafe { config::read(Config::new(), text) }?;
        if let Some(param) = config::given(&config).find(|param| !config::is_for_arena(param)) {
            return Err(Failure::Misplaced(param.name, "is no parameter of an arena"));
        }
        Ok(ArenaHandle::create(&config)?)
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn weir_arena_destroy(arena: Option<NonNull<ArenaHandle>>) {
    let Some(arena) = arena else { return };
    // SAFETY: the caller gives a live handle, and gives it up unless this fails.
    or_report("weir_arena_destroy", || unsafe {
        if arena.as_ref().pools.exist() {
            return Err(Failure::Busy("the arena still has pools"));
        }
        handle::destroy(arena);
        Ok(())
    });
}

#[unsafe(no_mangle)]
unsafe extern "C" fn weir_arena_get_stats(arena: Option<&ArenaHandle>, out: *mut u8, size: usize) {
    or_report("weir_arena_get_stats", || {
        let stats = arena.ok_or(Failure::Invalid("the arena is NULL"))?.arena.stats();
        // The fields of `struct weir_arena_stats`, in order. New ones go at the end.
        let fields = [
            stats.mapped as u64,
            stats.committed as u64,
            stats.in_use as u64,
            stats.spare as u64,
            stats.metadata as u64,
            stats.reservoir_size as u64,
            stats.reservoir_limit as u64,
            stats.reservoir_withdrawals,
        ];
        // SAFETY: the caller gives `size` bytes.
        unsafe { write_stats(&fields, out, size) };
        Ok(())
    });
}
