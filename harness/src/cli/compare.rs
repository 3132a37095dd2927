//! `weir compare`.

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
    let judgements =
        compare(&Results::read(&args.base)?, &Results::read(&args.new)?, args.verdict.threshold);
    args.verdict
        .deliver(&judgements, &format!("{} against {}", args.new.display(), args.base.display()))
}
