//! Turns a trace's calls into a script.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rustc_hash::FxHashMap;

use super::script::{ALLOC, ALLOC_ZEROED, FREE, Op, REALLOC, SEGMENT, Script, write_segment};
use crate::trace::tracker::{Sink, Tracker};
use crate::trace::{Reader, Summary};
use crate::{Error, MAX_THREADS};

/// What `malloc` promises: 16, or less for a block too small to hold anything that needs it.
pub(super) fn malloc_align_bits(size: u32) -> u8 {
    size.clamp(1, 16).ilog2() as u8
}

#[derive(Default)]
struct Lane {
    ops: Vec<Op>,
    /// Slots that this lane has freed in this segment. Another could get to them too early.
    freed: Vec<u32>,
    has_thread: bool,
    is_ending: bool,
}

/// A live block, and the operation that made it.
pub(super) struct Handle {
    slot: u32,
    align_bits: u8,
    lane: u16,
    index: u32,
    segment: u32,
}

struct Translator {
    file: BufWriter<File>,
    packer: zstd::bulk::Compressor<'static>,
    lanes: Vec<Lane>,
    lane_of: FxHashMap<u32, usize>,
    generations: Vec<u32>,
    free_slots: Vec<u32>,
    pending: usize,
    segments: u32,
}

impl Script {
    /// Writes the script to a new file in the folder `scratch`.
    pub fn translate(reader: Reader, scratch: &Path) -> Result<(Self, Summary), Error> {
        static SCRIPTS: AtomicU64 = AtomicU64::new(0);
        let path = scratch.join(format!(
            "script-{}-{}",
            std::process::id(),
            SCRIPTS.fetch_add(1, Relaxed)
        ));
        let (trace, unwritable) = (reader.path.clone(), |cause| Error::file(&path, cause));
        let mut translator = Translator {
            file: BufWriter::new(File::create_new(&path).map_err(unwritable)?),
            packer: zstd::bulk::Compressor::new(1).map_err(unwritable)?,
            lanes: vec![Lane { has_thread: true, ..Lane::default() }],
            lane_of: FxHashMap::from_iter([(0, 0)]),
            generations: Vec::new(),
            free_slots: Vec::new(),
            pending: 0,
            segments: 0,
        };
        let summary = Tracker::follow(reader, &mut translator)?;
        if summary.allocations == 0 {
            return Err(Error::file(&trace, "it has no allocation to replay"));
        }
        translator.lanes[1..].iter_mut().for_each(|lane| lane.is_ending = lane.has_thread);
        translator.end_segment().and_then(|()| translator.file.flush()).map_err(unwritable)?;
        let Translator { segments, generations, lanes, .. } = translator;
        Ok((
            Self { path, segments: segments.into(), slots: generations.len(), lanes: lanes.len() },
            summary,
        ))
    }
}

impl Translator {
    fn end_segment(&mut self) -> io::Result<()> {
        let parts = self
            .lanes
            .iter()
            .enumerate()
            .filter(|(_, lane)| !lane.ops.is_empty() || lane.is_ending);
        write_segment(
            &mut self.file,
            &mut self.packer,
            parts.map(|(index, lane)| (index, &lane.ops[..], lane.is_ending)),
        )?;
        for lane in &mut self.lanes {
            lane.ops.clear();
            self.free_slots.append(&mut lane.freed);
            lane.has_thread &= !std::mem::take(&mut lane.is_ending);
        }
        (self.pending, self.segments) = (0, self.segments + 1);
        Ok(())
    }

    /// The thread's lane, in a segment that has room for one more operation.
    #[inline]
    fn lane(&mut self, thread: u32) -> Result<usize, String> {
        /// Threads that have ended still run until their segment does.
        const MAX_ENDING: usize = 64;
        let known = self.lane_of.get(&thread).copied();
        let ending = || self.lanes.iter().filter(|lane| lane.is_ending).count();
        if self.pending == SEGMENT
            || known.is_none() && (ending() >= MAX_ENDING || self.lanes.len() == MAX_THREADS)
        {
            self.end_segment()
                .map_err(|cause| format!("its translation cannot be written: {cause}"))?;
        }
        self.pending += 1;
        if let Some(lane) = known {
            return Ok(lane);
        }
        let lane = self.lanes.iter().position(|lane| !lane.has_thread).unwrap_or(self.lanes.len());
        if lane == MAX_THREADS {
            return Err(format!("more than {MAX_THREADS} threads are alive at once"));
        }
        self.lanes.resize_with(self.lanes.len().max(lane + 1), Lane::default);
        self.lanes[lane].has_thread = true;
        self.lane_of.insert(thread, lane);
        Ok(lane)
    }

    #[inline]
    fn push(&mut self, lane: usize, kind: u8, slot: u32, size: u32, align_bits: u8) -> Handle {
        let (ops, generation) = (&mut self.lanes[lane].ops, &mut self.generations[slot as usize]);
        let before = *generation;
        if kind != FREE {
            *generation = super::lane::next_generation(before);
        }
        let generation = if kind < REALLOC { *generation } else { before };
        ops.push(Op { kind, align_bits, wakes: 0, slot, size: size.max(1), generation });
        Handle {
            slot,
            align_bits,
            lane: lane as u16,
            index: ops.len() as u32 - 1,
            segment: self.segments,
        }
    }

    /// The lane of a thread that needs this block, which the block's maker is told to wake.
    #[inline]
    fn lane_after(&mut self, thread: u32, block: &Handle) -> Result<usize, String> {
        let lane = self.lane(thread)?;
        if block.segment == self.segments && usize::from(block.lane) != lane {
            self.lanes[usize::from(block.lane)].ops[block.index as usize].wakes = lane as u16 + 1;
        }
        Ok(lane)
    }
}

impl Sink for Translator {
    type Handle = Handle;

    fn alloc(
        &mut self,
        thread: u32,
        size: u32,
        align: u32,
        is_zeroed: bool,
    ) -> Result<Handle, String> {
        let lane = self.lane(thread)?;
        let slot =
            self.lanes[lane].freed.pop().or_else(|| self.free_slots.pop()).unwrap_or_else(|| {
                self.generations.push(0);
                self.generations.len() as u32 - 1
            });
        let align_bits = align.checked_ilog2().map_or(malloc_align_bits(size), |bits| bits as u8);
        Ok(self.push(lane, if is_zeroed { ALLOC_ZEROED } else { ALLOC }, slot, size, align_bits))
    }

    fn realloc(&mut self, thread: u32, block: Handle, size: u32) -> Result<Handle, String> {
        let lane = self.lane_after(thread, &block)?;
        Ok(self.push(lane, REALLOC, block.slot, size, block.align_bits))
    }

    fn free(&mut self, thread: u32, block: Handle) -> Result<(), String> {
        let lane = self.lane_after(thread, &block)?;
        self.push(lane, FREE, block.slot, 0, block.align_bits);
        self.lanes[lane].freed.push(block.slot);
        Ok(())
    }

    /// The first thread stays, since it frees what is left at the end.
    fn end_thread(&mut self, thread: u32) {
        if thread != 0
            && let Some(lane) = self.lane_of.remove(&thread)
        {
            self.lanes[lane].is_ending = true;
        }
    }
}
