//! The flags that describe a command or a service without a suite, for `exec` and `tune`.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::options;
use crate::base::error::{Context, Error, Result, quoted};
use crate::model::command::{CommandWorkload, INPUT, MAX_ROUNDS, MAX_WARMUP, Service, Words};
use crate::model::metric::MetricSpec;
use crate::model::suite::{self, Suite, WorkloadKind, WorkloadSpec};

#[derive(clap::Args, Clone)]
#[command(next_help_heading = "The command")]
pub(super) struct ProgramOptions {
    /// Standard input for each run. Several make a workload each [default: none]
    #[arg(long, value_name = "FILE", requires = "command")]
    stdin: Vec<PathBuf>,
    /// Takes the place of {input} in the command. Several make a workload each
    #[arg(long, value_name = "WORD", requires = "command")]
    input: Vec<String>,
    /// Runs before each run, neither timed nor preloaded. It is split into words, but no shell runs
    #[arg(long, value_name = "WORDS", value_parser = words, requires = "command")]
    prepare: Option<Words>,
    /// The same, after each run
    #[arg(long, value_name = "WORDS", value_parser = words, requires = "command")]
    cleanup: Option<Words>,
    /// Runs that are thrown away
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(..=MAX_WARMUP), requires = "command")]
    warmup: Option<u64>,
    /// The exit statuses that count as success [default: 0]
    #[arg(long, value_name = "0,1", value_delimiter = ',', requires = "command")]
    exit_codes: Vec<u8>,
    /// A number in the output. NAME:higher or NAME:lower says which way is better
    #[arg(long, value_name = "NAME=REGEX", value_parser = MetricSpec::parse, requires = "command")]
    metric: Vec<MetricSpec>,
    /// Makes the command a service, and runs this against it. {port} is each server's port
    #[arg(long, value_name = "WORDS", value_parser = words, requires = "command")]
    load: Option<Words>,
    /// Runs of the load against each live service [default: 5]
    #[arg(long, value_name = "N", value_parser = options::count(MAX_ROUNDS), requires = "load")]
    rounds: Option<usize>,
    /// The wait before the last reading of a service's memory [default: 1s]
    #[arg(long, value_name = "10s", value_parser = wait, requires = "load")]
    pub idle: Option<Duration>,
}

/// Splits a text as a shell would, but expands nothing.
fn words(text: &str) -> Result<Words, String> {
    let words = shell_words::split(text).map_err(|error| error.to_string())?;
    if words.is_empty() {
        return Err("expected a program and its arguments".into());
    }
    // Refuse a shell's operators. With no shell, the first program would get them as arguments, and
    // the rest would not run. A text with any quoting is let through, since the operator may be a
    // quoted argument, and the split words do not show that.
    let operators = ["&&", "||", "|", ">", ">>", "<", "2>&1"];
    let has_quotes = text.contains(['\'', '"', '\\']);
    match words.iter().find(|word| operators.contains(&word.as_str()) && !has_quotes) {
        Some(operator) => Err(format!(
            "no shell runs these words, so {} means nothing; use sh -c '…', or quote it",
            quoted(operator)
        )),
        None => Ok(words.into_iter().map(Into::into).collect()),
    }
}

fn wait(text: &str) -> Result<Duration, &'static str> {
    suite::parse_duration(text).map(Duration::from_millis).ok_or("expected a time such as 10s")
}

impl ProgramOptions {
    /// A suite with no allocators, whose workloads run `command` on each input.
    pub fn into_suite(self, command: Vec<OsString>) -> Result<Suite> {
        let program = Path::new(&command[0]).file_name().unwrap_or_default();
        let name = program.to_string_lossy().into_owned();
        let mut workload = CommandWorkload::new(command);
        workload.prepare = self.prepare;
        workload.cleanup = self.cleanup;
        workload.warmup = self.warmup.unwrap_or(0) as usize;
        if !self.exit_codes.is_empty() {
            workload.exit_codes = self.exit_codes;
        }
        for metric in self.metric {
            if workload.metrics.iter().any(|earlier| earlier.name == metric.name) {
                return Err(Error::new(format!(
                    "the metric {} is given twice",
                    quoted(&metric.name)
                )));
            }
            workload.metrics.push(metric);
        }
        workload.service = self.load.map(|load| Service {
            rounds: self.rounds.unwrap_or(Service::DEFAULT_ROUNDS),
            idle: self.idle.unwrap_or(Service::DEFAULT_IDLE),
            ..Service::new(load)
        });

        let mut suite = Suite::empty(&name, std::env::current_dir().context("the current folder")?);
        let variants = with_each_stdin(with_each_input(workload, &self.input)?, &self.stdin);
        let is_alone = variants.len() == 1;
        for Variant { labels, workload } in variants {
            let name =
                if is_alone { name.clone() } else { format!("{name}[{}]", labels.join(",")) };
            if suite.workloads.iter().any(|earlier| earlier.name == name) {
                return Err(Error::new(format!("the input of {} is given twice", quoted(&name))));
            }
            let kind = WorkloadKind::Command(workload.into());
            suite.workloads.push(WorkloadSpec {
                name,
                allocators: None,
                processes: Vec::new(),
                kind,
            });
        }
        Ok(suite)
    }
}

/// The command on one of its inputs.
#[derive(Clone)]
struct Variant {
    /// What tells it from the others, for its name.
    labels: Vec<String>,
    workload: CommandWorkload,
}

/// A variant for each input, which replaces `{input}`. With no inputs, the workload as it is.
fn with_each_input(workload: CommandWorkload, inputs: &[String]) -> Result<Vec<Variant>> {
    if inputs.is_empty() {
        return Ok(vec![Variant { labels: Vec::new(), workload }]);
    }
    let mut variants = Vec::new();
    for input in inputs {
        let mut filled = workload.clone();
        let load = filled.service.iter_mut().map(|service| &mut service.load);
        let hooks = filled.prepare.iter_mut().chain(&mut filled.cleanup);
        for word in load.chain(hooks).chain([&mut filled.words]).flatten() {
            if let Some(text) = word.to_str() {
                *word = text.replace(INPUT, input).into();
            }
        }
        if filled == workload {
            return Err(Error::new("--input is given, but the command has no {input}")
                .help("write {input} where the input belongs, or use --stdin"));
        }
        variants.push(Variant { labels: vec![input.clone()], workload: filled });
    }
    Ok(variants)
}

/// Each variant with each file as its standard input. With no files, the variants as they are.
fn with_each_stdin(variants: Vec<Variant>, files: &[PathBuf]) -> Vec<Variant> {
    if files.is_empty() {
        return variants;
    }
    let mut all = Vec::new();
    for variant in variants {
        for file in files {
            let mut variant = variant.clone();
            variant.workload.stdin = Some(file.clone());
            variant.labels.push(file.to_string_lossy().into_owned());
            all.push(variant);
        }
    }
    all
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn words_are_split_as_by_a_shell_and_nothing_is_expanded() {
        assert_eq!(
            words(r#"echo 'a b' "$HOME" c\ d *"#).unwrap(),
            ["echo", "a b", "$HOME", "c d", "*"]
        );
        assert_eq!(words("sh -c 'a && b'").unwrap(), ["sh", "-c", "a && b"]);
        assert!(words("make clean && sync").unwrap_err().contains("sh -c"));
        assert!(words("echo 'open").is_err() && words("  ").is_err());
    }
}
