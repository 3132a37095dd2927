//! What all threads share, and how it starts and survives `fork`.

use std::sync::OnceLock;

use super::cache::Limits;
use super::chosen::Chosen;
use super::threads::{MAX_SHARDS, REGISTRY};
use super::{pressure, threads};
use crate::arch::CacheLine;
use crate::arena::map;
use crate::classes::Msc;
use crate::classes::msc::sizes::block_size;
use crate::params::{BUFFERED, Config};
use crate::{Arena, Checked, Counts, Pool, PoolStats, os};

pub(super) static ARENA: Arena = Arena::with_hook(pressure::reclaim);

/// Threads spread over several pools, so that a pool's lock is seldom wanted by two. Any thread
/// can free into any of them, so memory comes home even if the thread that took it is idle or gone.
pub(super) type Shard = Pool<'static, Msc>;

struct Slot(OnceLock<Shard>, CacheLine);

static SHARDS: [Slot; MAX_SHARDS] = [const { Slot(OnceLock::new(), CacheLine) }; _];
static PROCESS: OnceLock<Process> = OnceLock::new();

pub(super) struct Process {
    pub config: Config,
    pub is_buffered: bool,
    pub limits: Limits,
    pub chosen: Option<Chosen>,
    /// Counted at the start, since a later thread may have been pinned to one.
    pub processors: usize,
}

impl Process {
    #[inline]
    pub fn get() -> &'static Self {
        PROCESS.get().unwrap_or_else(Self::start)
    }

    #[cold]
    fn start() -> &'static Self {
        let mut is_first = false;
        let process = PROCESS.get_or_init(|| {
            is_first = true;
            Self::new()
        });
        if is_first {
            // This may allocate, so it comes last.
            // SAFETY: the handlers are functions that stay loaded with the allocator.
            unsafe {
                libc::pthread_atfork(Some(before_fork), Some(after_fork), Some(after_fork_in_child))
            };
        }
        process
    }

    fn new() -> Self {
        let mut config = Config::new();
        let mut read = |source: &str, list: &str| {
            config.set_all(list, |error| {
                os::warn(format_args!("{source}: {error}; the entry is ignored"))
            });
        };
        read("WEIR_CONF_DEFAULT", option_env!("WEIR_CONF_DEFAULT").unwrap_or_default());
        os::with_variable(c"WEIR_CONF", |list| match list.to_str() {
            Ok(list) => read("WEIR_CONF", list),
            Err(_) => os::warn(format_args!("WEIR_CONF is not UTF-8; it is ignored")),
        });
        ARENA.configure(&config);
        let chosen = Chosen::new(&mut config);
        let is_buffered = config.flag(&BUFFERED);
        let limits =
            if is_buffered && chosen.is_none() { Limits::new(&config) } else { Limits::CLOSED };
        let process = Self { config, is_buffered, limits, chosen, processors: os::processors() };
        threads::create_exit_key();
        process.open_shard(0);
        process
    }

    /// Called at start-up or under the registry's lock, so never during a `fork`.
    pub fn open_shard(&self, index: u8) {
        SHARDS[usize::from(index)]
            .0
            .get_or_init(|| Pool::with_class(&ARENA, Msc::numbered(&self.config, index)));
    }

    #[inline]
    pub fn shard(&self, index: u8) -> &'static Shard {
        let shard = SHARDS.get(usize::from(index)).and_then(|slot| slot.0.get());
        shard.unwrap_or_else(|| os::die(format_args!("the heap is corrupt")))
    }

    /// They are opened in order.
    pub fn shards(&self) -> impl Iterator<Item = &'static Shard> {
        SHARDS.iter().map_while(|slot| slot.0.get())
    }

    /// The class that a block with no tag must belong to.
    pub fn chosen_for(&self, block: usize) -> &Chosen {
        self.chosen
            .as_ref()
            .unwrap_or_else(|| os::die(format_args!("{block:#x} is not a live block")))
    }

    /// Sends blocks home, with one lock for each pool that they came from.
    ///
    /// # Safety
    /// The blocks have this class, and are not used again.
    #[inline]
    pub unsafe fn give_blocks(&self, class: usize, mut blocks: &mut [usize], from_cache: bool) {
        while let Some(&first) = blocks.first() {
            // SAFETY: the caller's promise.
            unsafe {
                let mut shared = self.shard(map::span(first).owner.get()).lock();
                let left = shared.class.give_blocks(&ARENA, class, blocks);
                if from_cache {
                    shared.counts.empty_mutator +=
                        ((blocks.len() - left) * block_size(class)) as u64;
                }
                blocks = &mut blocks[..left];
            }
        }
    }

    pub fn stats(&self) -> PoolStats {
        let pools = self.shards().map(Pool::stats).chain(self.chosen.as_ref().map(Chosen::stats));
        pools.fold(PoolStats::default(), |mut sum, pool| {
            sum.total_size += pool.total_size;
            sum.free_size += pool.free_size;
            sum.failed_over += pool.failed_over;
            sum.counts.add_change(&Counts::ZERO, &pool.counts);
            sum
        })
    }

    pub fn check(&self) -> Checked {
        self.shards().try_for_each(Pool::check)?;
        self.chosen.iter().try_for_each(Chosen::check)?;
        ARENA.check()
    }
}

/// Takes every lock, in the order in which any thread takes them.
unsafe extern "C" fn before_fork() {
    let process = Process::get();
    REGISTRY.lock_for_fork();
    process.chosen.iter().for_each(Chosen::lock_for_fork);
    process.shards().for_each(Pool::lock_for_fork);
    ARENA.lock_for_fork();
}

/// # Safety
/// `before_fork` ran on this thread.
unsafe fn unlock_all() {
    let process = Process::get();
    // SAFETY: `before_fork` took each of these locks. No shard is opened in between.
    unsafe {
        process.chosen.iter().for_each(|chosen| chosen.unlock_after_fork());
        process.shards().for_each(|shard| shard.unlock_after_fork());
        ARENA.unlock_after_fork();
        REGISTRY.unlock_after_fork();
    }
}

unsafe extern "C" fn after_fork() {
    // SAFETY: `before_fork` ran on this thread.
    unsafe { unlock_all() }
}

/// The other threads are gone, and what their caches held is lost to the child.
unsafe extern "C" fn after_fork_in_child() {
    // SAFETY: `before_fork` ran in the parent.
    unsafe { unlock_all() };
    pressure::forget_other_threads();
}
