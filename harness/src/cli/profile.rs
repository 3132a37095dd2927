//! `weir profile`: takes or reads a heap profile, prints its top call sites, and writes it with
//! symbols.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::ExitStatus;

use regex::Regex;

use crate::analysis::heap_profile::{Findings, Symbolizer, Wrappers};
use crate::base::error::{Error, Outcome, Result};
use crate::base::files;
use crate::base::streams::{say, warn};
use crate::base::units::size;
use crate::model::heap_profile::HeapProfile;
use crate::model::registry::Registry;
use crate::render::report::NamedFindings;
use crate::render::{self, Format};
use crate::runner::profile_request::request;
use crate::runner::profiler::{self, Preload, ProcessProfile};

/// Shows which lines of a program hold its memory
#[derive(clap::Args)]
#[command(
    after_help = "The program keeps its input, output and exit status. Of several processes, the one \
                  with the highest peak is shown and gets FILE. The others get files with their \
                  process ids.\n\nExample:\n  weir profile --out heap.pb.gz -- ./app input.txt\n  \
                  weir profile --pid 1234 --out later.pb.gz\n  \
                  weir profile earlier.pb.gz later.pb.gz"
)]
#[command(group(clap::ArgGroup::new("source").required(true).args(["profile", "pid", "command"])))]
pub(super) struct Args {
    /// A stored profile to show
    profile: Option<PathBuf>,
    /// A later one, to show what grew
    #[arg(conflicts_with_all = ["out", "peak"])]
    later: Option<PathBuf>,
    /// Asks a running process, which has profile_signal in its WEIR_CONF
    #[arg(long, value_parser = clap::value_parser!(i32).range(1..))]
    pid: Option<i32>,
    /// Writes the profile with its symbols, for `weir report` and `go tool pprof`
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// Writes the memory in use at the peak, in place of that at exit
    #[arg(long, requires = "out")]
    peak: bool,
    /// The mean bytes between samples [default: 64KiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_interval, conflicts_with_all = ["profile", "pid"])]
    sample_every: Option<u64>,
    /// Whether the command gets libweir.so preloaded
    #[arg(long, value_name = "WHEN", default_value = "auto", conflicts_with_all = ["profile", "pid"])]
    preload: Preload,
    /// How many call sites a table shows
    #[arg(long, value_name = "N", default_value_t = render::heap_profile::USUAL_SITES)]
    top: usize,
    #[command(flatten)]
    symbols: SymbolOptions,
    /// table, json, csv or markdown
    #[arg(long, default_value = "table", hide_possible_values = true)]
    format: Format,
    /// The program and its arguments; no shell reads them
    #[arg(last = true)]
    command: Vec<OsString>,
}

// How call sites get their names. `weir report` has these flags too.
#[derive(clap::Args)]
pub(super) struct SymbolOptions {
    /// In a heap profile, counts what the matching functions allocate for their callers
    #[arg(long, value_name = "REGEX")]
    skip: Vec<Regex>,
    /// Also looks here for a heap profile's debug files, programs and libraries
    #[arg(long, value_name = "FOLDER")]
    debug_dir: Vec<PathBuf>,
}

fn parse_interval(text: &str) -> Result<u64, &'static str> {
    let bytes = weir_alloc::params::parse_size(text);
    bytes.filter(|&bytes| bytes > 0).ok_or("it must be a size above 0, such as 64KiB")
}

pub(super) fn run(args: Args, _: &Registry) -> Result<Outcome> {
    args.format.require_general()?;
    if let Some(out) = &args.out {
        files::check_writable(out)?;
    }
    let mut symbolizer = Symbolizer::new(&args.symbols.debug_dir);
    let outcome = if let Some(path) = &args.profile {
        show_stored(path, &args, &mut symbolizer)
    } else if let Some(pid) = args.pid {
        let path = request(pid).map_err(|error| error.at(format_args!("process {pid}")))?;
        show_stored(&path, &args, &mut symbolizer)
    } else {
        run_command(&args, &mut symbolizer)
    };
    warn_of_missing_symbols(&symbolizer);
    outcome
}

fn show_stored(path: &Path, args: &Args, symbolizer: &mut Symbolizer) -> Result<Outcome> {
    let mut wrappers = Wrappers::new(&args.symbols.skip);
    let profile = read_with_symbols(path, symbolizer)?;
    let findings = match &args.later {
        Some(later) => growth(&profile, &read_with_symbols(later, symbolizer)?, &mut wrappers),
        None => Findings::of(&profile, &mut wrappers),
    };
    print(&findings, args)?;
    if let Some(out) = &args.out {
        write(profile, out, args)?;
    }
    Ok(Outcome::DONE)
}

fn run_command(args: &Args, symbolizer: &mut Symbolizer) -> Result<Outcome> {
    let run = profiler::profile(&args.command, args.sample_every, args.preload)?;
    let outcome = Outcome::of_program(run.status);
    let mut processes = run.processes.into_iter();
    let Some(mut main) = processes.next() else {
        let error = explain_no_profile(run.status);
        // The program's own failure is passed on. Its success must not hide that there is no file.
        if run.status.success() {
            return Err(error);
        }
        say(format_args!("error: {error}"));
        return Ok(outcome);
    };
    if let Some(signal) = run.status.signal() {
        warn(format_args!(
            "signal {signal} killed the command's first process, so it has no profile"
        ));
    }

    symbolizer.add_symbols(&mut main.profile);
    let findings = Findings::at_exit(&main.profile, &mut Wrappers::new(&args.symbols.skip));
    let others: Vec<_> = processes.filter(|process| process.peak_bytes > 0).collect();
    if let Some(out) = &args.out {
        write_process(main, out, args)?;
        for mut process in others {
            symbolizer.add_symbols(&mut process.profile);
            let path = path_of_process(out, process.pid);
            write_process(process, &path, args)?;
        }
    } else {
        say(format_args!("weir: this is the profile of {}", describe(&main)));
        if !others.is_empty() {
            say(format_args!("weir: --out would keep those of {} more processes", others.len()));
        }
    }
    print(&findings, args)?;
    Ok(outcome)
}

fn explain_no_profile(status: ExitStatus) -> Error {
    match status.signal() {
        Some(signal) => {
            Error::new(format!("signal {signal} killed the program before it wrote a profile"))
                .help(
                    "a profile is written at `exit`, so let the program handle the signal and exit",
                )
        }
        None => Error::new("the program wrote no profile").help(
            "a process writes one at `exit` if it has allocated from weir; one that calls `_exit`, \
             clears its environment or uses another allocator does not",
        ),
    }
}

fn describe(process: &ProcessProfile) -> String {
    let peak = size(process.peak_bytes as f64);
    format!("{} (process {}, peak {peak})", process.profile.program(), process.pid)
}

fn write_process(process: ProcessProfile, path: &Path, args: &Args) -> Result<()> {
    let description = describe(&process);
    write(process.profile, path, args)?;
    say(format_args!("weir: {} has the profile of {description}", path.display()));
    Ok(())
}

/// `out` with `.PID` before its extensions. A pipe or a device takes every profile itself.
fn path_of_process(out: &Path, pid: u32) -> PathBuf {
    if files::is_stream(out) {
        return out.to_owned();
    }
    let name = out.file_name().unwrap_or_default().as_bytes();
    let stem = out.file_prefix().unwrap_or_default().as_bytes();
    let numbered = [stem, format!(".{pid}").as_bytes(), &name[stem.len()..]].concat();
    out.with_file_name(OsString::from_vec(numbered))
}

fn write(mut profile: HeapProfile, path: &Path, args: &Args) -> Result<()> {
    if args.peak {
        profile.rewind_to_peak()?;
    }
    Wrappers::new(&args.symbols.skip).hide_from_pprof(&mut profile);
    profile.write(path)
}

fn print(findings: &Findings, args: &Args) -> Result<()> {
    let document = match args.format {
        Format::Csv => render::heap_profile::flat_table(findings),
        _ => render::heap_profile::document(findings, args.top),
    };
    args.format.print(&render::heap_profile::json(findings), &document)
}

/// What a report shows of these profiles: what grew from the first to the last, and then each.
pub(super) fn findings_for_report(
    paths: &[PathBuf],
    options: &SymbolOptions,
) -> Result<Vec<NamedFindings>> {
    let mut symbolizer = Symbolizer::new(&options.debug_dir);
    let mut wrappers = Wrappers::new(&options.skip);
    let mut profiles = Vec::new();
    let mut parts = Vec::new();
    for path in paths {
        let profile = read_with_symbols(path, &mut symbolizer)?;
        let findings = Findings::of(&profile, &mut wrappers);
        parts.push(NamedFindings { name: path.display().to_string(), findings });
        profiles.push(profile);
    }
    if let [earlier, .., later] = &profiles[..] {
        let name = format!("from {} to {}", parts[0].name, parts[parts.len() - 1].name);
        parts.insert(0, NamedFindings { name, findings: growth(earlier, later, &mut wrappers) });
    }
    warn_of_missing_symbols(&symbolizer);
    Ok(parts)
}

fn read_with_symbols(path: &Path, symbolizer: &mut Symbolizer) -> Result<HeapProfile> {
    let mut profile = HeapProfile::read(path)?;
    symbolizer.add_symbols(&mut profile);
    Ok(profile)
}

/// The difference, with a warning if it is likely to mislead.
fn growth(earlier: &HeapProfile, later: &HeapProfile, wrappers: &mut Wrappers) -> Findings {
    if earlier.build() != later.build() {
        warn(
            "the profiles are of different builds, so a line that moved looks like a new call site",
        );
    }
    if later.message.time_nanos < earlier.message.time_nanos {
        warn("the second profile is the older one, so what grew is shown as having shrunk");
    }
    Findings::of_growth(earlier, later, wrappers)
}

fn warn_of_missing_symbols(symbolizer: &Symbolizer) {
    for cause in symbolizer.failures() {
        warn(format_args!(
            "some calls have no names: {cause}; --debug-dir can name a copy's folder"
        ));
    }
}
