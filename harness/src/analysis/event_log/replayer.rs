//! Makes the calls of an event log again, one line at a time, on a real arena.
//!
//! The log names pools and allocation points by number, and memory by the address that it had in
//! the logged program. The replayer maps each to its own. It frees only what it holds, so that even
//! a corrupt log cannot make it misuse the allocator.

use std::collections::{BTreeMap, HashMap};

use weir_alloc::params::{Config, ConfigError};
use weir_alloc::{Arena, Range};

use super::arguments::{Arguments, FAILED_ID, LineResult};
use super::collected::{self, CollectedPool};
use super::pools::{ReplayedPoint, ReplayedPool};
use super::{Ending, PoolFigures};

/// The state of a replay: everything that the log has made so far, and not yet dropped.
#[derive(Default)]
pub(crate) struct Replayer {
    /// Names and values of parameters that replace the log's, wherever they apply.
    pub overrides: Vec<(String, String)>,
    /// Leaked until the replayer is dropped, because the pools borrow it.
    arena: Option<&'static Arena>,
    /// The manual pools, and their points.
    pools: BTreeMap<u64, ReplayedPool>,
    points: HashMap<u64, ReplayedPoint>,
    /// Each of these has its own points.
    collected_pools: BTreeMap<u64, CollectedPool>,
    /// The *grants* that are still held, by their logged addresses. A grant is memory that the
    /// program took straight from the arena, with no pool.
    grants: BTreeMap<u64, Range>,
    endings: Vec<Ending>,
}

impl Replayer {
    /// Replays one line: the header `weir-events VERSION KINDS`, or `THREAD PERMIT CALL ARGUMENTS`.
    /// `THREAD` is ignored, since one thread makes all the calls. `PERMIT` is 1 if the caller had a
    /// permit.
    pub fn line(&mut self, line: &str) -> LineResult {
        let mut words = line.split_whitespace();
        let first_words = (words.next(), words.next(), words.next());
        let arguments = &mut Arguments(words);
        match first_words {
            (None, ..) | (Some("weir-events"), Some("1"), Some("buffers")) => Ok(()),
            (Some("weir-events"), Some("1"), _) => {
                Err("the log has no buffer events, and cannot be repeated without them".into())
            }
            (Some("weir-events"), ..) => Err("the log is from a newer weir".into()),
            (_, Some("0"), Some(call)) => self.call(call, arguments),
            (_, Some("1"), Some(call)) => weir_alloc::with_permit(|| self.call(call, arguments)),
            _ => Err("this is no line of an event log".into()),
        }
    }

    /// The configuration of a class, from a logged list of `NAME:VALUE,…` and the overrides.
    fn config(&self, class: &str, list: Option<&str>) -> LineResult<Config> {
        let mut config = Config::new();
        config.set("pool.class", class).map_err(|error| error.to_string())?;
        let logged = list
            .unwrap_or_default()
            .split(',')
            .filter_map(|entry| entry.split_once(':'))
            .filter(|&(name, _)| name != "pool.class");
        let overrides = self.overrides.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        for (name, value) in logged.chain(overrides) {
            // Only a bad value is an error. A name that this class lacks is not, since a program
            // may give one set of parameters to pools of several classes.
            if let Err(error @ ConfigError::Value(_)) = config.set(name, value) {
                return Err(error.to_string());
            }
        }
        Ok(config)
    }

    fn call(&mut self, call: &str, arguments: &mut Arguments) -> LineResult {
        if call == "arena_new" && self.arena.is_none() {
            // An arena has no class, but a `Config` needs one.
            let config = self.config("msc", arguments.word())?;
            self.arena = Some(Box::leak(Box::new(Arena::new(&config))));
            return Ok(());
        }
        let arena = self.arena.ok_or("the log does not start with `arena_new`")?;
        match call {
            "arena_alloc" => {
                let granted = arena.alloc(arguments.size()?);
                let address = arguments.address()?;
                if let Ok(granted) = granted {
                    self.hold_grant(arena, address, granted);
                }
            }
            "arena_free" => self.free_grains(arena, arguments.size()?, arguments.address()?),
            "arena_trim" => _ = arena.trim(),
            // The replayer's own `drop` does this, once the pools are gone.
            "arena_drop" => {}
            "reservoir_limit" => _ = arena.set_reservoir_limit(arguments.size()?),
            "reservoir_fill" => _ = arena.ensure_reservoir_full(),
            // Every other call begins with the number of its pool or its point.
            _ => match arguments.number()? {
                FAILED_ID => {}
                id if call.starts_with("pool_") => self.pool_call(arena, call, id, arguments)?,
                id if call == "point_new" => self.new_point(id, arguments)?,
                id => self.point_call(call, id, arguments)?,
            },
        }
        Ok(())
    }

    /// Records a grant under its logged address, and frees any that was recorded there before.
    fn hold_grant(&mut self, arena: &Arena, address: u64, granted: Range) {
        if let Some(replaced) = self.grants.insert(address, granted) {
            // SAFETY: the arena granted these grains, and they have just left `grants`.
            unsafe { arena.free(replaced) };
        }
    }

    /// Frees a part of a grant. Does nothing unless that part is held, and is whole grains.
    fn free_grains(&mut self, arena: &Arena, size: usize, address: u64) {
        let Some((&grant_address, &grant)) = self.grants.range(..=address).next_back() else {
            return;
        };
        let offset = (address - grant_address) as usize;
        let is_held = offset.saturating_add(size) <= grant.size();
        let is_whole_grains =
            offset.is_multiple_of(arena.grain()) && size.is_multiple_of(arena.grain());
        if !is_held || !is_whole_grains {
            return;
        }
        let freed = Range::at(grant.base + offset, size);
        // The parts before and after it are still held.
        self.grants.insert(grant_address, Range::at(grant.base, offset));
        self.grants.insert(address.wrapping_add(size as u64), Range::new(freed.limit, grant.limit));
        // SAFETY: the arena granted these grains, and they have just left `grants`.
        unsafe { arena.free(freed) };
    }

    fn new_pool(
        &mut self,
        arena: &'static Arena,
        id: u64,
        arguments: &mut Arguments,
    ) -> LineResult {
        let class = arguments.word().unwrap_or_default();
        let config = self.config(class, arguments.word())?;
        if config.class().name == collected::CLASS_NAME {
            let pool = CollectedPool::new(arena, &config).map_err(|error| error.to_string())?;
            self.collected_pools.insert(id, pool);
        } else {
            let pool = ReplayedPool::new(arena, &config).map_err(|error| error.to_string())?;
            self.pools.insert(id, pool);
        }
        Ok(())
    }

    fn pool_call(
        &mut self,
        arena: &'static Arena,
        call: &str,
        id: u64,
        arguments: &mut Arguments,
    ) -> LineResult {
        let exists = self.pools.contains_key(&id) || self.collected_pools.contains_key(&id);
        if call == "pool_new" && !exists {
            return self.new_pool(arena, id, arguments);
        }
        if call == "pool_drop" && exists {
            self.end(id, Some(arguments.pool_figures()?));
            return Ok(());
        }
        if let Some(pool) = self.collected_pools.get_mut(&id) {
            return pool.pool_call(call, arguments);
        }
        let pool = self.pools.get_mut(&id).ok_or("the pool has no `pool_new`")?;
        match call {
            "pool_alloc" => {
                let logged = arguments.block()?;
                let alloc =
                    pool.alloc.as_ref().ok_or("the class allocates only through buffers")?;
                if let Some(block) = alloc(logged.layout) {
                    pool.blocks.insert(logged.address, (block, logged.layout));
                }
            }
            "pool_free" => {
                if let Some((block, layout)) = pool.blocks.remove(&arguments.block()?.address) {
                    // SAFETY: the block is this pool's with this layout, and has just left
                    // `blocks`.
                    unsafe { pool.pool().free(block, layout) };
                }
            }
            "pool_trim" => pool.pool().trim(),
            "pool_trap" => pool.pool().trap(),
            _ => return Err("the call is unknown, or out of place".into()),
        }
        Ok(())
    }

    fn new_point(&mut self, id: u64, arguments: &mut Arguments) -> LineResult {
        let pool_id = arguments.number()?;
        if let Some(pool) = self.collected_pools.get_mut(&pool_id) {
            return pool.new_point(id);
        }
        let open_point = self.pools.get(&pool_id).and_then(|pool| pool.open_point.as_ref());
        let open_point = open_point.ok_or("there is no such pool with buffers")?;
        let is_mutator = arguments.number()? != 0;
        let inner = open_point(is_mutator).map_err(|error| error.to_string())?;
        self.points
            .insert(id, ReplayedPoint { pool: pool_id, inner, reserved: None, frames: Vec::new() });
        Ok(())
    }

    fn point_call(&mut self, call: &str, id: u64, arguments: &mut Arguments) -> LineResult {
        if let Some(pool) = self.collected_pools.values_mut().find(|pool| pool.has_point(id)) {
            return pool.point_call(call, id, arguments);
        }
        let point = self.points.get_mut(&id).ok_or("the point has no `point_new`")?;
        let blocks = &mut self.pools.get_mut(&point.pool).ok_or("the pool is gone")?.blocks;
        match call {
            "point_alloc" => {
                let logged = arguments.block()?;
                if let Some(block) = point.inner.alloc(logged.layout) {
                    blocks.insert(logged.address, (block, logged.layout));
                }
            }
            "point_free" => {
                if let Some((block, layout)) = blocks.remove(&arguments.block()?.address) {
                    // SAFETY: the block is this pool's with this layout, and has just left
                    // `blocks`. If its frame was popped, it is of a class whose free does nothing.
                    unsafe { point.inner.free(block, layout) };
                }
            }
            "reserve" => {
                let logged = arguments.block()?;
                point.reserved = Some(logged);
                point.inner.reserve(logged.layout);
            }
            "commit" => {
                let Some(logged) = point.reserved.take() else { return Ok(()) };
                if let Some(block) = point.inner.commit() {
                    blocks.insert(logged.address, (block, logged.layout));
                }
            }
            "cancel" => {
                point.reserved = None;
                point.inner.cancel();
            }
            "detach" => point.inner.detach(),
            "push" => {
                let frame = point.with_frames()?.push_frame();
                point.frames.push((arguments.address()?, frame));
            }
            "pop" => point.pop_frame(arguments.address()?)?,
            "point_drop" => _ = self.points.remove(&id),
            _ => return Err("the call is unknown".into()),
        }
        Ok(())
    }

    /// Drops a pool and its points, and records its final figures.
    fn end(&mut self, id: u64, logged: Option<PoolFigures>) {
        if let Some(pool) = self.collected_pools.remove(&id) {
            self.endings.push(pool.end(id, logged));
        }
        self.points.retain(|_, point| point.pool != id);
        if let Some(pool) = self.pools.remove(&id) {
            self.endings.push(Ending {
                pool: id,
                class: pool.class,
                logged,
                replayed: pool.pool().stats().into(),
                collections: None,
            });
            // SAFETY: its points have just been dropped.
            unsafe { pool.close() };
        }
    }

    fn end_all(&mut self) {
        while let Some(&id) = self.pools.keys().chain(self.collected_pools.keys()).next() {
            self.end(id, None);
        }
    }

    /// Checks the internal consistency of every pool and of the arena.
    pub fn check(&self) -> weir_alloc::Checked {
        self.pools.values().try_for_each(|pool| pool.pool().check())?;
        self.collected_pools.values().try_for_each(CollectedPool::check)?;
        self.arena.map_or(Ok(()), Arena::check)
    }

    /// Ends the pools that the log left open, and returns every pool's figures, in order of number.
    pub fn finish(mut self) -> Vec<Ending> {
        self.end_all();
        self.endings.sort_by_key(|ending| ending.pool);
        std::mem::take(&mut self.endings)
    }
}

impl Drop for Replayer {
    fn drop(&mut self) {
        self.end_all();
        let Some(arena) = self.arena.take() else { return };
        for &grant in self.grants.values() {
            // SAFETY: the arena granted these grains, and nothing uses `grants` after this.
            unsafe { arena.free(grant) };
        }
        // SAFETY: the arena was boxed in `call`, and the pools that borrowed it are gone.
        drop(unsafe { Box::from_raw(std::ptr::from_ref(arena).cast_mut()) });
    }
}
