//! Searches parameters for one workload, and proves the gain or says that there is none.
//!
//! 1. Candidates run against the start. A clear loser gets one trial, and the others more.
//! 2. The best few run again, and one wins.
//! 3. Each of its parameters that makes no difference goes back to the start's value.
//! 4. What is left runs against the start on fresh seeds. Only that figure is reported, since the
//!    best of many is partly luck.

mod export;
mod proposals;
mod reservoir;
mod space;
mod state;
#[cfg(test)]
mod tests;
mod tuner;

use std::time::{Duration, Instant};

pub(crate) use state::{FORMAT, Finding, TuningState, TuningVerdict, describe};
pub(crate) use tuner::{Observer, Tuner, prepare};

use crate::base::error::{Error, Result};
use crate::model::plan::Benchmark;
use crate::model::resource::{Resource, TimeAndMemory};

use crate::model::suite::{AllocatorSpec, Axis, Goal, Tuning};
use crate::runner::{Runner, TrialSeed, derive_seed};
use crate::stats::{self, Ratio, USUAL_RISK};
use space::{Point, default_axes, place};
use state::Candidate;

/// Candidates that share one run of the start.
const BATCH: usize = 3;
const RANDOM_FIRST: usize = 9;
/// A candidate this far behind the best after one trial is a clear loser.
const CLEAR_LOSS: f64 = 0.05;
/// For each round of the final: how many take part, and with how many more trials.
const FINAL_ROUNDS: [(usize, usize); 2] = [(8, 2), (4, 5)];
const PRUNING_TRIALS: usize = 5;
/// A parameter stays if the objective is this much worse without it.
const MATTERS: f64 = 0.015;
const CONFIRMING_TRIALS: usize = 10;
const CONFIRMING_RISK: f64 = 0.02;
const LEAST_GAIN: f64 = 0.01;
/// The score of a candidate that failed; and what missing a bound adds.
const FAILED: f64 = 100.0;
const OUT_OF_BOUNDS: f64 = 10.0;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Budget {
    Candidates(usize),
    Time(Duration),
}

pub(crate) struct Search<'a> {
    pub runner: &'a mut dyn Runner,
    pub benchmark: &'a Benchmark,
    pub start: &'a AllocatorSpec,
    pub tuning: &'a Tuning,
    pub axes: &'a [Axis],
    pub seed: u64,
    pub budget: Budget,
    /// The fewest trials to confirm with.
    pub trials: usize,
    pub finding: &'a mut Finding,
    /// Told of the state after each batch, and of the share of the work that is done.
    pub on_progress: &'a mut dyn FnMut(&Finding, f64),
}

impl Search<'_> {
    /// The resource to minimize.
    fn objective(&self) -> Resource {
        if self.tuning.minimize == Goal::Memory { Resource::Memory } else { Resource::Time }
    }

    /// The first resource whose bound these ratios miss.
    fn missed_bound(&self, ratios: TimeAndMemory<f64>) -> Option<Resource> {
        Resource::ALL.into_iter().find(|&resource| {
            self.tuning.bounds[resource].is_some_and(|bound| ratios[resource] > bound)
        })
    }

    fn score(&self, candidate: &Candidate) -> f64 {
        match candidate.ratios().map(|ratios| (ratios, self.missed_bound(ratios))) {
            None => FAILED,
            Some((ratios, Some(bound))) => OUT_OF_BOUNDS + ratios[bound].ln(),
            Some((ratios, None)) => ratios[self.objective()].ln(),
        }
    }

    fn next_trial_seed(&mut self) -> TrialSeed {
        self.finding.seeds_used += 1;
        TrialSeed::new(self.seed, self.finding.seeds_used)
    }

    /// Adds trials to each candidate, on seeds that were never used before.
    fn add_trials(&mut self, candidates: &mut [Candidate], trials: usize) -> Result<()> {
        for _ in 0..trials {
            let mut running: Vec<_> =
                candidates.iter_mut().filter(|it| it.error.is_none()).collect();
            if running.is_empty() {
                break;
            }
            let specs: Vec<_> = running
                .iter()
                .map(|it| Ok(place(self.start, self.axes, &it.point)?.0))
                .collect::<Result<_>>()?;
            let trial_seed = self.next_trial_seed();
            let mut outcomes = self.runner.run_trial(
                self.benchmark,
                &[self.start].into_iter().chain(&specs).collect::<Vec<_>>(),
                trial_seed,
            )?;
            let start = outcomes.remove(0).map_err(|it| {
                Error::new(format!(
                    "the start, {}, is {}: {}",
                    self.start.name,
                    it.status.name(),
                    it.error
                ))
            })?;
            for (candidate, outcome) in running.iter_mut().zip(outcomes) {
                match outcome {
                    Ok(trial) => {
                        for resource in Resource::ALL {
                            let log = resource.measure().log_ratio(&trial, &start).unwrap_or(0.0);
                            candidate.logs[resource].push(log);
                        }
                    }
                    Err(fault) => {
                        candidate.error = Some(format!("{}: {}", fault.status.name(), fault.error))
                    }
                }
            }
        }
        Ok(())
    }

    /// A candidate that has not been tried, unless the space has none left.
    fn propose(&self, pending: &[Candidate], rng: &mut fastrand::Rng) -> Option<Candidate> {
        let tried = &self.finding.candidates;
        let seen: Vec<_> = tried.iter().map(|it| (&it.places[..], self.score(it))).collect();
        let (ranking, wants_step) = (self.ranking(), rng.f64() < self.spent() - 0.1);
        (0..300).find_map(|attempt| {
            let places = match ranking.get(rng.usize(..2)).filter(|_| wants_step) {
                _ if attempt >= 40 => proposals::random(self.axes, rng),
                _ if seen.len() < RANDOM_FIRST => proposals::scatter(self.axes, self.start, rng),
                Some(&good) if attempt < 20 => proposals::step(self.axes, &tried[good].places, rng),
                _ => proposals::propose(self.axes, &seen, rng),
            };
            let drawn = self
                .axes
                .iter()
                .zip(&places)
                .map(|(axis, &at)| (axis.key.clone(), axis.value_at(at)))
                .collect();
            let (point, error) = place(self.start, self.axes, &drawn)
                .map_or_else(|error| (drawn, Some(error.to_string())), |it| (it.1, None));
            let places = self
                .axes
                .iter()
                .zip(places)
                .map(|(axis, at)| point.contains_key(&axis.key).then_some(at))
                .collect();
            tried.iter().chain(pending).all(|it| it.point != point).then(|| Candidate {
                point,
                places,
                error,
                ..Candidate::default()
            })
        })
    }

    /// The indices of the candidates that are within the bounds, best first.
    fn ranking(&self) -> Vec<usize> {
        let score = |index: usize| self.score(&self.finding.candidates[index]);
        let mut ranking: Vec<_> = (0..self.finding.candidates.len())
            .filter(|&index| score(index) < OUT_OF_BOUNDS / 2.0)
            .collect();
        ranking.sort_by(|&a, &b| score(a).total_cmp(&score(b)));
        ranking
    }

    /// The share of the search's budget that is spent.
    fn spent(&self) -> f64 {
        match self.budget {
            Budget::Candidates(count) => self.finding.candidates.len() as f64 / count as f64,
            Budget::Time(time) => {
                // The later steps take about this many trials of one batch.
                let rounds =
                    FINAL_ROUNDS.iter().map(|(size, trials)| size * trials / BATCH).sum::<usize>()
                        + PRUNING_TRIALS * (self.axes.len().min(6) + 2) / 2
                        + CONFIRMING_TRIALS / 2;
                let (spent, time) = (self.finding.search_ms as f64, time.as_millis() as f64);
                spent
                    / (time - rounds as f64 * spent / self.finding.seeds_used.max(1) as f64)
                        .max(0.3 * time)
            }
        }
    }

    fn explore(&mut self) -> Result<()> {
        while self.spent() < 1.0 {
            let (began, tried) = (Instant::now(), self.finding.candidates.len());
            let room = if let Budget::Candidates(count) = self.budget {
                BATCH.min(count - tried)
            } else {
                BATCH
            };
            let (mut batch, mut rng) =
                (Vec::new(), fastrand::Rng::with_seed(derive_seed(!self.seed, tried as u64)));
            while batch.len() < room
                && let Some(candidate) = self.propose(&batch, &mut rng)
            {
                batch.push(candidate);
            }
            if batch.is_empty() {
                break;
            }
            self.add_trials(&mut batch, 1)?;
            let best = self
                .finding
                .candidates
                .iter()
                .chain(&batch)
                .map(|it| self.score(it))
                .fold(0.0, f64::min);
            let (mut close, lost): (Vec<_>, _) =
                batch.into_iter().partition(|it| self.score(it) < best + CLEAR_LOSS);
            self.add_trials(&mut close, 1)?;
            self.finding.candidates.extend(close.into_iter().chain(lost));
            self.finding.search_ms += began.elapsed().as_millis() as u64;
            self.finding.sum_up();
            if let Some(best) =
                self.ranking().first().map(|&index| self.finding.candidates[index].clone())
            {
                self.finding.set_best(&best.point);
                self.finding.gain = best.ratios().map(|it| Ratio {
                    ratio: it[self.objective()],
                    low: None,
                    high: None,
                });
            }
            let spent = self.spent().min(1.0);
            (self.on_progress)(self.finding, 0.7 * spent);
        }
        Ok(())
    }

    fn winner(&mut self) -> Result<Option<Point>> {
        let mut indices = self.ranking();
        for (size, trials) in FINAL_ROUNDS {
            let score =
                |search: &Self, index: usize| search.score(&search.finding.candidates[index]);
            let best = indices.first().map_or(0.0, |&first| score(self, first));
            indices.retain(|&index| score(self, index) < best + 3.0 * CLEAR_LOSS);
            indices.truncate(size);
            let mut finalists: Vec<_> =
                indices.iter().map(|&index| self.finding.candidates[index].clone()).collect();
            self.add_trials(&mut finalists, trials)?;
            indices
                .iter()
                .zip(finalists)
                .for_each(|(&index, finalist)| self.finding.candidates[index] = finalist);
            indices = self.ranking().into_iter().filter(|index| indices.contains(index)).collect();
        }
        Ok(indices.first().map(|&index| self.finding.candidates[index].point.clone()))
    }

    /// Each simpler point is held against the winner itself, so that small losses cannot add up.
    fn prune(&mut self, winner: Point) -> Result<Point> {
        let (mut kept, candidate) = (winner.clone(), |point: &Point| Candidate {
            point: point.clone(),
            ..Candidate::default()
        });
        for key in winner.keys().rev() {
            let mut without = kept.clone();
            without.shift_remove(key);
            let (simpler, without) = place(self.start, self.axes, &without)?;
            let is_default = |spec: &AllocatorSpec| {
                spec.config.params().all(|it| spec.config.get(it) == simpler.config.get(it))
                    && (&spec.options, &spec.env) == (&simpler.options, &simpler.env)
            };
            let mut pair = [candidate(&winner), candidate(&without)];
            let mut loss = 0.0;
            if !is_default(&place(self.start, self.axes, &kept)?.0) {
                // A wide gap needs no more trials, and one near the line gets some extra.
                for trial in 1..=2 * PRUNING_TRIALS {
                    self.add_trials(&mut pair, 1)?;
                    loss = self.score(&pair[1]) - self.score(&pair[0]);
                    if trial >= 2 && loss > 3.0 * CLEAR_LOSS
                        || trial >= PRUNING_TRIALS
                            && !(0.5 * MATTERS..2.5 * MATTERS).contains(&loss)
                    {
                        break;
                    }
                }
            }
            if loss <= MATTERS {
                kept = without;
            } else if let (Some(with), Some(without)) = (pair[0].ratios(), pair[1].ratios()) {
                self.finding
                    .mattered
                    .insert(key.clone(), without[self.objective()] / with[self.objective()]);
            }
        }
        self.finding.mattered.retain(|key, _| kept.contains_key(key));
        Ok(kept)
    }

    fn confirm(&mut self, point: Point) -> Result<()> {
        let mut fresh = [Candidate { point, ..Candidate::default() }];
        self.add_trials(&mut fresh, self.trials.max(CONFIRMING_TRIALS))?;
        let [fresh] = fresh;
        let ratios = fresh.logs.map(|logs| Ratio::of(logs, USUAL_RISK));
        let logs = &fresh.logs[self.objective()];
        let is_gain = Ratio::of(logs, CONFIRMING_RISK).is_some_and(|it| it.is_below(1.0))
            && stats::mean(logs) < -LEAST_GAIN;
        let note = match (fresh.ratios().map(|it| self.missed_bound(it)), is_gain) {
            (None, _) => Some(format!(
                "the best candidate failed when it was run again: {}",
                fresh.error.unwrap_or_default()
            )),
            (Some(Some(bound)), _) => Some(format!(
                "the best candidate missed {} when it was measured again",
                self.bound_name(bound)
            )),
            (Some(None), false) => {
                Some("the best candidate's gain did not hold on fresh seeds".into())
            }
            (Some(None), true) => None,
        };
        if note.is_none() {
            self.finding.set_best(&fresh.point);
            self.finding.verdict = TuningVerdict::Better;
        }
        self.finding.gain = ratios[self.objective()];
        self.finding.time = ratios.time;
        self.finding.memory = ratios.memory;
        self.finding.note = note;
        Ok(())
    }

    fn bound_name(&self, bound: Resource) -> String {
        format!("the bound `{}: {}`", bound.name(), self.tuning.bounds[bound].unwrap_or_default())
    }

    fn why_no_winner(&self) -> String {
        let candidates = &self.finding.candidates;
        match candidates.iter().filter_map(Candidate::ratios).find_map(|it| self.missed_bound(it)) {
            Some(bound) => format!("no candidate meets {}", self.bound_name(bound)),
            None => format!(
                "no candidate could be run: {}",
                candidates
                    .iter()
                    .find_map(|it| it.error.as_deref())
                    .unwrap_or("the budget allows none")
            ),
        }
    }

    /// Goes on from what the finding has. After an error it still has the best so far.
    pub fn run(mut self) -> Result<()> {
        if self.tuning.minimize == Goal::Reservoir {
            return self.smallest_reservoir();
        }
        self.explore()?;
        self.finding.mattered.clear();
        let point = self.winner()?.map(|winner| self.prune(winner)).transpose()?;
        match point {
            Some(point) if !point.is_empty() => self.confirm(point)?,
            Some(_) => {
                (self.finding.gain, self.finding.note) =
                    (None, Some("no parameter made a difference".into()))
            }
            None => (self.finding.gain, self.finding.note) = (None, Some(self.why_no_winner())),
        }
        if self.finding.verdict != TuningVerdict::Better {
            self.finding.verdict = TuningVerdict::NoGain;
            self.finding.best.clear();
            self.finding.mattered.clear();
        }
        self.finding.sum_up();
        Ok(())
    }
}
