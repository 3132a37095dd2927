//! Runs a job on a heap, and reports the measurements to the harness.
//!
//! A worker makes one [`Pass`] over its job. The timed pass is cut into slices, and waits for the
//! harness's order before each, so that the workers of a trial can take turns on the same cores.
//! The other passes observe every call to the heap. That slows them, so their times are not used.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use weir_workloads::{
    Cores, Failure, Heap, Hooks, Job, Latencies, Needs, NoHooks, PatternSet, Run, Watch, Watched,
};

use super::locks::{LockMeter, ReadLocks};
use super::memory::{DataLimit, MemoryBaseline};
use crate::model::protocol::{Channel, Fault, Measurements, Order, Pass, Reply};
use crate::model::result::{Detail, Latency, MemoryDetail, Percentiles, Trial};
use crate::system::barrier::{Barrier, monotonic_ns};
use crate::system::counters::{self, Meter};

/// A worker's request, and its connection to the harness. An allocator sets itself up, and then
/// passes its heap to [`Session::run`].
pub(crate) struct Session<'a> {
    pub(super) channel: &'a mut Channel,
    pub(super) counters: counters::Setup,
    /// What to run. `None` in a probe, which only checks that the allocator loads.
    pub(super) job: Option<(Job, Pass)>,
    /// Where it meets the workers that run the job's other threads, if any do.
    pub(super) barrier: Option<Barrier>,
    /// Filled in by an allocator that times its locks.
    pub read_locks: Option<ReadLocks>,
    /// The anonymous memory that the process had when `main` began.
    pub(super) start_bytes: u64,
    /// The allocator's version, which the allocator fills in if it knows it.
    pub version: Option<String>,
    /// See [`Request::cpus`](crate::model::protocol::Request::cpus).
    pub(super) cpus: Vec<usize>,
}

/// Switches the event counters, and any meter of locks, on for the timed work alone.
struct MeterHooks {
    /// `None` once it has been read.
    meter: Mutex<Option<Meter>>,
    lock_meter: Option<Mutex<LockMeter>>,
}

impl MeterHooks {
    fn lock(&self) -> MutexGuard<'_, Option<Meter>> {
        self.meter.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn lock_meter(&self) -> Option<MutexGuard<'_, LockMeter>> {
        Some(self.lock_meter.as_ref()?.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

impl Hooks for MeterHooks {
    fn timing_starts(&self) {
        if let Some(mut lock_meter) = self.lock_meter() {
            lock_meter.start();
        }
        if let Some(meter) = self.lock().as_mut() {
            meter.start();
        }
    }

    fn timing_ended(&self) {
        if let Some(meter) = self.lock().as_mut() {
            meter.stop();
        }
        if let Some(mut lock_meter) = self.lock_meter() {
            lock_meter.stop();
        }
    }
}

impl Session<'_> {
    /// What the job needs of a heap. `None` in a probe.
    pub fn needs(&self) -> Option<Needs> {
        self.job.as_ref().map(|(job, _)| job.needs())
    }

    /// Runs the job on a heap that has no metrics of its own, and sends the measurements.
    pub fn run<S: PatternSet, H: Heap>(&mut self, heap: H) -> Result<(), Fault> {
        self.run_with_metrics::<S, H>(heap, |_, _| ())
    }

    /// Runs the job on `heap`, and sends the measurements. In a timed pass, `add_metrics` adds the
    /// heap's own metrics to the trial.
    pub fn run_with_metrics<S: PatternSet, H: Heap>(
        &mut self,
        heap: H,
        add_metrics: impl Fn(&H, &mut Trial),
    ) -> Result<(), Fault> {
        let Some((job, pass)) = self.job.take() else { return self.send_ready() };
        // The job's threads borrow the heap, and the process ends after this job.
        let heap: &'static H = Box::leak(Box::new(heap));
        let slices = if let Pass::Timed { slices } = pass { slices } else { 1 };
        let prepared = job.prepare::<S>(slices)?;
        // Every worker of a trial is pinned to the same cores. That comes after the preparation, so
        // that they can prepare in parallel.
        Cores::for_threads(job.threads(), &self.cpus).enter();
        let hooks = Arc::new(MeterHooks {
            meter: Mutex::new(Some(Meter::open(&self.counters))),
            lock_meter: self.read_locks.map(|read| Mutex::new(LockMeter::new(read))),
        });
        let baseline = MemoryBaseline::take();
        let mut trial = Trial::default();
        let mut detail = Detail::default();

        // The timed pass uses the heap itself, and returns from within this `match`. The others put
        // a watcher in front of the heap, and choose here what it records.
        let watch = match &pass {
            Pass::Timed { .. } => {
                let run = prepared.start(heap, hooks.clone())?;
                trial = self
                    .timed_pass(&job, run, slices, &baseline, &|trial| add_metrics(heap, trial))?;
                let meter = hooks.lock().take();
                let reading = meter.map(Meter::finish).unwrap_or_default();
                trial.counters = reading.counts;
                trial.multiplexed = reading.multiplexed;
                if let Some(lock_meter) = hooks.lock_meter() {
                    lock_meter.timed.note_in(&mut trial);
                }
                return self.send_done(Measurements { trial, detail });
            }
            Pass::Placement => Watch::Placement,
            Pass::Memory { .. } => Watch::LiveBytes,
            Pass::Latency => Watch::Latency,
        };
        let watched: &'static Watched = Box::leak(Box::new(Watched::new(heap, watch)));
        let run = prepared.start(watched, NoHooks)?;
        if let Pass::Memory { waits } = &pass {
            detail.memory = Some(self.memory_pass(run, watched, &baseline, waits)?);
        } else if let Err(fault) = self.run_slices(&job, run, slices, &mut |_| ()) {
            // A bad block that the watcher saw is the cause, and the job's failure only its effect.
            return Err(watched.fault().map_or(fault, Fault::from));
        }
        if watch == Watch::Latency {
            detail.latency = Some(summarize_latencies(&watched.latencies()));
        }
        self.send_done(Measurements { trial, detail })
    }

    /// Runs the slices, and gives their time, their peak memory and the heap's own metrics.
    fn timed_pass(
        &mut self,
        job: &Job,
        run: Run,
        slices: u32,
        baseline: &MemoryBaseline,
        add_metrics: &dyn Fn(&mut Trial),
    ) -> Result<Trial, Fault> {
        let mut halfway = Trial::default();
        let mut sampled_peak = 0;
        let mut trial = self.run_slices(job, run, slices, &mut |slice| {
            // The kernel's own record of the peak can be short by some dozens of pages.
            sampled_peak = sampled_peak.max(baseline.current_bytes());
            if slice == slices.div_ceil(2) {
                add_metrics(&mut halfway);
            }
        })?;
        trial.peak_rss_bytes = baseline.peak_bytes().map(|peak| peak.max(sampled_peak));
        add_metrics(&mut trial);
        // By the end everything is freed, so the metrics that are sizes are replaced by their
        // values from half-way through.
        let sizes = halfway.metrics.into_iter().filter(|(name, _)| name.ends_with("_size"));
        trial.metrics.extend(sizes);
        Ok(trial)
    }

    /// Samples memory while the job runs, and again at each of `waits_ms` after its end.
    fn memory_pass(
        &mut self,
        run: Run,
        watched: &Watched,
        baseline: &MemoryBaseline,
        waits_ms: &[u64],
    ) -> Result<MemoryDetail, Fault> {
        self.send_ready()?;
        self.channel.receive::<Order>()?;
        let (outcome, mut memory) =
            baseline.sample_during(|| watched.live_bytes(), || run.finish());
        outcome?;
        // Sent before the waits, so that the next worker need not wait for them.
        self.channel.send(&Reply::Sliced { is_last: true })?;
        memory.held = baseline.held_after(waits_ms);
        self.channel.receive::<Order>()?;
        Ok(memory)
    }

    /// Runs each slice when the harness orders it, and then finishes the job. `after_slice` is called
    /// outside the timing, with the slice's number, from 1.
    fn run_slices(
        &mut self,
        job: &Job,
        mut run: Run,
        slices: u32,
        after_slice: &mut dyn FnMut(u32),
    ) -> Result<Trial, Fault> {
        let limit = data_limit(job)?;
        self.send_ready()?;
        let mut time = Duration::ZERO;
        for slice in 1..=slices {
            self.channel.receive::<Order>()?;
            if let Some(barrier) = &mut self.barrier {
                barrier.wait();
            }
            let start_ns = monotonic_ns();
            let slice_time = match &limit {
                Some(limit) => limit.enforce_during(|| run.slice())?,
                None => run.slice()?,
            };
            time += slice_time;
            after_slice(slice);
            let is_last = slice == slices;
            let reply = if self.barrier.is_some() {
                let end_ns = start_ns + slice_time.as_nanos() as u64;
                Reply::SlicedInStep { is_last, interval_ns: start_ns..end_ns }
            } else {
                Reply::Sliced { is_last }
            };
            self.channel.send(&reply)?;
        }
        self.channel.receive::<Order>()?;
        let warm_time = run.warm_time();
        let outcome = run.finish()?;
        if outcome.ops == 0 && limit.is_some() {
            let reason = "the allocator cannot start under this resource limit";
            return Err(Failure::Unsupported(reason).into());
        }
        let mut trial = Trial {
            wall_ns: time.as_nanos() as u64,
            warm_ns: warm_time.map(|time| time.as_nanos() as u64),
            ops: Some(outcome.ops),
            checksum: outcome.checksum.map(|sum| format!("{sum:016x}")),
            ..Trial::default()
        };
        for &(name, value) in &outcome.metrics {
            trial.note(name, value);
        }
        Ok(trial)
    }

    fn send_ready(&mut self) -> Result<(), Fault> {
        let version = self.version.take();
        Ok(self.channel.send(&Reply::Ready { version, start_bytes: self.start_bytes })?)
    }

    fn send_done(&mut self, measurements: Measurements) -> Result<(), Fault> {
        Ok(self.channel.send(&Reply::Done(Box::new(measurements)))?)
    }
}

/// The job's memory limit, if it has one that the kernel must enforce. weir enforces the limit
/// itself when it is given it as `commit_limit`.
fn data_limit(job: &Job) -> std::io::Result<Option<DataLimit>> {
    let has_commit_limit =
        std::env::var("WEIR_CONF").is_ok_and(|settings| settings.contains("commit_limit"));
    match job.memory_limit() {
        Some(bytes) if !has_commit_limit => DataLimit::above_current_use(bytes).map(Some),
        _ => Ok(None),
    }
}

/// Reduces the histograms of calls' times to the percentiles that a result stores.
fn summarize_latencies(latencies: &Latencies) -> Latency {
    let [alloc, free] = [&latencies.alloc, &latencies.free].map(|histogram| {
        (!histogram.is_empty()).then(|| Percentiles {
            p50_ns: histogram.value_at_quantile(0.5),
            p99_ns: histogram.value_at_quantile(0.99),
            p999_ns: histogram.value_at_quantile(0.999),
            max_ns: histogram.max(),
        })
    });
    Latency { clock_ns: Latencies::clock_cost(), alloc, free }
}
