//! Turns a trace's events into a consistent series of calls, and gathers its [`Summary`].
//!
//! Real traces are untidy: they have failed calls, frees of blocks from before the recording, and
//! addresses that come again with no free. The tracker follows which blocks and threads are live,
//! and passes on to a [`CallSink`] only calls that make sense, in which each block is freed once.
//!
//! A *name* is the number by which the trace knows a block or a thread, such as an address or a
//! thread ID. It may be used again later. The block name 0 is the null pointer.

use rustc_hash::{FxHashMap, FxHashSet};

use super::{Event, Summary, TraceReader};
use crate::error::Error;
use crate::spec::MAX_BLOCK_SIZE;

/// The largest alignment that a trace may ask for.
const MAX_ALIGN: u64 = 1 << 30;
/// A larger block is taken for a sign of a damaged trace. Smaller ones that are still too large to
/// replay are left out.
const MAX_PLAUSIBLE_SIZE: u64 = 1 << 40;
/// The number of the thread that appears first in a trace.
pub(crate) const FIRST_THREAD: u32 = 0;

/// Receives a trace's calls. An error is a problem to report at the current event.
///
/// Threads are numbered in the order in which they appear, and no number is used twice.
pub(crate) trait CallSink {
    /// What the sink keeps with each live block. It gets that back when the block is freed.
    type Block;

    /// `align` is a power of two, or 0 if the call asked for no alignment.
    fn alloc(
        &mut self,
        thread: u32,
        size: u32,
        align: u32,
        is_zeroed: bool,
    ) -> Result<Self::Block, String>;

    fn realloc(
        &mut self,
        thread: u32,
        block: Self::Block,
        size: u32,
    ) -> Result<Self::Block, String>;

    fn free(&mut self, thread: u32, block: Self::Block) -> Result<(), String>;

    fn end_thread(&mut self, thread: u32);

    /// The program's calls are over. The frees that follow are of the blocks that it left live.
    fn end_trace(&mut self) {}
}

/// The sink for when only the summary is wanted.
pub(super) struct IgnoreCalls;

impl CallSink for IgnoreCalls {
    type Block = ();

    fn alloc(&mut self, _: u32, _: u32, _: u32, _: bool) -> Result<(), String> {
        Ok(())
    }

    fn realloc(&mut self, _: u32, (): (), _: u32) -> Result<(), String> {
        Ok(())
    }

    fn free(&mut self, _: u32, (): ()) -> Result<(), String> {
        Ok(())
    }

    fn end_thread(&mut self, _: u32) {}
}

/// Reads a whole trace, and passes its calls to `sink`. The first thread then frees the blocks that
/// are still live, which the summary does not count.
pub(crate) fn track(reader: TraceReader, sink: &mut impl CallSink) -> Result<Summary, Error> {
    let TraceReader { path, format, mut events } = reader;
    let mut tracker = Tracker {
        sink,
        summary: Summary {
            format: format.name,
            has_events: true,
            has_threads: format.has_threads,
            min_size: u64::MAX,
            ..Summary::default()
        },
        live_blocks: FxHashMap::default(),
        oversized_blocks: FxHashSet::default(),
        oversized_allocations: 0,
        thread_numbers: FxHashMap::default(),
        last_thread: None,
        last_freed_serial: 0,
    };
    while let Some(event) = events.next_event()? {
        tracker.on_event(event).map_err(|problem| events.error(problem))?;
    }

    let left_out = tracker.oversized_allocations;
    let mut summary = tracker.finish().map_err(|problem| Error::file(&path, problem))?;
    if left_out > 0 {
        summary.warnings.push(format!(
            "{}: blocks above 2 GiB are left out, which are {left_out} of its {} allocations",
            path.display(),
            summary.allocations + left_out
        ));
    }
    if events.is_cut_off() {
        summary.warnings.push(format!(
            "{} is cut off; the {} events before the cut are used",
            path.display(),
            summary.events
        ));
    }
    Ok(summary)
}

struct LiveBlock<B> {
    /// What the sink returned for it.
    sink_block: B,
    size: u32,
    /// The thread that allocated it.
    thread: u32,
    /// How many allocations came before it.
    serial: u64,
}

/// A thread's name in the trace, and the number that it was given.
#[derive(Clone, Copy)]
struct KnownThread {
    name: u64,
    number: u32,
}

struct Tracker<'a, S: CallSink> {
    sink: &'a mut S,
    /// The figures so far. Its `end_live_*` fields are what is live at present.
    summary: Summary,
    /// By their names in the trace.
    live_blocks: FxHashMap<u64, LiveBlock<S::Block>>,
    /// The names of the live blocks that were left out, so that their frees are left out too.
    oversized_blocks: FxHashSet<u64>,
    oversized_allocations: u64,
    /// The numbers of the threads that have not ended, by their names in the trace.
    thread_numbers: FxHashMap<u64, u32>,
    /// Saves a look-up, since most events are from the same thread as the one before.
    last_thread: Option<KnownThread>,
    /// The `serial` of the block that was freed last, to notice when blocks that were allocated one
    /// after the other are also freed one after the other.
    last_freed_serial: u64,
}

impl<S: CallSink> Tracker<'_, S> {
    #[inline]
    fn on_event(&mut self, event: Event) -> Result<(), String> {
        // A rename is no call of the program's. It only gives a live block another name.
        if !matches!(event, Event::Rename { .. }) {
            self.summary.events += 1;
        }
        match event {
            Event::Alloc { thread, block, size, align, is_zeroed } => {
                let thread = self.thread_number(thread);
                self.on_alloc(thread, block, size, align, is_zeroed)
            }
            Event::Realloc { thread, old, new, size } => {
                let thread = self.thread_number(thread);
                self.on_realloc(thread, old, new, size)
            }
            Event::Free { thread, block } => {
                let thread = self.thread_number(thread);
                self.on_free(thread, block)
            }
            Event::ThreadEnd(name) => {
                self.on_thread_end(name);
                Ok(())
            }
            Event::Rename { old, new } => match self.live_blocks.remove(&old) {
                Some(block) => self.insert_block(new, block),
                None => Ok(()),
            },
        }
    }

    #[inline]
    fn on_alloc(
        &mut self,
        thread: u32,
        name: u64,
        size: u64,
        align: u64,
        is_zeroed: bool,
    ) -> Result<(), String> {
        let has_failed = name == 0;
        if has_failed {
            return Ok(());
        }
        let align = checked_align(align)?;
        if size > MAX_BLOCK_SIZE {
            return self.leave_out(name, size);
        }
        let size = size as u32;
        self.summary.max_align = self.summary.max_align.max(align.into());
        let sink_block = self.sink.alloc(thread, size, align, is_zeroed)?;
        self.record_allocation(thread, name, size, sink_block)
    }

    #[inline]
    fn on_realloc(&mut self, thread: u32, old: u64, new: u64, size: u64) -> Result<(), String> {
        if new == 0 {
            // `realloc(old, 0)` frees the block. With any other size it has failed, and has left
            // the block as it was.
            return if size == 0 { self.on_free(thread, old) } else { Ok(()) };
        }
        if size > MAX_BLOCK_SIZE {
            self.on_free(thread, old)?;
            return self.leave_out(new, size);
        }
        let size = size as u32;
        let sink_block = match self.record_free(thread, old) {
            Some(old_block) => {
                self.summary.reallocations += 1;
                self.sink.realloc(thread, old_block, size)?
            }
            // The old block is null, left out, or from before the recording.
            None => self.sink.alloc(thread, size, 0, false)?,
        };
        self.record_allocation(thread, new, size, sink_block)
    }

    #[inline]
    fn on_free(&mut self, thread: u32, name: u64) -> Result<(), String> {
        match self.record_free(thread, name) {
            Some(sink_block) => self.sink.free(thread, sink_block),
            None => Ok(()),
        }
    }

    /// Counts a block that is too large to replay, and keeps it from the sink and the summary.
    #[cold]
    fn leave_out(&mut self, name: u64, size: u64) -> Result<(), String> {
        if size > MAX_PLAUSIBLE_SIZE {
            return Err(format!("a block of {size} bytes is above the limit of 1 TiB"));
        }
        self.oversized_allocations += 1;
        self.oversized_blocks.insert(name);
        Ok(())
    }

    /// Forgets the thread's name, which the system may give to a later thread.
    fn on_thread_end(&mut self, name: u64) {
        let thread = self.thread_number(name);
        self.sink.end_thread(thread);
        self.thread_numbers.remove(&name);
        self.last_thread = None;
        self.summary.thread_exits += 1;
    }

    /// The number of the thread with this name. A new thread gets the next number.
    #[inline]
    fn thread_number(&mut self, name: u64) -> u32 {
        if let Some(last) = self.last_thread
            && last.name == name
        {
            return last.number;
        }
        let next_number = self.summary.by_thread.len() as u32;
        let number = *self.thread_numbers.entry(name).or_insert(next_number);
        if number == next_number {
            self.summary.by_thread.push(0);
        }
        self.last_thread = Some(KnownThread { name, number });
        number
    }

    /// Makes `block` the live block of this name. If there was one already, the trace has lost its
    /// free, and it is freed here.
    #[inline]
    fn insert_block(&mut self, name: u64, block: LiveBlock<S::Block>) -> Result<(), String> {
        let thread = block.thread;
        let Some(lost) = self.live_blocks.insert(name, block) else { return Ok(()) };
        self.summary.lost_frees += 1;
        self.summary.end_live_bytes -= u64::from(lost.size);
        self.summary.end_live_blocks -= 1;
        self.sink.free(thread, lost.sink_block)
    }

    /// Makes a new block live, and counts it.
    #[inline]
    fn record_allocation(
        &mut self,
        thread: u32,
        name: u64,
        size: u32,
        sink_block: S::Block,
    ) -> Result<(), String> {
        let serial = self.summary.allocations;
        self.insert_block(name, LiveBlock { sink_block, size, thread, serial })?;

        let size = u64::from(size);
        let summary = &mut self.summary;
        summary.allocations += 1;
        summary.by_thread[thread as usize] += 1;
        summary.sizes.add(size, 1.0);
        summary.min_size = summary.min_size.min(size);
        summary.max_size = summary.max_size.max(size);
        summary.end_live_bytes += size;
        summary.end_live_blocks += 1;
        summary.peak_live_bytes = summary.peak_live_bytes.max(summary.end_live_bytes);
        summary.peak_live_blocks = summary.peak_live_blocks.max(summary.end_live_blocks);
        Ok(())
    }

    /// Ends a block's life, and counts it. `None` if no live block has this name.
    #[inline]
    fn record_free(&mut self, thread: u32, name: u64) -> Option<S::Block> {
        let summary = &mut self.summary;
        let Some(block) = self.live_blocks.remove(&name) else {
            let was_left_out = self.oversized_blocks.remove(&name);
            if name != 0 && !was_left_out {
                summary.unknown_frees += 1;
            }
            return None;
        };
        let is_cross_thread = block.thread != thread;
        let is_neighbour = block.serial.abs_diff(self.last_freed_serial) == 1;
        summary.frees += 1;
        summary.cross_thread_frees += u64::from(is_cross_thread);
        summary.neighbour_frees += u64::from(is_neighbour);
        summary.lifetimes.add(summary.allocations - block.serial, 1.0);
        summary.end_live_bytes -= u64::from(block.size);
        summary.end_live_blocks -= 1;
        self.last_freed_serial = block.serial;
        Some(block.sink_block)
    }

    /// Frees the blocks that are still live, oldest first, and completes the summary.
    fn finish(mut self) -> Result<Summary, String> {
        self.sink.end_trace();
        let mut remaining: Vec<_> = self.live_blocks.into_values().collect();
        remaining.sort_unstable_by_key(|block| block.serial);
        for block in remaining {
            self.sink.free(FIRST_THREAD, block.sink_block)?;
        }
        self.summary.threads = self.summary.by_thread.len() as u64;
        Ok(self.summary)
    }
}

/// Rounds an alignment up to a power of two, as glibc's `memalign` does. 0, for none, stays 0.
fn checked_align(align: u64) -> Result<u32, String> {
    match align {
        0 => Ok(0),
        1..=MAX_ALIGN => Ok(align.next_power_of_two() as u32),
        _ => Err(format!("the alignment {align} is above the limit of 1 GiB")),
    }
}
