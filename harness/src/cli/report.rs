//! `weir report`: reads results, tunings and a history, and writes them as an HTML page or an SVG
//! plot.

use std::path::{Path, PathBuf};

use super::profile::{self, SymbolOptions};
use crate::analysis::regression::history;
use crate::analysis::tune;
use crate::base::error::{Error, Outcome, Result};
use crate::base::files;
use crate::model::heap_profile::HeapProfile;
use crate::model::registry::Registry;
use crate::model::result;
use crate::render::report::{self, ReportInputs};
use crate::stats::USUAL_THRESHOLD;

/// Writes one self-contained page with plots
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  weir report result.json tuned.yaml.state --dir results --out report.html"
)]
pub(super) struct Args {
    /// Result files, heap profiles, and what `weir tune --format json` prints. Of several heap
    /// profiles, the page also shows what grew from the first to the last
    #[arg(value_name = "RESULT", required_unless_present = "dir")]
    files: Vec<PathBuf>,
    /// Adds the history in this folder
    #[arg(long)]
    dir: Option<PathBuf>,
    /// The page to write; a name that ends in .svg gets only the plot of the times, or the flame
    /// graph
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    #[command(flatten)]
    symbols: SymbolOptions,
}

pub(super) fn run(args: Args, _: &Registry) -> Result<Outcome> {
    let mut inputs = ReportInputs::default();
    let mut profiles = Vec::new();
    for path in &args.files {
        if HeapProfile::is_meant(path) {
            profiles.push(path.clone());
        } else if is_tuning_state(path)? {
            inputs.tunings.push(files::read_stored(path, "a tuning's state", tune::FORMAT)?);
        } else {
            inputs.results.push(result::Results::read(path)?);
        }
    }
    inputs.profiles = profile::findings_for_report(&profiles, &args.symbols)?;
    if let Some(dir) = &args.dir {
        inputs.trends = history::trends(&history::read(dir)?, USUAL_THRESHOLD);
    }
    let text = if args.out.extension().is_some_and(|extension| extension == "svg") {
        plot(&inputs)?
    } else {
        report::page(&inputs)
    };
    files::write(&args.out, &text)?;
    Ok(Outcome::DONE)
}

/// The one picture that stands for the inputs.
fn plot(inputs: &ReportInputs) -> Result<String> {
    if let Some(results) = inputs.results.first() {
        return Ok(report::plot(results));
    }
    let Some(profile) = inputs.profiles.first() else {
        return Err(Error::new("a plot needs a result file or a heap profile"));
    };
    report::flame_graph(profile).ok_or_else(|| Error::new("there is no memory to draw"))
}

/// Tells a tuning's state from a result file: only the state has the field `minimize`.
pub(super) fn is_tuning_state(path: &Path) -> Result<bool> {
    #[derive(serde::Deserialize)]
    struct Head {
        minimize: Option<serde::de::IgnoredAny>,
    }
    let newest_format = result::FORMAT.max(tune::FORMAT);
    let head: Head = files::read_stored(path, "a result file", newest_format)?;
    Ok(head.minimize.is_some())
}
