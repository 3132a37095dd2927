//! The command line. Each command reads its flags, calls the layers below, and prints the answer.
//!
//! To add a command, write a file with an `Args` struct and a `run` function, and give it a `mod`
//! line and a line in `commands!`. The doc comments of `Args` and its fields are the command's help
//! text.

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
mod profile;
mod program;
mod record;
mod replay;
mod report;
mod run;
mod schema;
mod show;
mod tune;

use clap::Parser;

use crate::base::error::{Outcome, Result};
use crate::model::registry::Registry;

/// Declares a subcommand for each `Variant => module`, in the order in which the help lists them.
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
    Show => show,
    Profile => profile,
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

/// Parses the process's arguments, and runs the command that they name.
pub(crate) fn dispatch(registry: &Registry) -> Result<Outcome> {
    Cli::parse().command.run(registry)
}
