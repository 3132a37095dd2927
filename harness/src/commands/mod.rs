//! The command line. A command is one file here, with a documented `Args` and a `run` function,
//! a `mod` line, and a line in `commands!`.

mod completions;

use clap::Parser;

use crate::Harness;
use crate::error::{Outcome, Result};

macro_rules! commands {
    ($($variant:ident => $module:ident,)*) => {
        #[derive(clap::Subcommand)]
        enum Command {
            $($variant(Box<$module::Args>),)*
        }

        impl Command {
            fn run(self, harness: &Harness) -> Result<Outcome> {
                match self {
                    $(Self::$variant(args) => $module::run(*args, harness),)*
                }
            }
        }
    };
}

commands! {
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

pub(crate) fn dispatch(harness: &Harness) -> Result<Outcome> {
    Cli::parse().command.run(harness)
}
