//! All the runs of one command or service, under all its allocators.
//!
//! Each allocator first has a *watched* run: an untimed one, which shows whose `malloc` did the
//! work and which processes crashed. It is timed only if that run passes, unless the program
//! fails whenever it is watched. Some programs crash on purpose, so a crash is *excused* if each
//! *reference*, a watched run that succeeded, has it too.

use std::collections::HashSet;
use std::ffi::OsString;
use std::time::Duration;

use indexmap::IndexMap;

use super::crashes::{self, CrashRecord};
use super::doubts::Runs;
use super::instance::{Run, RunSettings};
use super::watch::Watched;
use super::{command, service};
use crate::model::command::PROGRAM;
use crate::model::command_plan::CommandPlan;
use crate::model::launch::Observation;
use crate::model::process_end::last_lines;
use crate::model::protocol::Fault;
use crate::model::result::{Interleave, ProcessSummary, Sample, Status, Trial};
use crate::runner::TrialSeed;
use crate::runner::launch_config::LaunchConfig;
use crate::system::counters;

/// An allocator that is ready to run a program.
pub(in crate::runner) struct Contender {
    /// Tells it from every other allocator, even one of the same name.
    pub key: String,
    pub name: String,
    pub config: LaunchConfig,
}

/// What the runs of a case showed, beside their figures.
#[derive(Default)]
pub(crate) struct Findings {
    pub processes: Vec<ProcessSummary>,
    pub warnings: Vec<String>,
    /// A server's memory over time, in its first trial.
    pub samples: Vec<Sample>,
}

#[derive(Clone)]
pub(in crate::runner) struct SessionSettings {
    pub timeout: Duration,
    /// See [`Shortcuts`](crate::runner::Shortcuts).
    pub skips_watched_runs: bool,
    pub interleave: Interleave,
    pub counters: counters::Setup,
}

/// The runs of one allocator so far.
struct CaseRecord {
    /// `None` if it failed before that run, or the run was skipped.
    watched: Option<Watched>,
    /// Why it may not be timed.
    fault: Option<Fault>,
    warnings: Vec<String>,
    timed: Vec<Trial>,
    samples: Vec<Sample>,
}

impl CaseRecord {
    fn new(watched: Option<Watched>, fault: Option<Fault>) -> Self {
        Self { watched, fault, warnings: Vec::new(), timed: Vec::new(), samples: Vec::new() }
    }

    /// Whether it has had its watched run, or has failed before that.
    fn is_judged(&self) -> bool {
        self.watched.is_some() || self.fault.is_some()
    }
}

/// The state of one command or service across its trials: what each allocator's runs have shown.
pub(in crate::runner) struct CommandSession {
    plan: CommandPlan,
    pub settings: SessionSettings,
    /// By [`Contender::key`], in the order in which they first ran.
    cases: IndexMap<String, CaseRecord>,
    /// The crashes of each watched run that went through to its end.
    references: Vec<CrashRecord>,
    /// Whether one of those had nothing preloaded.
    has_plain_reference: bool,
}

impl CommandSession {
    pub fn new(plan: &CommandPlan, settings: SessionSettings) -> Self {
        Self {
            plan: plan.clone(),
            settings,
            cases: IndexMap::new(),
            references: Vec::new(),
            has_plain_reference: false,
        }
    }

    /// Runs one timed trial of each allocator, after the watched run of any that is new.
    pub fn run_trial(
        &mut self,
        contenders: &[&Contender],
        seed: TrialSeed,
    ) -> Vec<Result<Trial, Fault>> {
        self.admit_new(contenders);
        let is_fit = |contender: &&&Contender| self.cases[&contender.key].fault.is_none();
        let configs: Vec<_> = contenders.iter().filter(is_fit).map(|it| &it.config).collect();
        let mut runs = self.run_each(Observation::Timed, &configs, seed).into_iter();

        let mut all_watched = self.cases.values().filter_map(|case| case.watched.as_ref());
        let any_has_fault_signals = all_watched.any(|watched| watched.has_fault_signals);
        let mut outcomes = Vec::new();
        for contender in contenders {
            let case = &mut self.cases[&contender.key];
            // An allocator whose watched run was skipped goes by those of the others.
            let are_crashes_usual =
                case.watched.as_ref().map_or(any_has_fault_signals, |it| it.has_fault_signals);
            outcomes.push(match &case.fault {
                Some(fault) => Err(fault.clone()),
                None => {
                    let run = runs.next().expect("each fit allocator has run");
                    record_timed(case, run, are_crashes_usual)
                }
            });
        }
        outcomes
    }

    fn run_settings(&self, observation: Observation) -> RunSettings<'_> {
        let SessionSettings { timeout, counters, .. } = &self.settings;
        RunSettings { plan: &self.plan, observation, timeout: *timeout, counters, prefix: &[] }
    }

    /// Runs the workload once under each of `configs`, and gives the runs in the same order.
    fn run_each(
        &self,
        observation: Observation,
        configs: &[&LaunchConfig],
        seed: TrialSeed,
    ) -> Vec<Run> {
        let settings = self.run_settings(observation);
        let is_watched = observation == Observation::Watched;
        let service = self.plan.workload.service.as_ref();
        // The allocators take turns, except in a command's watched runs, whose times are not
        // reported.
        if self.settings.interleave == Interleave::Slices {
            match service {
                Some(service) => return service::run_in_turns(settings, service, configs, seed),
                None if !is_watched => return command::run_in_turns(settings, configs, seed),
                None => {}
            }
        }
        let mut order: Vec<_> = configs.iter().enumerate().collect();
        if !is_watched {
            fastrand::Rng::with_seed(seed.seed).shuffle(&mut order);
        }
        let mut runs = Vec::new();
        for (index, &config) in order {
            let run = match service {
                Some(service) => {
                    service::run_in_turns(settings, service, &[config], seed).remove(0)
                }
                None => command::run_whole(settings, config),
            };
            runs.push((index, run));
        }
        runs.sort_by_key(|&(index, _)| index);
        runs.into_iter().map(|(_, run)| run).collect()
    }

    fn watch(&self, contenders: &[&Contender]) -> Vec<Watched> {
        let configs: Vec<_> = contenders.iter().map(|contender| &contender.config).collect();
        let runs = self.run_each(Observation::Watched, &configs, TrialSeed::new(0, 0));
        let judge = |(run, it): (Run, &&Contender)| Watched::new(run, &it.config, &it.name);
        runs.into_iter().zip(contenders).map(judge).collect()
    }

    /// Warms up, watches and judges each allocator that has not run yet.
    fn admit_new(&mut self, contenders: &[&Contender]) {
        let mut new = Vec::new();
        for &contender in contenders {
            if self.cases.get(&contender.key).is_some_and(CaseRecord::is_judged) {
                continue;
            }
            if self.settings.skips_watched_runs {
                let fault = self.check_fit(contender).err();
                self.cases.entry(contender.key.clone()).or_insert(CaseRecord::new(None, fault));
                continue;
            }
            let fault = self.check_fit(contender).and_then(|()| self.warm_up(contender)).err();
            if fault.is_none() {
                new.push(contender);
            }
            self.cases.insert(contender.key.clone(), CaseRecord::new(None, fault));
        }
        if new.is_empty() {
            return;
        }
        let all_watched = self.watch(&new);
        for (contender, watched) in new.iter().zip(&all_watched) {
            self.add_reference(contender, watched);
        }
        for (contender, watched) in new.into_iter().zip(all_watched) {
            let mut warnings = watched.warnings();
            let fault = self.judge(contender, &watched, &mut warnings).err();
            if fault.is_some() {
                warnings.clear();
            }
            self.cases[&contender.key] =
                CaseRecord { warnings, ..CaseRecord::new(Some(watched), fault) };
        }
    }

    /// Fails if the workload cannot be run with this kind of allocator.
    fn check_fit(&self, contender: &Contender) -> Result<(), Fault> {
        let wants_build = self.plan.has_placeholders && self.plan.workload.mentions(PROGRAM);
        match (wants_build, &contender.config.own_program) {
            (true, None) => {
                Err(Fault::unsupported("the workload runs {program}, and it has no `program`"))
            }
            (false, Some(_)) => {
                Err(Fault::unsupported("it is a `program`, and the workload runs no {program}"))
            }
            _ => Ok(()),
        }
    }

    /// Runs a command's warm-up. A service has its own, against each server.
    fn warm_up(&self, contender: &Contender) -> Result<(), Fault> {
        if self.plan.workload.service.is_none() {
            for _ in 0..self.plan.workload.warmup {
                command::run_whole(self.run_settings(Observation::Timed), &contender.config)
                    .trial?;
            }
        }
        Ok(())
    }

    fn add_reference(&mut self, contender: &Contender, watched: &Watched) {
        if watched.trial.is_ok() {
            self.references.push(watched.crashes.clone());
            self.has_plain_reference |= contender.config.variables.is_empty();
        }
    }

    /// Fails if the watched run shows that the allocator may not be timed.
    fn judge(
        &mut self,
        contender: &Contender,
        watched: &Watched,
        warnings: &mut Vec<String>,
    ) -> Result<(), Fault> {
        if let Some(fault) = watched.certain_fault(self.settings.timeout) {
            return Err(fault.clone());
        }
        self.check_crashes(contender, watched, warnings)?;
        watched.check_loaded(&self.plan, &contender.config)?;
        // If the watched run failed, try it again. A program that fails again is taken to fail
        // because it is watched, and its timed runs decide. If it passes this time, watching was
        // not the cause, so the first failure counts.
        if let Err(fault) = &watched.trial
            && self.watch(&[contender])[0].trial.is_ok()
        {
            return Err(fault.clone());
        }
        Ok(())
    }

    fn check_crashes(
        &mut self,
        contender: &Contender,
        watched: &Watched,
        warnings: &mut Vec<String>,
    ) -> Result<(), Fault> {
        let own = &watched.crashes;
        let Some(first) = own.crashes.first() else { return Ok(()) };
        let unexcused = |references: &[CrashRecord]| {
            references.iter().find_map(|reference| own.crash_absent_from(reference))
        };
        // Every reference has these crashes, but each had an allocator or settings that may be at
        // fault. So add a reference with neither.
        if unexcused(&self.references).is_none()
            && !self.has_plain_reference
            && contender.config.own_program.is_none()
        {
            // Nothing is preloaded, so the system's `malloc` serves.
            let config = LaunchConfig::null_allocator()?;
            let plain = Contender { key: String::new(), name: "system".into(), config };
            let watched = self.watch(&[&plain]).remove(0);
            self.add_reference(&plain, &watched);
        }
        // A user's own build has no run without its allocator. Until a second build has run, there
        // is nothing to compare with, so no crash is excused.
        let is_lone_build = contender.config.own_program.is_some() && self.references.len() < 2;
        let culprit = if is_lone_build { Some(first) } else { unexcused(&self.references) };
        let Some(culprit) = culprit else {
            let finding = if self.references.is_empty() {
                "in a watched run. No such run succeeded, so the cause is unknown"
            } else {
                "under every allocator, so that is taken to be part of the work"
            };
            warnings.push(format!("{} {finding}", crashes::describe(first)));
            return Ok(());
        };
        let cause = format!("{}{}", crashes::describe(culprit), last_lines(&watched.errors));
        Err(Fault::new(Status::Crashed, cause))
    }

    /// Runs the workload once, as a timed run would be, and keeps nothing of it.
    pub fn run_once(&self, config: &LaunchConfig) -> Result<(), Fault> {
        self.run_each(Observation::Timed, &[config], TrialSeed::new(0, 0)).remove(0).trial.map(drop)
    }

    /// Runs a command once with `prefix` before it, so that Callgrind can count its work.
    pub fn run_with_prefix(
        &self,
        config: &LaunchConfig,
        prefix: &[OsString],
        timeout: Duration,
    ) -> Result<(), Fault> {
        if self.plan.workload.service.is_some() {
            return Err(Fault::unsupported("a service is not run in the simulator"));
        }
        let settings = RunSettings { prefix, timeout, ..self.run_settings(Observation::Timed) };
        command::run_whole(settings, config).trial.map(drop)
    }

    /// What the runs so far have shown of the allocator with this key.
    pub fn findings(&self, key: &str) -> Findings {
        let Some((index, _, case)) = self.cases.get_full(key) else { return Findings::default() };
        let Some(watched) = &case.watched else { return Findings::default() };
        // An allocator that cannot run this workload has a record too, but no run.
        let first_watched = self.cases.values().position(|case| case.watched.is_some());
        let runs = Runs {
            watched: watched.trial.as_ref().ok(),
            cost_of_watching_ns: watched.cost_of_watching_ns,
            was_watched_first: first_watched == Some(index) && self.plan.workload.warmup == 0,
            timed: &case.timed,
            is_output_repeatable: self.is_output_repeatable(),
        };
        Findings {
            processes: watched.proof.processes.clone(),
            warnings: [case.warnings.clone(), runs.warnings()].concat(),
            samples: case.samples.clone(),
        }
    }

    /// Whether a difference in output would mean anything: some two runs had the same output.
    /// Output that holds a time differs in every run. So may output that holds the user's own
    /// measurements, and a workload with `metrics` never counts as repeatable.
    fn is_output_repeatable(&self) -> bool {
        let mut seen = HashSet::new();
        let mut checksums = self.cases.values().flat_map(|case| {
            let watched = case.watched.iter().filter_map(|watched| watched.trial.as_ref().ok());
            watched.chain(&case.timed).filter_map(|trial| trial.checksum.as_ref())
        });
        self.plan.workload.metrics.is_empty() && checksums.any(|checksum| !seen.insert(checksum))
    }
}

/// Adds a timed run to its case, and gives its trial.
fn record_timed(case: &mut CaseRecord, run: Run, are_crashes_usual: bool) -> Result<Trial, Fault> {
    let trial = run.trial?;
    // Nothing traces a timed run, but the launcher does see how an orphan dies. That is ignored if
    // the watched run had crash signals too, such as `SIGSEGV`.
    if let Some(crash) = run.crashes.first()
        && !are_crashes_usual
    {
        let cause = format!("{}{}", crashes::describe(crash), last_lines(&run.errors));
        return Err(Fault::new(Status::Crashed, cause));
    }
    if case.timed.is_empty() {
        case.samples = run.samples;
    }
    case.timed.push(trial.clone());
    Ok(trial)
}
