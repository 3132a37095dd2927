//! Makes each call of an event log again, in order, on a real arena.

mod file;
mod pools;

use std::alloc::Layout;
use std::collections::{BTreeMap, HashMap};
use std::str::SplitWhitespace;

use serde::Serialize;
use weir_alloc::params::Config;
use weir_alloc::{Arena, PoolStats, Range};

pub(crate) use file::{Replay, replay};
use pools::{ReplayedPoint, ReplayedPool};

/// A pool's sizes and its buffers' counts, in bytes. JSON has them as a list, in this order.
#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(into = "[u64; 6]")]
pub(crate) struct PoolFigures {
    total_size: u64,
    free_size: u64,
    filled: u64,
    emptied: u64,
    filled_internal: u64,
    emptied_internal: u64,
}

impl PoolFigures {
    /// The figures' names for people, in the order of the list.
    pub const NAMES: [&str; 6] =
        ["total", "free", "filled", "emptied", "filled int.", "emptied int."];
}

impl From<PoolStats> for PoolFigures {
    fn from(stats: PoolStats) -> Self {
        Self {
            total_size: stats.total_size as u64,
            free_size: stats.free_size as u64,
            filled: stats.counts.fill_mutator,
            emptied: stats.counts.empty_mutator,
            filled_internal: stats.counts.fill_internal,
            emptied_internal: stats.counts.empty_internal,
        }
    }
}

impl From<PoolFigures> for [u64; 6] {
    fn from(it: PoolFigures) -> Self {
        [
            it.total_size,
            it.free_size,
            it.filled,
            it.emptied,
            it.filled_internal,
            it.emptied_internal,
        ]
    }
}

/// A pool at its end.
#[derive(Serialize)]
pub(crate) struct Ending {
    pub pool: u64,
    pub class: &'static str,
    /// None if the log ends first.
    pub logged: Option<PoolFigures>,
    pub replayed: PoolFigures,
}

#[derive(Default)]
pub(crate) struct Replayer {
    /// Parameters that take the place of the log's, wherever they have a meaning.
    pub overrides: Vec<(String, String)>,
    arena: Option<&'static Arena>,
    pools: BTreeMap<u64, ReplayedPool>,
    points: HashMap<u64, ReplayedPoint>,
    /// The arena's own grants: the logged base of each part that is still held, and that part.
    grants: BTreeMap<u64, Range>,
    endings: Vec<Ending>,
}

type Done<T = ()> = Result<T, String>;

fn number(words: &mut SplitWhitespace, radix: u32) -> Done<u64> {
    words
        .next()
        .and_then(|word| u64::from_str_radix(word, radix).ok())
        .ok_or_else(|| "a number is missing or malformed".into())
}

fn block(words: &mut SplitWhitespace) -> Done<(Layout, u64)> {
    let (size, align) = (number(words, 10)?, number(words, 10)?);
    Ok((
        Layout::from_size_align(size as usize, align as usize)
            .map_err(|_| "the layout is invalid")?,
        number(words, 16)?,
    ))
}

impl Replayer {
    fn config(&self, class: &str, list: Option<&str>) -> Done<Config> {
        let mut config = Config::new();
        config.set("pool.class", class).map_err(|error| error.to_string())?;
        // A program may give one set of parameters to pools of several classes.
        let logged = list
            .unwrap_or_default()
            .split(',')
            .filter_map(|entry| entry.split_once(':'))
            .filter(|it| it.0 != "pool.class");
        for (name, value) in
            logged.chain(self.overrides.iter().map(|(name, value)| (&**name, &**value)))
        {
            if let Err(error @ weir_alloc::params::ConfigError::Value(_)) = config.set(name, value)
            {
                return Err(error.to_string());
            }
        }
        Ok(config)
    }

    pub fn line(&mut self, line: &str) -> Done {
        let mut words = line.split_whitespace();
        match (words.next(), words.next(), words.next()) {
            (None, ..) | (Some("weir-events"), Some("1"), Some("buffers")) => Ok(()),
            (Some("weir-events"), Some("1"), _) => {
                Err("the log has no buffer events, and cannot be repeated without them".into())
            }
            (Some("weir-events"), ..) => Err("the log is from a newer weir".into()),
            (_, Some("0"), Some(call)) => self.call(call, &mut words),
            (_, Some("1"), Some(call)) => weir_alloc::with_permit(|| self.call(call, &mut words)),
            _ => Err("this is no line of an event log".into()),
        }
    }

    fn call(&mut self, call: &str, words: &mut SplitWhitespace) -> Done {
        if call == "arena_new" && self.arena.is_none() {
            self.arena = Some(Box::leak(Box::new(Arena::new(&self.config("msc", words.next())?))));
            return Ok(());
        }
        let arena = self.arena.ok_or("the log does not start with `arena_new`")?;
        match call {
            "arena_alloc" => {
                let granted = arena.alloc(number(words, 10)? as usize).ok();
                let logged = number(words, 16)?;
                let replaced = granted.and_then(|granted| self.grants.insert(logged, granted));
                // SAFETY: the grains were granted, and are forgotten here.
                replaced.into_iter().for_each(|range| unsafe { arena.free(range) });
            }
            "arena_free" => {
                self.free_grains(arena, number(words, 10)? as usize, number(words, 16)?)
            }
            "arena_trim" => _ = arena.trim(),
            "arena_drop" => {}
            "reservoir_limit" => _ = arena.set_reservoir_limit(number(words, 10)? as usize),
            "reservoir_fill" => _ = arena.ensure_reservoir_full(),
            _ => match (number(words, 10)?, call.starts_with("pool_")) {
                // The call that was to make it failed.
                (0, _) => {}
                (id, true) => self.pool_call(arena, call, id, words)?,
                (id, false) => self.point_call(call, id, words)?,
            },
        }
        Ok(())
    }

    /// Frees whole grains of a grant that is held, and nothing otherwise.
    fn free_grains(&mut self, arena: &Arena, size: usize, logged: u64) {
        let Some((&base, &held)) = self.grants.range(..=logged).next_back() else { return };
        let offset = (logged - base) as usize;
        if offset.saturating_add(size) <= held.size()
            && (offset | size).is_multiple_of(arena.grain())
        {
            self.grants.insert(base, Range::at(held.base, offset));
            self.grants.insert(
                logged.wrapping_add(size as u64),
                Range::new(held.base + offset + size, held.limit),
            );
            // SAFETY: the grains were granted, and are forgotten here.
            unsafe { arena.free(Range::at(held.base + offset, size)) };
        }
    }

    fn pool_call(
        &mut self,
        arena: &'static Arena,
        call: &str,
        id: u64,
        words: &mut SplitWhitespace,
    ) -> Done {
        if call == "pool_new" && !self.pools.contains_key(&id) {
            let config = self.config(words.next().unwrap_or_default(), words.next())?;
            self.pools
                .insert(id, ReplayedPool::new(arena, &config).map_err(|error| error.to_string())?);
            return Ok(());
        }
        let pool = self.pools.get_mut(&id).ok_or("the pool has no `pool_new`")?;
        match call {
            "pool_alloc" => {
                let (layout, logged) = block(words)?;
                let made =
                    pool.alloc.as_ref().ok_or("the class allocates only through buffers")?(layout);
                pool.blocks.extend(made.map(|made| (logged, (made, layout))));
            }
            // SAFETY: the block is this pool's with its own layout, and is forgotten here.
            "pool_free" => pool
                .blocks
                .remove(&block(words)?.1)
                .into_iter()
                .for_each(|(block, layout)| unsafe { pool.pool().free(block, layout) }),
            "pool_trim" => pool.pool().trim(),
            "pool_trap" => pool.pool().trap(),
            "pool_drop" => {
                let logged = PoolFigures {
                    total_size: number(words, 10)?,
                    free_size: number(words, 10)?,
                    filled: number(words, 10)?,
                    emptied: number(words, 10)?,
                    filled_internal: number(words, 10)?,
                    emptied_internal: number(words, 10)?,
                };
                self.end(id, Some(logged));
            }
            _ => return Err("the call is unknown, or out of place".into()),
        }
        Ok(())
    }

    fn point_call(&mut self, call: &str, id: u64, words: &mut SplitWhitespace) -> Done {
        if call == "point_new" {
            let pool = number(words, 10)?;
            let open = self
                .pools
                .get(&pool)
                .and_then(|it| it.open_point.as_ref())
                .ok_or("there is no such pool with buffers")?;
            let inner = open(number(words, 10)? != 0).map_err(|error| error.to_string())?;
            self.points
                .insert(id, ReplayedPoint { pool, inner, reserved: None, frames: Vec::new() });
            return Ok(());
        }
        let point = self.points.get_mut(&id).ok_or("the point has no `point_new`")?;
        let blocks = &mut self.pools.get_mut(&point.pool).ok_or("the pool is gone")?.blocks;
        match call {
            "point_alloc" => block(words).map(|(layout, logged)| {
                blocks.extend(point.inner.alloc(layout).map(|made| (logged, (made, layout))))
            })?,
            // SAFETY: the block is this pool's with its own layout, and is forgotten here. One of a
            // frame that was popped is of a class whose free does nothing.
            "point_free" => blocks
                .remove(&block(words)?.1)
                .into_iter()
                .for_each(|(block, layout)| unsafe { point.inner.free(block, layout) }),
            // Any fill happens now. The memory is then taken again, with no fill, at the commit.
            "reserve" => _ = point.inner.reserve(point.reserved.insert(block(words)?).0, false),
            "commit" => blocks.extend(point.reserved.take().and_then(|(layout, logged)| {
                Some((logged, (point.inner.reserve(layout, true)?, layout)))
            })),
            "cancel" => point.reserved = None,
            "detach" => point.inner.detach(),
            "push" => {
                let frame = point.framed()?.push_frame();
                point.frames.push((number(words, 16)?, frame));
            }
            "pop" => {
                let mark = number(words, 16)?;
                let first = point
                    .frames
                    .iter()
                    .rposition(|frame| frame.0 == mark)
                    .ok_or("the frame was never pushed")?;
                let (_, frame) = point.frames.split_off(first).swap_remove(0);
                // SAFETY: the frame is this point's and still open, and a replay touches no block.
                unsafe { point.framed()?.pop_frame(frame) };
            }
            "point_drop" => _ = self.points.remove(&id),
            _ => return Err("the call is unknown".into()),
        }
        Ok(())
    }

    fn end(&mut self, id: u64, logged: Option<PoolFigures>) {
        self.points.retain(|_, point| point.pool != id);
        if let Some(pool) = self.pools.remove(&id) {
            self.endings.push(Ending {
                pool: id,
                class: pool.class,
                logged,
                replayed: pool.pool().stats().into(),
            });
            // SAFETY: its points have just been dropped.
            unsafe { pool.close() };
        }
    }

    fn end_all(&mut self) {
        while let Some(&id) = self.pools.keys().next() {
            self.end(id, None);
        }
    }

    pub fn check(&self) -> weir_alloc::Checked {
        self.pools.values().try_for_each(|it| it.pool().check())?;
        self.arena.map_or(Ok(()), Arena::check)
    }

    pub fn finish(mut self) -> Vec<Ending> {
        self.end_all();
        self.endings.sort_by_key(|it| it.pool);
        std::mem::take(&mut self.endings)
    }
}

impl Drop for Replayer {
    fn drop(&mut self) {
        self.end_all();
        let Some(arena) = self.arena.take() else { return };
        // SAFETY: the grains were granted. The arena was boxed in `call`, and its pools are gone.
        unsafe {
            self.grants.values().for_each(|&range| arena.free(range));
            drop(Box::from_raw(std::ptr::from_ref(arena).cast_mut()));
        }
    }
}
