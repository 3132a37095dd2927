//! Follows a trace's blocks and threads, and passes on only calls that make sense.

use rustc_hash::FxHashMap;

use super::{Event, Reader, Summary};
use crate::{Error, MAX_BLOCK_SIZE};

const MAX_ALIGN: u64 = 1 << 30;

/// Takes a trace's calls. Threads are numbered from 0, and no number comes again after its end.
pub(crate) trait Sink {
    /// What it keeps with each live block.
    type Handle;

    fn alloc(
        &mut self,
        thread: u32,
        size: u32,
        align: u32,
        is_zeroed: bool,
    ) -> Result<Self::Handle, String>;
    fn realloc(
        &mut self,
        thread: u32,
        block: Self::Handle,
        size: u32,
    ) -> Result<Self::Handle, String>;
    fn free(&mut self, thread: u32, block: Self::Handle) -> Result<(), String>;
    fn end_thread(&mut self, thread: u32);
}

impl Sink for () {
    type Handle = ();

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

struct Live<H> {
    handle: H,
    size: u32,
    thread: u32,
    born: u64,
}

pub(crate) struct Tracker<'a, S: Sink> {
    sink: &'a mut S,
    summary: Summary,
    live: FxHashMap<u64, Live<S::Handle>>,
    threads: FxHashMap<u64, u32>,
    last_thread: Option<(u64, u32)>,
    last_freed: u64,
}

impl<'a, S: Sink> Tracker<'a, S> {
    /// Passes every call to `sink`, and then frees what is left on the first thread.
    pub fn follow(
        Reader { path, format, mut source }: Reader,
        sink: &'a mut S,
    ) -> Result<Summary, Error> {
        let summary = Summary {
            format: format.name,
            has_events: true,
            has_threads: format.has_threads,
            min_size: u64::MAX,
            ..Summary::default()
        };
        let (live, threads) = Default::default();
        let mut tracker = Self { sink, summary, live, threads, last_thread: None, last_freed: 0 };
        while let Some(event) = source.next()? {
            tracker.take(event).map_err(|problem| source.error(problem))?;
        }
        let Self { sink, mut summary, live, .. } = tracker;
        let mut left: Vec<_> = live.into_values().collect();
        left.sort_unstable_by_key(|block| block.born);
        left.into_iter()
            .try_for_each(|block| sink.free(0, block.handle))
            .map_err(|problem| Error::file(&path, problem))?;
        summary.threads = summary.by_thread.len() as u64;
        if source.is_cut_off() {
            summary.warnings.push(format!(
                "{} is cut off; the {} events before the cut are used",
                path.display(),
                summary.events
            ));
        }
        Ok(summary)
    }

    #[inline]
    fn number(&mut self, id: u64) -> u32 {
        match self.last_thread {
            Some((last, number)) if last == id => number,
            _ => {
                let counts = &mut self.summary.by_thread;
                let number = *self.threads.entry(id).or_insert_with(|| {
                    counts.push(0);
                    counts.len() as u32 - 1
                });
                self.last_thread.insert((id, number)).1
            }
        }
    }

    #[inline]
    fn take(&mut self, event: Event) -> Result<(), String> {
        self.summary.events += u64::from(!matches!(event, Event::Rename(..)));
        match event {
            Event::Alloc { thread, block, size, align, is_zeroed } => {
                let thread = self.number(thread);
                if block != 0 {
                    if align > MAX_ALIGN {
                        return Err(format!("the alignment {align} is above the limit of 1 GiB"));
                    }
                    let align = if align == 0 { 0 } else { align.next_power_of_two() };
                    self.summary.max_align = self.summary.max_align.max(align);
                    let handle =
                        self.sink.alloc(thread, checked(size)?, align as u32, is_zeroed)?;
                    self.born(thread, block, size as u32, handle)?;
                }
            }
            // A failure leaves the old block as it was.
            Event::Realloc { thread, new: 0, size: 1.., .. } => _ = self.number(thread),
            Event::Free { thread, block } | Event::Realloc { thread, old: block, new: 0, .. } => {
                let thread = self.number(thread);
                self.died(thread, block).map_or(Ok(()), |handle| self.sink.free(thread, handle))?;
            }
            Event::Realloc { thread, old, new, size } => {
                let (thread, size) = (self.number(thread), checked(size)?);
                let handle = match self.died(thread, old) {
                    Some(handle) => {
                        self.summary.reallocations += 1;
                        self.sink.realloc(thread, handle, size)?
                    }
                    None => self.sink.alloc(thread, size, 0, false)?,
                };
                self.born(thread, new, size, handle)?;
            }
            Event::ThreadEnd(id) => {
                let thread = self.number(id);
                self.sink.end_thread(thread);
                self.threads.remove(&id);
                self.last_thread = None;
                self.summary.thread_exits += 1;
            }
            Event::Rename(old, new) => {
                self.live.remove(&old).map_or(Ok(()), |block| self.name(new, block))?
            }
        }
        Ok(())
    }

    #[inline]
    fn name(&mut self, name: u64, block: Live<S::Handle>) -> Result<(), String> {
        let thread = block.thread;
        let Some(lost) = self.live.insert(name, block) else { return Ok(()) };
        self.summary.lost_frees += 1;
        self.summary.end_live_bytes -= u64::from(lost.size);
        self.summary.end_live_blocks -= 1;
        self.sink.free(thread, lost.handle)
    }

    #[inline]
    fn born(&mut self, thread: u32, name: u64, size: u32, handle: S::Handle) -> Result<(), String> {
        self.name(name, Live { handle, size, thread, born: self.summary.allocations })?;
        let (summary, size) = (&mut self.summary, u64::from(size));
        summary.allocations += 1;
        summary.by_thread[thread as usize] += 1;
        summary.sizes.add(size, 1.0);
        (summary.min_size, summary.max_size) =
            (summary.min_size.min(size), summary.max_size.max(size));
        summary.end_live_bytes += size;
        summary.end_live_blocks += 1;
        summary.peak_live_bytes = summary.peak_live_bytes.max(summary.end_live_bytes);
        summary.peak_live_blocks = summary.peak_live_blocks.max(summary.end_live_blocks);
        Ok(())
    }

    #[inline]
    fn died(&mut self, thread: u32, name: u64) -> Option<S::Handle> {
        let summary = &mut self.summary;
        let Some(block) = self.live.remove(&name) else {
            summary.unknown_frees += u64::from(name != 0);
            return None;
        };
        summary.frees += 1;
        summary.cross_thread_frees += u64::from(block.thread != thread);
        summary.neighbour_frees += u64::from(block.born.abs_diff(self.last_freed) == 1);
        summary.lifetimes.add(summary.allocations - block.born, 1.0);
        summary.end_live_bytes -= u64::from(block.size);
        summary.end_live_blocks -= 1;
        self.last_freed = block.born;
        Some(block.handle)
    }
}

fn checked(size: u64) -> Result<u32, String> {
    if size <= MAX_BLOCK_SIZE {
        Ok(size as u32)
    } else {
        Err(format!("a block of {size} bytes is above the limit of 2 GiB"))
    }
}
