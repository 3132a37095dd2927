//! One trial of each allocator: how they take turns, and what is then set right in their figures.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{Processes, Proven, at_once};
use crate::base::error::Result;
use crate::base::interrupt;
use crate::model::plan::Task;
use crate::model::protocol::{Fault, Pass};
use crate::model::result::{Interleave, Status, Trial};
use crate::model::suite::AllocatorSpec;
use crate::runner::entrant::Entrant;
use crate::runner::process::Process;
use crate::runner::{Draw, Runner};

/// Long enough for waking up and refilling the caches to be a small part of it.
const SLICE: Duration = Duration::from_millis(3);

type Trials = Vec<Result<Trial, Fault>>;

impl Processes {
    /// The workers hold their memory together, and take turns in a new order in each round.
    fn in_slices(&self, group: &[(&Entrant, Pass)], task: &Task, draw: Draw) -> Trials {
        // To come first was worth 2% on a large heap, so each has that place in turn.
        let (first, seed) = ((draw.number % group.len().max(1) as u64) as usize, draw.seed);
        let group = [&group[first..], &group[..first]].concat();
        let start = |(entrant, pass): &(&Entrant, Pass)| {
            self.start(entrant, self.work(task, entrant, seed, pass.clone()), None)
        };
        let mut workers: Vec<_> = group.iter().map(start).collect();
        // Runs one step of a worker that has not failed, and says whether it has more to do.
        let mut step = |index: usize, step: fn(&mut Process) -> Result<bool, Fault>| {
            let stepped = workers[index]
                .as_mut()
                .map_err(|fault| fault.clone())
                .and_then(|it| step(it).inspect(|_| it.pause()));
            stepped.map_err(|fault| workers[index] = Err(fault)) == Ok(false)
        };
        let (mut busy, mut rng): (Vec<_>, _) =
            ((0..group.len()).collect(), fastrand::Rng::with_seed(seed));
        busy.retain(|&index| step(index, |it| it.await_ready().map(|_| false)));
        while !busy.is_empty() {
            // A worker with two turns in a row would find its data still in the caches.
            let last = busy[busy.len() - 1];
            rng.shuffle(&mut busy);
            if busy[0] == last {
                busy.rotate_left(1);
            }
            busy.retain(|&index| step(index, Process::slice));
        }
        let mut trials: Trials =
            workers.into_iter().map(|worker| Ok(worker?.finish()?.0)).collect();
        trials.rotate_right(first);
        trials
    }

    /// Where only `fit` workers fit in memory, the first runs beside each group of the others.
    fn in_groups(
        &self,
        all: &[(&Entrant, Pass)],
        fit: usize,
        first_is_baseline: bool,
        task: &Task,
        draw: Draw,
    ) -> Trials {
        let mut trials = Vec::new();
        for others in all[1..].chunks(fit - 1) {
            let mut raced = self.in_slices(&[&all[..1], others].concat(), task, draw);
            let baseline =
                raced[0].as_ref().ok().map(|it| it.wall_ns).filter(|_| first_is_baseline);
            raced[1..].iter_mut().flatten().for_each(|trial| trial.baseline_wall_ns = baseline);
            trials.extend(raced.drain(usize::from(!trials.is_empty())..));
        }
        trials
    }

    /// Whole runs, in a shuffled order.
    fn in_runs(&self, group: &[(&Entrant, Pass)], task: &Task, seed: u64) -> Trials {
        let mut order: Vec<_> = group.iter().enumerate().collect();
        fastrand::Rng::with_seed(seed).shuffle(&mut order);
        let run = |(index, (entrant, pass)): (usize, &(&Entrant, Pass))| {
            (index, self.alone(entrant, self.work(task, entrant, seed, pass.clone())))
        };
        let outcomes: BTreeMap<_, _> = order.into_iter().map(run).collect();
        outcomes.into_values().map(|it| Ok(it?.0)).collect()
    }
}

impl Runner for Processes {
    fn race(&mut self, task: &Task, specs: &[&AllocatorSpec], draw: Draw) -> Result<Trials> {
        let proven: Vec<_> = specs.iter().map(|spec| self.vetted(task, spec)).collect();
        let hollow =
            Entrant::hollow().ok().filter(|_| task.job().is_some_and(|job| job.is_replay()));
        let entrants: Vec<_> =
            proven.iter().flatten().map(|it| &it.entrant).chain(&hollow).collect();
        let guess = Duration::from_nanos(
            task.job().and_then(|job| job.ops()).unwrap_or(0).saturating_mul(10),
        );
        let slices = self
            .pace
            .get(&task.name())
            .unwrap_or(&guess)
            .div_duration_f64(SLICE)
            .clamp(4.0, 1000.0) as u32;
        let group: Vec<_> =
            entrants.iter().map(|&entrant| (entrant, Pass::Timed { slices })).collect();

        let mut trials = match at_once(task) {
            _ if self.interleave(task) == Interleave::Runs => self.in_runs(&group, task, draw.seed),
            fit if fit >= group.len() => self.in_slices(&group, task, draw),
            1 => self.in_runs(&group, task, draw.seed),
            fit => self.in_groups(&group, fit, proven[0].is_ok(), task, draw),
        };
        interrupt::check()?;

        let replay_ns = hollow.as_ref().and_then(|_| trials.pop()?.ok()).map(|it| it.wall_ns);
        self.pace.extend(
            trials
                .iter()
                .flatten()
                .map(|it| it.wall_ns)
                .min()
                .map(|it| (task.name(), Duration::from_nanos(it))),
        );
        let mut trials = trials.into_iter();
        let complete = |proven: Result<Proven, Fault>| {
            let start_bytes = proven?.start_bytes * u64::from(task.job().is_some());
            let mut trial = trials.next().expect("each entrant has a trial")?;
            trial.peak_rss_bytes = trial.peak_rss_bytes.map(|peak| peak + start_bytes);
            replay_ns.inspect(|&it| trial.note("replay_ns", it as f64));
            Ok(trial)
        };
        let mut trials: Vec<_> = proven.into_iter().map(complete).collect();
        if task.job().is_some() {
            fail_odd_checksums(&mut trials);
        }
        Ok(trials)
    }
}

/// The commonest checksum is taken to be right, and of equally common ones the first.
fn fail_odd_checksums(trials: &mut [Result<Trial, Fault>]) {
    let sums: Vec<_> = trials.iter().flatten().map(|trial| trial.checksum.clone()).collect();
    let right =
        sums.iter().rev().max_by_key(|sum| sums.iter().filter(|other| other == sum).count());
    for trial in
        trials.iter_mut().filter(|trial| trial.as_ref().is_ok_and(|it| Some(&it.checksum) != right))
    {
        *trial =
            Err(Fault::new(Status::Corrupt, "its checksum differs from the other allocators'"));
    }
}
