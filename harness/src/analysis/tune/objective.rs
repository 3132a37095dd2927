//! Turns trials into a candidate's figures, and says which way is better.

use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;

use super::state::{Candidate, InputLogs};
use super::trial::InputTrial;
use crate::model::metric::Better;
use crate::model::plan::Benchmark;
use crate::model::protocol::Fault;
use crate::model::resource::Resource;
use crate::model::result::Measure;
use crate::model::suite::Tuning;
use crate::stats;

/// What a tuning improves, and within which bounds.
#[derive(Clone, Copy)]
pub(super) struct Objective<'a> {
    pub tuning: &'a Tuning,
    /// 1 if lower is better, and -1 if higher is.
    sign: f64,
}

impl<'a> Objective<'a> {
    pub fn new(tuning: &'a Tuning, benchmark: &Benchmark) -> Self {
        // This is `None` if the objective is not one of the user's metrics, as time is not, and
        // also if it is one that has no `better`. In both cases lower is taken to be better.
        let better = benchmark.user_metrics().get(tuning.minimize.name()).copied().flatten();
        Self { tuning, sign: if better == Some(Better::Higher) { -1.0 } else { 1.0 } }
    }

    pub fn measure(self) -> Measure<'a> {
        self.tuning.minimize.measure()
    }

    /// For each of a candidate's trials, the logarithm of the objective's ratio to the start.
    pub fn logs(self, candidate: &Candidate) -> &[f64] {
        match self.measure() {
            Measure::Time => &candidate.logs.time,
            Measure::Memory => &candidate.logs.memory,
            _ => &candidate.objective_logs,
        }
    }

    /// Such logarithms, negated if higher is better, so that below 0 is always a gain.
    pub fn as_losses(self, logs: &[f64]) -> Vec<f64> {
        logs.iter().map(|log| self.sign * log).collect()
    }

    pub fn mean_loss(self, candidate: &Candidate) -> f64 {
        self.sign * stats::mean(self.logs(candidate))
    }

    /// The first resource whose bound the candidate's mean ratio misses.
    pub fn missed_bound(self, candidate: &Candidate) -> Option<Resource> {
        Resource::ALL.into_iter().find(|&resource| {
            let figures = candidate.ratio(resource).zip(self.tuning.bounds[resource]);
            figures.is_some_and(|(ratio, bound)| ratio > bound)
        })
    }

    pub fn describe_bound(self, resource: Resource) -> String {
        let bound = self.tuning.bounds[resource].unwrap_or_default();
        format!("the bound `{}: {bound}`", resource.name())
    }

    /// The candidate's logarithms on each input.
    pub fn by_input(self, candidate: &Candidate) -> Vec<InputLogs> {
        if !candidate.inputs.is_empty() {
            return candidate.inputs.clone();
        }
        vec![InputLogs {
            resources: candidate.logs.clone(),
            objective: self.logs(candidate).into(),
        }]
    }

    /// Adds a trial on each input to each candidate, or else records why it failed. The candidates
    /// are in the order in which they were given to the runner.
    pub fn add_trial(self, candidates: Vec<&mut Candidate>, trials: &[InputTrial]) {
        debug_assert!(trials.iter().all(|trial| trial.outcomes.len() == candidates.len()));
        for (index, candidate) in candidates.into_iter().enumerate() {
            self.add_runs(candidate, trials, index);
        }
    }

    /// Adds the `index`th outcome of each trial. The candidate's own figures become those of its
    /// worst input.
    fn add_runs(self, candidate: &mut Candidate, trials: &[InputTrial], index: usize) {
        let mut inputs = self.by_input(candidate);
        inputs.resize(trials.len(), InputLogs::default());
        for (logs, trial) in inputs.iter_mut().zip(trials) {
            if let Err(error) = self.add_run(logs, trial, index) {
                candidate.error = Some(error);
                return;
            }
        }
        for resource in Resource::ALL {
            candidate.logs[resource] = worst(inputs.iter().map(|it| &it.resources[resource]), 1.0);
        }
        if !matches!(self.measure(), Measure::Time | Measure::Memory) {
            candidate.objective_logs = worst(inputs.iter().map(|it| &it.objective), self.sign);
        }
        if inputs.len() > 1 {
            candidate.inputs = inputs;
        }
    }

    fn add_run(self, logs: &mut InputLogs, trial: &InputTrial, index: usize) -> Result<(), String> {
        let describe = |fault: &Fault| format!("{}: {}", fault.status.name(), fault.error);
        let start = &trial.start;
        let run = trial.outcomes[index].as_ref().map_err(describe)?;
        if trial.has_steady_output && run.checksum != start.checksum {
            return Err("the program's output changed".into());
        }
        if let Some(status) = run.wait_status.filter(|&it| Some(it) != start.wait_status) {
            return Err(format!("the program ended differently: {}", ExitStatus::from_raw(status)));
        }
        let log_of = |measure: Measure| measure.log_ratio(run, start).filter(|it| it.is_finite());
        // A user's metric may be 0 or less, which gives no ratio either.
        let name = self.measure().name();
        let objective = log_of(self.measure());
        logs.objective.push(objective.ok_or_else(|| format!("{name} is missing, or not above 0"))?);
        for resource in Resource::ALL {
            match log_of(resource.measure()) {
                Some(log) => logs.resources[resource].push(log),
                None if self.tuning.bounds[resource].is_some() => {
                    return Err(format!("{} was not measured, and has a bound", resource.name()));
                }
                None => {}
            }
        }
        Ok(())
    }
}

/// The series whose mean, times `sign`, is highest.
fn worst<'a>(all_series: impl Iterator<Item = &'a Vec<f64>>, sign: f64) -> Vec<f64> {
    let loss = |logs: &[f64]| sign * stats::mean(logs);
    let measured = all_series.filter(|logs| !logs.is_empty());
    measured.max_by(|left, right| loss(left).total_cmp(&loss(right))).cloned().unwrap_or_default()
}
