//! Replays a trace on real threads.
//!
//! A trace is translated once into a [`Script`]: a file of segments, each with some thousands of
//! operations sorted by thread. A run reads one segment at a time, outside the timing, so the trace
//! need not fit in memory. Within a segment a thread waits only for a block that it is about to
//! free. That block was allocated earlier in the trace, so no wait can close a circle.

mod lane;
mod script;
mod translate;

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crate::engine::{Engine, Slice, Stage, Tally, lock, thread_builder};
use crate::{Failure, Heap, Outcome};
use lane::{Board, Player};
pub(crate) use script::Script;
use script::{Part, Segments};

/// A replay that has not yet seen a heap.
pub(crate) struct Replay {
    segments: Segments,
    board: Arc<Board>,
    total: u64,
}

impl Replay {
    pub fn prepare(script: Script, repeat: u64) -> Result<Self, Failure> {
        let total = script.segments * repeat;
        Ok(Self { board: Arc::new(Board::new(&script)?), segments: Segments::open(script)?, total })
    }

    pub fn start<H: Heap>(self, stage: Stage<H>) -> Result<Box<dyn Engine>, Failure> {
        *lock(&self.board.lanes[0].thread) = Some(std::thread::current());
        let threads = self.board.lanes.iter().map(|_| None).collect();
        let first = Player::new(&stage, self.board.clone(), 0);
        Ok(Box::new(Conductor {
            replay: self,
            first,
            threads,
            parts: Vec::new(),
            tally: Tally::default(),
            stage,
        }))
    }
}

/// The caller's thread plays the trace's first, so a trace of one thread is a process of one.
struct Conductor<H: Heap> {
    replay: Replay,
    first: Player<H>,
    threads: Vec<Option<JoinHandle<Tally>>>,
    parts: Vec<Part>,
    tally: Tally,
    stage: Stage<H>,
}

impl<H: Heap> Conductor<H> {
    /// Reads the next segment, and starts the threads that are born in it.
    fn load(&mut self) -> Result<(), Failure> {
        let board = &self.replay.board;
        self.replay.segments.read_next(&mut self.parts, &mut board.ops_mut())?;
        for lane in self.parts.iter().map(|part| part.lane).filter(|&lane| lane != 0) {
            if self.threads[lane].is_none() {
                let (stage, own) = (self.stage.clone(), board.clone());
                let thread = thread_builder().spawn(move || Player::new(&stage, own, lane).serve());
                let thread = thread.map_err(|cause| Failure::system("start a thread", cause))?;
                *lock(&board.lanes[lane].thread) = Some(thread.thread().clone());
                self.threads[lane] = Some(thread);
            }
        }
        Ok(())
    }

    /// A thread's exit is timed, since the allocator has work to do in it.
    fn play(&mut self) {
        let board = self.replay.board.clone();
        let (own, others) =
            self.parts.split_at(usize::from(self.parts.first().is_some_and(|it| it.lane == 0)));
        board.busy.store(others.len(), Release);
        others.iter().for_each(|part| board.order(part.clone()));
        own.iter().for_each(|part| self.first.play(part));
        while board.busy.load(Acquire) != 0 {
            std::thread::park();
        }
        for part in others.iter().filter(|part| part.is_last) {
            let ended = self.threads[part.lane].take().and_then(|thread| thread.join().ok());
            self.tally = self.tally.plus(ended.unwrap_or_default());
        }
    }

    fn dismiss(&mut self) {
        self.replay.board.is_over.store(true, Relaxed);
        for thread in self.threads.iter_mut().filter_map(Option::take) {
            thread.thread().unpark();
            self.tally = self.tally.plus(thread.join().unwrap_or_default());
        }
    }
}

impl<H: Heap> Engine for Conductor<H> {
    fn slice(&mut self, slice: Slice) -> Result<Duration, Failure> {
        let mut time = Duration::ZERO;
        for _ in slice.of(self.replay.total) {
            self.load()?;
            self.stage.hooks.timing_starts();
            let start = Instant::now();
            self.play();
            time += start.elapsed();
            self.stage.hooks.timing_ended();
            lock(&self.replay.board.failure).clone().map_or(Ok(()), Err)?;
        }
        Ok(time)
    }

    fn finish(mut self: Box<Self>) -> Result<Outcome, Failure> {
        self.dismiss();
        Ok(self.tally.plus(self.first.tally).into())
    }
}

impl<H: Heap> Drop for Conductor<H> {
    fn drop(&mut self) {
        self.dismiss();
    }
}
