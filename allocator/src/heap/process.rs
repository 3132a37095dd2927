//! The settings that all threads share. They are read once, at the allocator's first call.

use std::sync::OnceLock;

use super::borrowing::borrow;
use super::cache::CacheLimits;
use super::configured_pool::ConfiguredPool;
use super::rates::Rates;
use super::shards::{self, ARENA, Shard};
use crate::classes::CLASS;
use crate::params::{
    BUFFERED, Config, ConfigError, GUARD_EVERY, PURGE_THREAD, SAMPLE_EVERY, SIZE_CLASSES,
    same_name, size_list,
};
use crate::profile::names;
use crate::sync::gate;
use crate::{Checked, Counts, PoolStats, misuse, os, size_class};

static PROCESS: OnceLock<Process> = OnceLock::new();

/// The values of the parameter `purge_thread`, in the order of its choices.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum PurgeThread {
    Auto,
    Always,
    Never,
}

/// The heap's settings, which never change.
pub(super) struct Process {
    pub config: Config,
    /// Whether threads get caches.
    pub is_buffered: bool,
    pub cache_limits: CacheLimits,
    pub purge_thread: PurgeThread,
    pub rates: Rates,
    pub configured_pool: Option<ConfiguredPool>,
    /// The number of processors. It is read at the start, since a later thread may be pinned to
    /// one.
    pub processors: usize,
}

/// `WEIR_CONF_DEFAULT` as it was when this crate was compiled.
const DEFAULT_LIST: &str = match option_env!("WEIR_CONF_DEFAULT") {
    Some(list) => list,
    None => "",
};

/// The one entry whose value is text, which a [`Config`] cannot hold.
const PROFILE_FILE: &str = "profile_file";

/// The names and values in a list.
fn entries(list: &str) -> impl Iterator<Item = (&str, &str)> {
    let pairs = list.split(',').filter_map(|entry| entry.split_once(':'));
    pairs.map(|(name, value)| (name.trim(), value.trim()))
}

/// Whether the parameters name `sample_every` or `guard_every`. Unlike [`Process::get`], this does
/// not start the heap.
pub(super) fn may_pick() -> bool {
    let names_a_rate = |list: &str| {
        entries(list)
            .any(|(name, _)| same_name(name, "sample_every") || same_name(name, "guard_every"))
    };
    let mut is_named = names_a_rate(DEFAULT_LIST);
    os::with_variable(c"WEIR_CONF", |list| is_named |= list.to_str().is_ok_and(names_a_rate));
    is_named
}

/// Reads the last `profile_file` of the two lists. An empty one is none.
#[cold]
fn read_profile_file(config: &Config) {
    let read = |list: &str| {
        let all = entries(DEFAULT_LIST).chain(entries(list));
        let last = all.filter(|(name, _)| same_name(name, PROFILE_FILE)).last();
        let Some((_, path)) = last.filter(|(_, path)| !path.is_empty()) else { return };
        if config.get(&SAMPLE_EVERY) == 0 {
            os::warn(format_args!("`{PROFILE_FILE}` needs `sample_every`; it is ignored"));
        } else if names::set(path).is_err() {
            os::warn(format_args!(
                "`{PROFILE_FILE}` is too long, or its folder is gone; it is ignored"
            ));
        }
    };
    let mut is_set = false;
    os::with_variable(c"WEIR_CONF", |list| {
        is_set = true;
        read(list.to_str().unwrap_or_default());
    });
    if !is_set {
        read("");
    }
}

/// Reads [`DEFAULT_LIST`], and then `WEIR_CONF`.
#[inline(never)]
fn read_config() -> Config {
    let mut config = Config::new();
    let mut has_profile_file = false;
    let mut read = |source: &str, list: &str| {
        config.set_all(list, |error| match error {
            ConfigError::Name(name) if same_name(name, PROFILE_FILE) => has_profile_file = true,
            _ => os::warn(format_args!("{source}: {error}; the entry is ignored")),
        });
    };
    read("WEIR_CONF_DEFAULT", DEFAULT_LIST);
    os::with_variable(c"WEIR_CONF", |list| match list.to_str() {
        Ok(list) => read("WEIR_CONF", list),
        Err(_) => os::warn(format_args!("WEIR_CONF is not UTF-8; it is ignored")),
    });
    if has_profile_file {
        read_profile_file(&config);
    }
    config
}

/// If the class in `config` cannot serve a program, this says so and changes it to `msc`.
#[inline(never)]
fn create_configured_pool(config: &mut Config) -> Option<ConfiguredPool> {
    ConfiguredPool::create(config).unwrap_or_else(|error| {
        let class = config.class().name;
        os::warn(format_args!("WEIR_CONF: pool.class:{class}: {error}; msc is used"));
        *config = config.with(&CLASS, CLASS.default).unwrap_or(*config);
        None
    })
}

/// Adds the classes of `size_classes`, unless samples, guards or another pool class would not use them.
#[inline(never)]
fn fit_size_classes(config: &Config) {
    let list = config.get(&SIZE_CLASSES);
    let is_picking = config.get(&SAMPLE_EVERY) != 0 || config.get(&GUARD_EVERY) != 0;
    if !is_picking && config.get(&CLASS) == CLASS.default {
        size_class::fit(size_list::sizes(list));
    }
}

impl Process {
    /// The settings. The first call starts the heap.
    #[inline]
    pub fn get() -> &'static Self {
        PROCESS.get().unwrap_or_else(Self::start)
    }

    /// The settings, if the heap has started.
    #[inline]
    pub fn if_started() -> Option<&'static Self> {
        PROCESS.get()
    }

    /// Whether blocks are being sampled or guarded. It is true until the heap has started, so that
    /// a program's first block can be picked too.
    #[inline]
    pub fn is_picking() -> bool {
        Self::if_started().is_none_or(|process| process.rates.is_on())
    }

    #[cold]
    #[inline(never)]
    fn start() -> &'static Self {
        // A child must not find the start half done.
        let _pass = gate::enter();
        PROCESS.get_or_init(Self::new)
    }

    fn new() -> Self {
        let mut config = read_config();
        ARENA.configure(&config);
        let configured_pool = create_configured_pool(&mut config);
        fit_size_classes(&config);
        shards::open(0, &config, borrow);
        let is_buffered = config.flag(&BUFFERED);
        // With a configured pool, a thread's allocation point takes the place of its bins.
        let uses_bins = is_buffered && configured_pool.is_none();
        let processors = os::processors();
        let choices = [PurgeThread::Auto, PurgeThread::Always, PurgeThread::Never];
        Self {
            config,
            purge_thread: choices[config.size(&PURGE_THREAD)],
            rates: Rates {
                sample_every: config.get(&SAMPLE_EVERY),
                guard_every: config.get(&GUARD_EVERY),
            },
            is_buffered,
            cache_limits: if uses_bins {
                CacheLimits::new(&config, processors)
            } else {
                CacheLimits::NONE
            },
            configured_pool,
            processors,
        }
    }

    /// The pool that a block with no tag must belong to.
    pub fn pool_of_untagged(&self, block: usize) -> ConfiguredPool {
        let pool = self.configured_pool;
        pool.unwrap_or_else(|| misuse::not_live(block))
    }

    /// The sums over all the heap's pools.
    pub fn stats(&self) -> PoolStats {
        let _pass = gate::enter();
        let configured = self.configured_pool.map(ConfiguredPool::stats);
        let mut sum = PoolStats::default();
        for pool in shards::all().map(Shard::stats).chain(configured) {
            sum.total_size += pool.total_size;
            sum.free_size += pool.free_size;
            sum.failed_over += pool.failed_over;
            sum.counts.add_change(&Counts::ZERO, &pool.counts);
        }
        sum
    }

    /// Checks all the heap's pools, and its arena.
    pub fn check(&self) -> Checked {
        let _pass = gate::enter();
        shards::all().try_for_each(Shard::check)?;
        if let Some(pool) = self.configured_pool {
            pool.check()?;
        }
        ARENA.check()
    }
}
