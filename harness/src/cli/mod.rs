//! The command line. A command is one file here, with a documented `Args` and a `run` function,
//! a `mod` line, and a line in `commands!`.

mod check;
mod compare;
mod completions;
mod doctor;
mod exec;
mod gate;
mod history;
mod inspect;
mod library;
mod list;
mod merge;
mod options;
mod record;
mod replay;
mod report;
mod run;
mod schema;
mod tune;

use clap::Parser;

use crate::base::error::{Outcome, Result};
use crate::model::registry::Registry;

macro_rules! commands {
    ($($variant:ident => $module:ident,)*) => {
        #[derive(clap::Subcommand)]
        enum Command {
            $($variant(Box<$module::Args>),)*
        }

        impl Command {
            fn run(self, registry: &Registry) -> Result<Outcome> {
                match self {
                    $(Self::$variant(args) => $module::run(*args, registry),)*
                }
            }
        }
    };
}

commands! {
    Run => run,
    Exec => exec,
    Record => record,
    Inspect => inspect,
    Replay => replay,
    Tune => tune,
    Gate => gate,
    Compare => compare,
    Report => report,
    History => history,
    Merge => merge,
    Check => check,
    List => list,
    Lib => library,
    Doctor => doctor,
    Schema => schema,
    Completions => completions,
}

/// Races memory allocators on patterns, traces and real programs.
#[derive(Parser)]
#[command(name = "weir", version, max_term_width = 80)]
#[command(
    after_help = "Exit status: 0 done, 1 a regression, 2 bad usage or input, 3 a case failed."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

pub(crate) fn dispatch(registry: &Registry) -> Result<Outcome> {
    Cli::parse().command.run(registry)
}
