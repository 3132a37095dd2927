//! The untimed run that each allocator has before its trials, and what is concluded from it.
//!
//! Every process of that run is traced, and has the monitor library in front of its allocator. So
//! it shows each crash, and whose `malloc` did the work, and the timed runs carry none of the cost.

use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::ExitStatus;
use std::time::Duration;

use super::crashes::CrashRecord;
use super::doubts::cost_of_watching_ns;
use super::instance::Run;
use super::proof::{Proof, prove};
use crate::model::command_plan::CommandPlan;
use crate::model::protocol::Fault;
use crate::model::result::{Status, Trial};
use crate::runner::launch_config::LaunchConfig;
use crate::system::libraries::Program;
use crate::system::processes::is_fault_signal;

/// If watching can have cost no more than this share of the timeout, it did not cause one.
const HARMLESS_SHARE_OF_TIMEOUT: f64 = 0.1;

/// What one watched run showed.
pub(super) struct Watched {
    pub trial: Result<Trial, Fault>,
    pub proof: Proof,
    pub crashes: CrashRecord,
    /// The end of the program's error output.
    pub errors: Vec<u8>,
    pub cost_of_watching_ns: f64,
    /// Whether a process of this run crashed, or sent another a crash signal such as `SIGSEGV`. If
    /// so, a crash in a timed run is taken to be usual for this program.
    pub has_fault_signals: bool,
    /// Whether its first process crashed, which nothing excuses.
    has_root_crashed: bool,
    was_tracing_refused: bool,
}

impl Watched {
    /// `allocator` is the name of the one that `config` is for.
    pub fn new(mut run: Run, config: &LaunchConfig, allocator: &str) -> Self {
        let mut proof = run.evidence.as_mut().map(|it| prove(it, allocator)).unwrap_or_default();
        // The allocator is inside the user's own build of the program, so no preload can have
        // failed.
        if config.own_program.is_some() {
            proof = proof.without_judgement();
        }
        let watch = run.evidence.as_ref().map(|evidence| &evidence.watch);
        let executions = watch.into_iter().flat_map(|watch| &watch.executions);
        let programs = executions.map(|execution| execution.name.clone()).collect();
        let root_signal = run.status.and_then(|status| ExitStatus::from_raw(status).signal());
        Self {
            trial: run.trial,
            cost_of_watching_ns: cost_of_watching_ns(
                watch.map_or(0, |watch| watch.stops),
                proof.malloc_calls(),
            ),
            has_fault_signals: !run.crashes.is_empty() || watch.is_some_and(|it| it.saw_sent_fault),
            has_root_crashed: root_signal.is_some_and(is_fault_signal),
            was_tracing_refused: watch.is_some_and(|watch| !watch.was_traced),
            crashes: CrashRecord { crashes: run.crashes, programs },
            errors: run.errors,
            proof,
        }
    }

    /// The run's fault, unless the watching itself may have caused it.
    pub fn certain_fault(&self, timeout: Duration) -> Option<&Fault> {
        let fault = self.trial.as_ref().err()?;
        let is_cheap =
            self.cost_of_watching_ns < HARMLESS_SHARE_OF_TIMEOUT * timeout.as_nanos() as f64;
        (self.has_root_crashed || fault.status == Status::Timeout && is_cheap).then_some(fault)
    }

    /// Fails if the allocator did not do most of the work.
    ///
    /// Where the run does not tell, the loader is asked about the command's first program.
    pub fn check_loaded(&self, plan: &CommandPlan, config: &LaunchConfig) -> Result<(), Fault> {
        if let Some(verdict) = &self.proof.verdict
            && (self.trial.is_ok() || config.own_program.is_some())
        {
            return verdict.clone();
        }
        let words = &plan.workload.words;
        // Such a program is known only once a run has been prepared, so there is no file to ask
        // about.
        if plan.is_made_for_each_run(&words[0]) {
            return Ok(());
        }
        let program = Program::find_in(words, Path::new(&plan.directory), &plan.search_path)
            .map_err(Fault::not_loaded)?;
        let variables = config.variables.iter().cloned();
        program.verify_malloc(config.library(), variables).map_err(Fault::not_loaded)
    }

    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = self.proof.warnings.clone();
        if let Err(fault) = &self.trial {
            warnings.push(format!(
                "it fails while it is watched, as a debugger or a setuid program may, so whose \
                 malloc its children have, and whether they crash, is not known: {}",
                fault.error
            ));
        } else if self.was_tracing_refused {
            warnings.push(
                "ptrace is forbidden here, so a child's crash is not seen if its parent ignores \
                 it, and short-lived processes are missing from the proof of whose malloc ran"
                    .into(),
            );
        } else if self.proof.verdict.is_none() {
            warnings.push("whose malloc did most of the work could not be seen".into());
        }
        warnings
    }
}
