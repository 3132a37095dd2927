//! A fixed set of threads that run a slice together and sleep between slices.
//!
//! The caller's thread is the first of them, so that a workload of one thread is a
//! single-threaded process: glibc, for one, takes no locks in such a process.

use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::{Berth, Engine, Hand, Slice, Stage, Tally, catching, lock, thread_builder};
use crate::{Failure, Heap, Outcome};

/// One thread's part in a pattern.
pub(crate) trait Member: Send + 'static {
    /// Does this thread's work for the slice. By the end of the last, it holds no block.
    fn slice<H: Heap>(
        &mut self,
        stage: &Stage<H>,
        hand: &mut Hand<H::Thread>,
        slice: Slice,
    ) -> Result<(), Failure>;

    /// Called after a failure, to release any thread that waits for this one.
    fn abandon(&mut self) {}
}

#[derive(Default)]
struct State {
    /// The slice that is being run, or was run last.
    slice: Option<Slice>,
    dismissed: bool,
    /// Threads that have yet to report.
    busy: usize,
    span: Option<(Instant, Instant)>,
    tally: Tally,
    failure: Option<Failure>,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    ordered: Condvar,
    reported: Condvar,
}

impl Shared {
    /// Sleeps until slice `index` is ordered, or the crew is dismissed.
    fn await_order(&self, index: u32) -> Option<Slice> {
        let idle = |s: &mut State| !s.dismissed && s.slice.is_none_or(|slice| slice.index != index);
        let state = self.ordered.wait_while(lock(&self.state), idle);
        let state = state.unwrap_or_else(PoisonError::into_inner);
        state.slice.filter(|_| !state.dismissed)
    }

    fn report(&self, note: impl FnOnce(&mut State), result: Result<(), Failure>) {
        let mut state = lock(&self.state);
        note(&mut state);
        state.failure = state.failure.take().or(result.err());
        state.busy -= 1;
        if state.busy == 0 {
            self.reported.notify_one();
        }
    }

    fn await_reports(&self) -> Result<Duration, Failure> {
        let state = self.reported.wait_while(lock(&self.state), |state| state.busy > 0);
        let mut state = state.unwrap_or_else(PoisonError::into_inner);
        let time = state.span.take().map_or(Duration::ZERO, |(start, end)| end - start);
        state.failure.clone().map_or(Ok(time), Err)
    }
}

/// A member on its thread.
struct Seat<H: Heap, M> {
    member: M,
    hand: Hand<H::Thread>,
    stage: Stage<H>,
    berth: Berth,
}

impl<H: Heap, M: Member> Seat<H, M> {
    fn new(member: M, stage: Stage<H>, index: usize, berth: Berth) -> Result<Self, Failure> {
        catching(|| {
            Ok(Self {
                member,
                hand: Hand::new(stage.heap.thread(), stage.seed, index as u64),
                stage,
                berth,
            })
        })
    }

    fn work(&mut self, shared: &Shared, slice: Slice) {
        self.berth.cast_off();
        let start = Instant::now();
        let result = catching(|| self.member.slice(&self.stage, &mut self.hand, slice));
        let end = Instant::now();
        if result.is_err() {
            self.member.abandon();
        }
        if !slice.is_last() {
            self.berth.moor();
        }
        let note = |state: &mut State| {
            let (first, last) = state.span.unwrap_or((start, end));
            state.span = Some((first.min(start), last.max(end)));
            if slice.is_last() {
                state.tally = state.tally.plus(self.hand.tally());
            }
        };
        shared.report(note, result);
    }

    fn serve(member: M, stage: Stage<H>, index: usize, berth: Berth, shared: &Shared) {
        let mut seat = match Self::new(member, stage, index, berth) {
            Ok(seat) => seat,
            Err(failure) => return shared.report(|_| (), Err(failure)),
        };
        berth.moor();
        shared.report(|_| (), Ok(()));
        let mut next = 0;
        while let Some(slice) = shared.await_order(next) {
            seat.work(shared, slice);
            next += 1;
        }
    }
}

/// The threads of a pattern.
pub(crate) struct Crew<H: Heap, M> {
    first: Seat<H, M>,
    others: Vec<JoinHandle<()>>,
    shared: Arc<Shared>,
    conclude: Box<dyn Fn(&mut Outcome)>,
}

impl<H: Heap, M: Member> Crew<H, M> {
    pub fn start(members: Vec<M>, stage: Stage<H>) -> Result<Box<dyn Engine>, Failure> {
        Self::start_with(members, stage, |_| ())
    }

    /// `conclude` has the last word on the outcome.
    pub fn start_with(
        members: Vec<M>,
        stage: Stage<H>,
        conclude: impl Fn(&mut Outcome) + 'static,
    ) -> Result<Box<dyn Engine>, Failure> {
        let berths = Berth::assign(members.len());
        let mut members = members.into_iter();
        let first = members.next().ok_or_else(|| Failure::Other("no threads".into()))?;
        let first = Seat::new(first, stage.clone(), 0, berths[0])?;
        let mut crew = Self {
            first,
            others: Vec::new(),
            shared: Arc::default(),
            conclude: Box::new(conclude),
        };
        lock(&crew.shared.state).busy = members.len();
        for (member, index) in members.zip(1..) {
            let (stage, berth, shared) = (stage.clone(), berths[index], crew.shared.clone());
            let thread = thread_builder()
                .spawn(move || Seat::serve(member, stage, index, berth, &shared))
                .map_err(|cause| Failure::system("start a thread", cause))?;
            crew.others.push(thread);
        }
        crew.shared.await_reports()?;
        crew.first.berth.moor();
        Ok(Box::new(crew))
    }
}

impl<H: Heap, M: Member> Engine for Crew<H, M> {
    fn slice(&mut self, slice: Slice) -> Result<Duration, Failure> {
        self.first.stage.hooks.timing_starts();
        let mut state = lock(&self.shared.state);
        (state.slice, state.busy) = (Some(slice), self.others.len() + 1);
        drop(state);
        self.shared.ordered.notify_all();
        self.first.work(&self.shared, slice);
        let time = self.shared.await_reports();
        self.first.stage.hooks.timing_ended();
        time
    }

    fn finish(self: Box<Self>) -> Result<Outcome, Failure> {
        let tally = lock(&self.shared.state).tally;
        let mut outcome = tally.into();
        (self.conclude)(&mut outcome);
        Ok(outcome)
    }
}

impl<H: Heap, M> Drop for Crew<H, M> {
    fn drop(&mut self) {
        self.first.berth.cast_off();
        lock(&self.shared.state).dismissed = true;
        self.shared.ordered.notify_all();
        for thread in self.others.drain(..) {
            // A panic in a slice has been reported already, and a later one changes no figure.
            let _ = thread.join();
        }
    }
}
