//! `weir completions`: generates a shell's completion script from the definitions of the commands.

use clap::CommandFactory;

use crate::base::error::{Outcome, Result};
use crate::base::streams::print;
use crate::model::registry::Registry;

/// Prints a completion script for a shell
#[derive(clap::Args)]
#[command(after_help = "Example:\n  weir completions fish > ~/.config/fish/completions/weir.fish")]
pub(super) struct Args {
    /// The shell that will read the script
    shell: clap_complete::Shell,
}

pub(super) fn run(args: Args, _: &Registry) -> Result<Outcome> {
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut super::Cli::command(), "weir", &mut script);
    print(&String::from_utf8_lossy(&script))?;
    Ok(Outcome::DONE)
}
