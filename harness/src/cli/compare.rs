//! `weir compare`: judges one stored result against another, and fails on a regression.
//! It measures nothing; `weir gate` is the command that does.

use std::path::PathBuf;

use super::gate::VerdictOptions;
use crate::analysis::regression::compare::compare;
use crate::base::error::{Outcome, Result};
use crate::model::registry::Registry;
use crate::model::result::Results;

/// Gives the gate's verdict from two stored results
#[derive(clap::Args)]
#[command(after_help = "Example:\n  weir compare main.json branch.json --format markdown")]
pub(super) struct Args {
    /// The result to compare with
    base: PathBuf,
    /// The result to judge
    new: PathBuf,
    #[command(flatten)]
    verdict: VerdictOptions,
}

pub(super) fn run(args: Args, _: &Registry) -> Result<Outcome> {
    args.verdict.check()?;
    let base = Results::read(&args.base)?;
    let new = Results::read(&args.new)?;
    let judgements = compare(&base, &new, args.verdict.threshold);
    let title = format!("{} against {}", args.new.display(), args.base.display());
    args.verdict.deliver(&judgements, &title)
}
