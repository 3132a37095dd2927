//! Reads the event log of weir's allocator as a trace, as if all its pools were one heap.
//!
//! After the header `weir-events 1`, a line is `THREAD HAS_PERMIT CALL ID ARGUMENTS…`, as
//! `docs/formats.md` specifies. The id is that of a pool, or of an *allocation point*: one thread's
//! handle for allocating from a pool. A point adds two things that a trace does not have:
//!
//! - It can allocate in two steps. The block of a `reserve` exists only if the `commit` succeeds.
//! - It can `push` a frame, and a `pop` then frees every block that was allocated since.
//!
//! An object of a collected pool counts as freed by the collection that reclaims it.

use std::collections::BTreeSet;

use rustc_hash::FxHashMap;

use super::text::{LineParser, Problem, decimal, hex, words};
use crate::trace::Event;

/// The pool class that has a garbage collector, whose objects die only in collections.
const COLLECTED_CLASS: &[u8] = b"ams";
/// The pool class whose blocks die only with their frames.
const FRAMED_CLASS: &[u8] = b"mbr";

/// The arguments `SIZE ALIGNMENT ADDRESS`, with which the log describes a block.
#[derive(Clone, Copy)]
struct Block {
    size: u64,
    align: u64,
    address: u64,
}

impl Block {
    fn parse<'a>(words: &mut impl Iterator<Item = &'a [u8]>) -> Result<Self, Problem> {
        let size = decimal(words.next())?;
        let align = decimal(words.next())?;
        let address = hex(words.next())?;
        Ok(Self { size, align, address })
    }

    fn allocated_by(self, thread: u64) -> Event {
        let Self { size, align, address } = self;
        Event::Alloc { thread, block: address, size, align, is_zeroed: false }
    }

    fn freed_by(self, thread: u64) -> Event {
        Event::Free { thread, block: self.address }
    }
}

/// A block that has been reserved, and not yet committed.
struct Reservation {
    thread: u64,
    block: Block,
}

/// A frame that has been pushed, and not yet popped.
struct Frame {
    /// The number by which `pop` names it. Nested frames may share one, and the innermost is meant.
    mark: u64,
    /// The addresses of the blocks that die with it.
    blocks: Vec<u64>,
}

/// The state of one allocation point.
#[derive(Default)]
struct Point {
    reservation: Option<Reservation>,
    /// Outermost first.
    frames: Vec<Frame>,
    /// Whether its pool ignores a free, and reclaims blocks only by frames.
    frees_by_frames: bool,
    is_collected: bool,
    /// Whether the log had a `point_rank` line for it. A version of weir that writes none also logs
    /// no collections, so its log cannot tell when objects die.
    has_rank_set: bool,
}

impl Point {
    /// Notes a new block in the innermost frame, if there is one, and returns its event.
    fn allocate(&mut self, thread: u64, block: Block) -> Event {
        if let Some(frame) = self.frames.last_mut() {
            frame.blocks.push(block.address);
        }
        block.allocated_by(thread)
    }

    /// Pops the frame with this mark and all within it. Returns the addresses of their blocks.
    fn pop_frames(&mut self, mark: u64) -> Result<impl Iterator<Item = u64>, Problem> {
        let depth = self.frames.iter().rposition(|frame| frame.mark == mark);
        let depth = depth.ok_or("the frame was never pushed")?;
        Ok(self.frames.drain(depth..).flat_map(|frame| frame.blocks))
    }
}

#[derive(Default)]
pub(super) struct EventLog {
    /// The ids of the pools whose blocks die only with their frames.
    framed_pools: Vec<u64>,
    /// The ids of the collected pools.
    collected_pools: Vec<u64>,
    /// The addresses of the collected pools' objects that have not been reclaimed.
    objects: BTreeSet<u64>,
    /// The allocation points, by their ids.
    points: FxHashMap<u64, Point>,
    /// The frees of the last `pop` or `pool_reclaimed`. They are taken from the end, so a frame's
    /// youngest block dies first.
    queued_frees: Vec<Event>,
}

impl LineParser for EventLog {
    const NAME: &str = "event log";
    const HAS_THREADS: bool = true;

    fn recognizes(first_line: &str) -> bool {
        first_line.starts_with("weir-events ")
    }

    fn parse(&mut self, line: &[u8]) -> Result<Option<Event>, Problem> {
        let mut words = words(line);
        let first_word = words.next();
        if first_word == Some(b"weir-events") {
            return match words.next() {
                Some(b"1") => Ok(None),
                _ => Err("the log is from a newer weir"),
            };
        }
        let thread = decimal(first_word)?;
        let _has_permit = words.next();
        let call = words.next().ok_or("the call is missing")?;
        // These concern the memory behind the pools, and no block.
        if call.starts_with(b"arena_") || call.starts_with(b"reservoir_") {
            return Ok(None);
        }
        let id = decimal(words.next())?;
        self.parse_call(thread, call, id, words)
    }

    fn next_queued_event(&mut self) -> Option<Event> {
        self.queued_frees.pop()
    }
}

impl EventLog {
    /// Follows one call on the pool or point `id`, and returns its event if it has one.
    fn parse_call<'a>(
        &mut self,
        thread: u64,
        call: &[u8],
        id: u64,
        mut arguments: impl Iterator<Item = &'a [u8]>,
    ) -> Result<Option<Event>, Problem> {
        // This is an error only for the calls that need a point.
        let point = self.points.get_mut(&id).ok_or("the point has no `point_new`");
        match call {
            b"pool_new" => match arguments.next() {
                Some(COLLECTED_CLASS) => self.collected_pools.push(id),
                Some(FRAMED_CLASS) => self.framed_pools.push(id),
                _ => {}
            },
            b"pool_alloc" => return Ok(Some(Block::parse(&mut arguments)?.allocated_by(thread))),
            b"pool_free" => return Ok(Some(Block::parse(&mut arguments)?.freed_by(thread))),
            b"point_new" => {
                let pool = decimal(arguments.next())?;
                let frees_by_frames = self.framed_pools.contains(&pool);
                let is_collected = self.collected_pools.contains(&pool);
                self.points.insert(id, Point { frees_by_frames, is_collected, ..Point::default() });
            }
            b"point_rank" => point?.has_rank_set = true,
            b"pool_reclaimed" => {
                let size = decimal(arguments.next())?;
                let start = hex(arguments.next())?;
                let dead = self.objects.extract_if(start..start.saturating_add(size), |_| true);
                self.queued_frees.extend(dead.map(|block| Event::Free { thread, block }));
            }
            b"point_drop" => {
                self.points.remove(&id);
            }
            b"point_alloc" => {
                let point = point?;
                let block = Block::parse(&mut arguments)?;
                return Ok(Some(point.allocate(thread, block)));
            }
            b"point_free" => {
                let block = Block::parse(&mut arguments)?;
                if !point?.frees_by_frames {
                    return Ok(Some(block.freed_by(thread)));
                }
            }
            b"reserve" => {
                let block = Block::parse(&mut arguments)?;
                point?.reservation = Some(Reservation { thread, block });
            }
            b"commit" => {
                let point = point?;
                if point.is_collected && !point.has_rank_set {
                    return Err("the log is from a weir that did not log collections");
                }
                let has_succeeded = arguments.next() == Some(b"1");
                let reservation = point.reservation.take();
                if has_succeeded && let Some(reservation) = reservation {
                    if point.is_collected {
                        self.objects.insert(reservation.block.address);
                    }
                    return Ok(Some(point.allocate(reservation.thread, reservation.block)));
                }
            }
            b"push" => {
                let point = point?;
                let mark = hex(arguments.next())?;
                point.frames.push(Frame { mark, blocks: Vec::new() });
            }
            b"pop" => {
                let point = point?;
                let mark = hex(arguments.next())?;
                for block in point.pop_frames(mark)? {
                    self.queued_frees.push(Event::Free { thread, block });
                }
            }
            // These calls allocate and free no block of the trace.
            b"cancel" | b"detach" | b"pool_trim" | b"pool_trap" | b"pool_drop" => {}
            b"pool_add_root" | b"pool_add_thread" | b"pool_remove_root" => {}
            b"pool_collect" | b"pool_collected" => {}
            _ => return Err("the call is unknown"),
        }
        Ok(None)
    }
}
