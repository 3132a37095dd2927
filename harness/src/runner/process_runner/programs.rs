//! Hands the trials of commands and services to `runner::commands`, once each allocator has passed
//! its probe.

use super::ProcessRunner;
use crate::base::error::{Error, Result};
use crate::model::command_plan::CommandPlan;
use crate::model::plan::Benchmark;
use crate::model::protocol::Fault;
use crate::model::result::Trial;
use crate::model::suite::AllocatorSpec;
use crate::runner::TrialSeed;
use crate::runner::commands::{CommandSession, Contender, Findings, SessionSettings};
use crate::runner::recorder::ScratchTrace;

/// Tells an allocator from every other, even from one of the same name.
fn key_of(spec: &AllocatorSpec) -> String {
    spec.to_value().to_string()
}

impl ProcessRunner {
    /// The record of all the runs of a command or a service. The first call makes it.
    pub(super) fn session(
        &mut self,
        benchmark: &Benchmark,
        plan: &CommandPlan,
    ) -> &mut CommandSession {
        let settings = SessionSettings {
            timeout: self.trial_timeout(),
            skips_watched_runs: self.shortcuts.skips_watched_runs,
            interleave: self.interleave(benchmark),
            counters: self.settings.counters.clone(),
        };
        let new_session = || CommandSession::new(plan, settings.clone());
        let session = self.sessions.entry(benchmark.name()).or_insert_with(new_session);
        session.settings = settings;
        session
    }

    /// Runs a command or a service once under the recorder, and gives its busiest process's trace.
    /// Each process's recording ends after about `max_calls`.
    pub fn record(&mut self, benchmark: &Benchmark, max_calls: u64) -> Result<ScratchTrace> {
        let plan = benchmark.command().ok_or_else(|| Error::new("it is not a program"))?;
        let session = self.session(benchmark, plan);
        ScratchTrace::record(max_calls, |config| session.run_once(config))
    }

    /// Runs one trial of each allocator, and gives their outcomes in the same order.
    pub(super) fn run_program_trial(
        &mut self,
        benchmark: &Benchmark,
        plan: &CommandPlan,
        specs: &[&AllocatorSpec],
        seed: TrialSeed,
    ) -> Vec<Result<Trial, Fault>> {
        if let Some(reason) = &plan.skip_reason {
            return vec![Err(Fault::unsupported(reason)); specs.len()];
        }
        let mut contenders = Vec::new();
        for spec in specs {
            let config = self.probed(benchmark, spec).map(|probed| probed.config);
            let name = spec.name.clone();
            contenders.push(config.map(|config| Contender { key: key_of(spec), name, config }));
        }
        let probed: Vec<_> = contenders.iter().flatten().collect();
        let mut outcomes = self.session(benchmark, plan).run_trial(&probed, seed).into_iter();
        let outcome_of = |contender: Result<Contender, Fault>| {
            contender.and_then(|_| outcomes.next().expect("each probed allocator has an outcome"))
        };
        contenders.into_iter().map(outcome_of).collect()
    }

    /// What the runs so far have shown of one case, beside its figures. Nothing, for a job.
    pub fn findings(&self, benchmark: &Benchmark, spec: &AllocatorSpec) -> Findings {
        let session = self.sessions.get(&benchmark.name());
        session.map(|session| session.findings(&key_of(spec))).unwrap_or_default()
    }
}
