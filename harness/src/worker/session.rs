//! One pass of a job over a heap.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use indexmap::IndexMap;
use weir_workloads::{
    Cores, Failure, Heap, Hooks, Job, Latencies, Needs, NoHooks, PatternSet, Run, Watch, Watched,
};

use super::memory::{DataLimit, MemoryBaseline};
use crate::model::protocol::{Channel, Fault, Measurements, Order, Pass, Reply};
use crate::model::result::{Detail, Latency, Percentiles, Trial};
use crate::system::counters::{self, Meter};

pub(crate) struct Session<'a> {
    pub(super) channel: &'a mut Channel,
    pub(super) counters: counters::Setup,
    /// None in a probe.
    pub(super) job: Option<(Job, Pass)>,
    pub(super) start_bytes: u64,
    pub version: Option<String>,
    pub options: IndexMap<String, String>,
}

/// Switches the counters on for the timed work alone.
struct Metered(Mutex<Option<Meter>>);

impl Metered {
    fn with<T>(&self, work: impl FnOnce(&mut Option<Meter>) -> T) -> T {
        work(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

impl Hooks for Metered {
    fn timing_starts(&self) {
        self.with(|meter| meter.as_mut().map(Meter::start));
    }

    fn timing_ended(&self) {
        self.with(|meter| meter.as_mut().map(Meter::stop));
    }
}

impl Session<'_> {
    pub fn needs(&self) -> Option<Needs> {
        self.job.as_ref().map(|(job, _)| job.needs())
    }

    fn ready(&mut self) -> Result<(), Fault> {
        Ok(self
            .channel
            .send(&Reply::Ready { version: self.version.take(), start_bytes: self.start_bytes })?)
    }

    /// Runs the pass. `note` adds the heap's own metrics to a trial: half-way through for its sizes,
    /// and at the end for all else.
    pub fn run<S: PatternSet, H: Heap>(
        &mut self,
        heap: H,
        note: impl Fn(&H, &mut Trial),
    ) -> Result<(), Fault> {
        let Some((job, pass)) = self.job.take() else { return self.ready() };
        let heap: &'static H = Box::leak(Box::new(heap));
        let slices = if let Pass::Timed { slices } = pass { slices } else { 1 };
        let prepared = job.prepare::<S>(slices)?;
        // After the preparing, which the workers of a trial do side by side.
        Cores::allowed().last(job.threads()).enter();
        let meter = Arc::new(Metered(Mutex::new(Some(Meter::open(&self.counters)))));
        let baseline = MemoryBaseline::take();
        let (mut trial, mut detail) = (Trial::default(), Detail::default());

        let watch = match &pass {
            Pass::Timed { .. } => {
                let (mut halfway, mut seen) = (Trial::default(), 0);
                let run = prepared.start(heap, meter.clone())?;
                trial = self.drive(&job, run, slices, &mut |slice| {
                    // The kernel's own record of the peak can be short by some dozens of pages.
                    seen = seen.max(baseline.now());
                    if slice == slices.div_ceil(2) {
                        note(heap, &mut halfway);
                    }
                })?;
                trial.peak_rss_bytes = baseline.peak().map(|peak| peak.max(seen));
                note(heap, &mut trial);
                trial.metrics.extend(
                    halfway.metrics.into_iter().filter(|(name, _)| name.ends_with("_size")),
                );
                let reading = meter.with(Option::take).map(Meter::finish).unwrap_or_default();
                (trial.counters, trial.multiplexed) = (reading.counts, reading.multiplexed);
                return Ok(self
                    .channel
                    .send(&Reply::Done(Box::new(Measurements { trial, detail })))?);
            }
            Pass::Placement => Watch::Placement,
            Pass::Memory { .. } => Watch::LiveBytes,
            Pass::Latency => Watch::Latency,
        };
        let watched: &'static Watched = Box::leak(Box::new(Watched::new(heap, watch)));
        let run = prepared.start(watched, NoHooks)?;
        if let Pass::Memory { waits } = &pass {
            self.ready()?;
            self.channel.receive::<Order>()?;
            let (outcome, mut memory) =
                baseline.sample_during(|| watched.live_bytes(), || run.finish());
            outcome?;
            self.channel.send(&Reply::Sliced { is_last: true })?;
            memory.held = baseline.held_after(waits);
            self.channel.receive::<Order>()?;
            detail.memory = Some(memory);
        } else {
            self.drive(&job, run, 1, &mut |_| ())
                .map_err(|fault| watched.fault().map_or(fault, Into::into))?;
            detail.latency = (watch == Watch::Latency).then(|| latency(&watched.latencies()));
        }
        Ok(self.channel.send(&Reply::Done(Box::new(Measurements { trial, detail })))?)
    }

    fn drive(
        &mut self,
        job: &Job,
        mut run: Run,
        slices: u32,
        after_slice: &mut dyn FnMut(u32),
    ) -> Result<Trial, Fault> {
        // weir has been given the limit as a parameter.
        let has_own_limit =
            std::env::var("WEIR_CONF").is_ok_and(|list| list.contains("commit_limit"));
        let limit =
            job.memory_limit().filter(|_| !has_own_limit).map(DataLimit::above_now).transpose()?;
        self.ready()?;
        let mut time = Duration::ZERO;
        for slice in 1..=slices {
            self.channel.receive::<Order>()?;
            time += DataLimit::during(limit.as_ref(), || run.slice())?;
            after_slice(slice);
            self.channel.send(&Reply::Sliced { is_last: slice == slices })?;
        }
        self.channel.receive::<Order>()?;
        let outcome = run.finish()?;
        if outcome.ops == 0 && limit.is_some() {
            return Err(Failure::Unsupported(
                "the allocator cannot start under this resource limit",
            )
            .into());
        }
        let checksum = outcome.checksum.map(|sum| format!("{sum:016x}"));
        let mut trial = Trial {
            wall_ns: time.as_nanos() as u64,
            ops: Some(outcome.ops),
            checksum,
            ..Trial::default()
        };
        outcome.metrics.iter().for_each(|&(name, value)| trial.note(name, value));
        Ok(trial)
    }
}

fn latency(calls: &Latencies) -> Latency {
    let [alloc, free] = [&calls.alloc, &calls.free].map(|times| {
        let at = |quantile| times.value_at_quantile(quantile);
        (!times.is_empty()).then(|| Percentiles {
            p50_ns: at(0.5),
            p99_ns: at(0.99),
            p999_ns: at(0.999),
            max_ns: times.max(),
        })
    });
    Latency { clock_ns: Latencies::clock_cost(), alloc, free }
}
