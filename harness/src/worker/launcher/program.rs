//! A program that a launcher has started, with all its descendants.

use std::collections::HashSet;
use std::io;
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, Signal, kill_process_group};

use super::SIGNAL_CHECK_PERIOD;
use super::output::{MESSAGE_BYTES, Output, SEARCHED_BYTES};
use super::reaper::{Reaped, Reaper};
use super::sampler::Sampler;
use super::spawn::{self, StartError};
use crate::base::interrupt;
use crate::model::launch::{Launch, Observation, RunReport, ServerState, WatchReport};
use crate::model::metric;
use crate::system::counters::{self, ChildMeter};
use crate::system::machine;
use crate::system::processes::{
    Accountant, Budget, Cgroup, Listener, Paused, Usage, descendants, kill_descendants, listener_on,
};

/// How long a server gets to tidy up when a run is cut short. PostgreSQL, for one, would leave
/// shared memory behind if it were killed at once.
const HASTY_STOP: Duration = Duration::from_millis(500);
/// How often a server that is stopping is searched for processes that have not had the signal.
const STOP_CHECK_PERIOD: Duration = Duration::from_millis(20);
/// How long the reaper (the thread that waits for children) gets to collect processes that have
/// been killed.
const REAPING_PATIENCE: Duration = Duration::from_secs(2);

/// Dropping it ends all its processes.
pub(super) struct RunningProgram<'a> {
    launch: &'a Launch,
    root: i32,
    /// Tells why the first process, `root`, could not execute the program, if it could not.
    start_error: StartError,
    stdout: Output,
    stderr: Output,
    reaper: Arc<Reaper>,
    /// `None` for a helper: a hook or a load, whose processes are not accounted for.
    sampler: Option<Arc<Sampler>>,
    meter: Option<ChildMeter>,
    /// The processes that are stopped, while it is another allocator's turn.
    paused: Option<Paused>,
    /// The time of its finished turns.
    earlier_turns: Duration,
    /// When its current turn began. `None` between turns.
    turn_start: Option<Instant>,
}

impl<'a> RunningProgram<'a> {
    pub fn start(launch: &'a Launch, counters: &counters::Setup) -> io::Result<Self> {
        let is_measured = launch.observation != Observation::Helper;
        let meter = ChildMeter::open(counters);
        let forked = spawn::fork(launch)?;
        let root = forked.pid;
        // The accountant, which samples memory and processor time, may do so more often on a core
        // that would be idle. `own_cores` is how many cores the program has to itself. For a server
        // that is 0, since a core that it leaves idle may be running its load.
        let own_cores = if launch.server.is_some() { 0 } else { machine::cores() };
        let accountant = is_measured.then(|| Accountant::new(Cgroup::holding(root), own_cores));

        let awaits_output = launch.server.as_ref().is_some_and(|it| it.ready_output.is_some());
        let is_searched = awaits_output || !launch.metrics.is_empty();
        let kept_bytes = if is_searched { SEARCHED_BYTES } else { MESSAGE_BYTES };
        let stdout = Output::capture(forked.stdout, kept_bytes)?;
        let stderr = Output::capture(forked.stderr, kept_bytes)?;

        let reaper = Reaper::start(root, forked.release, launch.observation)?;
        let turn_start = reaper.reaped().started;
        let mut program = Self {
            launch,
            root,
            start_error: forked.start_error,
            stdout,
            stderr,
            reaper,
            sampler: None,
            meter: Some(meter),
            paused: None,
            earlier_turns: Duration::ZERO,
            turn_start,
        };
        if let Some(mut accountant) = accountant {
            accountant.resume();
            let reaper = Arc::clone(&program.reaper);
            program.sampler = Some(Sampler::start(accountant, reaper, root, launch.observation)?);
        }
        Ok(program)
    }

    /// Waits until `is_done`, and says whether that came within `limit`.
    ///
    /// It fails if the `harness` hangs up or a signal comes, since the run is then over.
    fn wait_until(
        &self,
        is_done: impl Fn(&Reaped) -> bool,
        limit: Duration,
        harness: Option<&UnixStream>,
    ) -> io::Result<bool> {
        let start = Instant::now();
        loop {
            // This resets the eventfd, so that the `poll` below waits for a new change.
            let _ = rustix::io::read(&self.reaper.changed, &mut [0; size_of::<u64>()]);
            if is_done(&self.reaper.reaped()) {
                return Ok(true);
            }
            let left = limit.saturating_sub(start.elapsed());
            if left.is_zero() {
                return Ok(false);
            }
            let mut watched = vec![PollFd::new(&self.reaper.changed, PollFlags::IN)];
            watched.extend(harness.map(|socket| PollFd::new(socket, PollFlags::IN)));
            let timeout = Timespec::try_from(left.min(SIGNAL_CHECK_PERIOD)).ok();
            let _ = poll(&mut watched, timeout.as_ref());
            if let [_, socket] = &watched[..]
                && (!socket.revents().is_empty() || interrupt::status().is_some())
            {
                return Err(io::ErrorKind::ConnectionAborted.into());
            }
        }
    }

    fn sample_in_background(&self) {
        if let Some(sampler) = &self.sampler {
            sampler.switch_on();
        }
    }

    fn sample_now(&self, budget: Budget) -> Option<Usage> {
        self.sampler.as_ref().map(|sampler| sampler.sample_now(budget))
    }

    /// Waits for the first process to end, and says whether it did within `limit`.
    pub fn run(&mut self, limit: Duration, harness: &UnixStream) -> io::Result<bool> {
        self.sample_in_background();
        self.wait_until(|reaped| reaped.root_end.is_some(), limit, Some(harness))
    }

    /// Lets a command run for one turn, and says whether it has ended. It is sampled in between.
    pub fn take_turn(&mut self, length: Duration, harness: &UnixStream) -> io::Result<bool> {
        // One signal reaches all of its process group at the instant that is timed. Any processes
        // that have left the group are stopped just after that, and continued just before.
        let root = self.root;
        let signal_group = |signal| {
            if let Some(group) = Pid::from_raw(root) {
                let _ = kill_process_group(group, signal);
            }
        };
        if self.turn_start.is_none() {
            self.continue_paused();
            signal_group(Signal::CONT);
        }
        let has_ended =
            self.wait_until(|reaped| reaped.root_end.is_some(), length, Some(harness))?;
        if !has_ended {
            signal_group(Signal::STOP);
            self.end_turn();
            self.paused = Some(Paused::stop_descendants(|process| process.group != root));
            self.sample_now(Budget::Limited);
        }
        Ok(has_ended)
    }

    fn end_turn(&mut self) {
        let root_end = self.reaper.reaped().root_end;
        let end = root_end.map_or_else(Instant::now, |(time, _)| time);
        if let Some(start) = self.turn_start.take() {
            self.earlier_turns += end.saturating_duration_since(start);
        }
    }

    fn continue_paused(&mut self) {
        let Some(paused) = self.paused.take() else { return };
        paused.resume();
        if let Some(sampler) = &self.sampler {
            sampler.note_resumed();
        }
        self.turn_start = Some(Instant::now());
    }

    /// Stops all of a server's processes, and measures them as exactly as can be.
    pub fn pause(&mut self) -> Option<Usage> {
        if self.paused.is_none() {
            self.paused = Some(Paused::stop_descendants(|_| true));
            self.end_turn();
        }
        self.sample_now(Budget::Unlimited)
    }

    pub fn resume(&mut self) {
        self.continue_paused();
        self.sample_in_background();
    }

    /// Whether a server is gone. One that makes itself a daemon exits with success, and lives on.
    pub fn has_server_ended(&self) -> bool {
        let reaped = self.reaper.reaped();
        reaped.is_empty || reaped.root_end.is_some_and(|(_, status)| !status.success())
    }

    pub fn poll_server(&self) -> ServerState {
        self.sample_in_background();
        let server = self.launch.server.as_ref();
        let pattern = server.and_then(|it| metric::compile(it.ready_output.as_ref()?).ok());
        ServerState {
            has_ended: self.has_server_ended(),
            listener: server.map_or(Listener::Nobody, |it| listener_on(it.port)),
            has_said_ready: pattern.is_some_and(|pattern| {
                pattern.is_match(&self.stdout.end()) || pattern.is_match(&self.stderr.end())
            }),
        }
    }

    /// Sends a server its stop signal, and says whether all its processes ended within `limit`.
    ///
    /// The signal goes to the launcher's own children, so that a server can stop its workers in its
    /// own way. Those are the first process, and any that a daemon or a dying wrapper leaves. After
    /// half of the time it goes to all the rest, in case a wrapper is waiting and passes none on.
    pub fn stop(&mut self, limit: Duration, harness: Option<&UnixStream>) -> io::Result<bool> {
        self.continue_paused();
        let number = self.launch.server.as_ref().map(|server| server.stop_signal);
        let signal = number.and_then(Signal::from_named_raw).unwrap_or(Signal::TERM);
        let start = Instant::now();
        let mut signalled = HashSet::new();
        while start.elapsed() < limit {
            let is_late = start.elapsed() > limit / 2;
            for process in descendants() {
                let is_due = is_late || process.parent as u32 == std::process::id();
                if is_due && signalled.insert(process.pid) {
                    process.signal(signal);
                }
            }
            if self.wait_until(|reaped| reaped.is_empty, STOP_CHECK_PERIOD, harness)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn kill_all(&self) {
        if !self.reaper.reaped().is_empty {
            kill_descendants();
            let _ = self.wait_until(|reaped| reaped.is_empty, REAPING_PATIENCE, None);
        }
    }

    /// Ends what is left of a measured program, and gives all that was seen of it. What a helper
    /// has left runs on, since the hook `prepare` may start something that the command needs.
    pub fn report(&mut self) -> io::Result<RunReport> {
        self.end_turn();
        let status = self.reaper.reaped().root_end.map(|(_, status)| status);
        if status.is_some()
            && let Some(error) = self.start_error.read()
        {
            return Err(error);
        }
        let samples = self.sampler.as_ref().map(|it| it.timeline()).unwrap_or_default();
        let mut usage = None;
        // One sample sees the memory of the processes that are left, and one their final times.
        if self.sampler.is_some() {
            self.sample_now(Budget::Unlimited);
            self.kill_all();
            usage = self.sample_now(Budget::Unlimited);
        }
        let reading = self.meter.take().map(ChildMeter::finish).unwrap_or_default();
        let stdout = self.stdout.end();
        let stderr = self.stderr.end();
        let metrics = self.launch.metrics.iter().map(|it| it.find(&[&stdout, &stderr])).collect();
        let message_part = |bytes: &[u8]| bytes[bytes.len().saturating_sub(MESSAGE_BYTES)..].into();

        let mut reaped = self.reaper.reaped();
        let census = std::mem::take(&mut reaped.census);
        let tracer = reaped.tracer.as_ref();
        let watch = (self.launch.observation == Observation::Watched).then(|| WatchReport {
            was_traced: tracer.is_some(),
            executions: census.executions,
            stops: tracer.map_or(0, |it| it.stops),
            saw_sent_fault: tracer.is_some_and(|it| it.saw_sent_fault()),
        });
        Ok(RunReport {
            status: status.map(ExitStatusExt::into_raw),
            wall: self.earlier_turns,
            checksum: self.stdout.digest().to_hex(),
            stdout_end: message_part(&stdout),
            stderr_end: message_part(&stderr),
            metrics,
            counters: reading.counts,
            multiplexed: reading.multiplexed,
            usage,
            samples: if self.launch.server.is_some() { samples } else { Vec::new() },
            crashes: census.crashes,
            watch,
        })
    }
}

impl Drop for RunningProgram<'_> {
    fn drop(&mut self) {
        if self.launch.server.is_some() {
            let _ = self.stop(HASTY_STOP, None);
        }
        self.kill_all();
        if let Some(sampler) = &self.sampler {
            sampler.close();
        }
    }
}
