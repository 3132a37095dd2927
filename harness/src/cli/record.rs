//! `weir record`.

use std::ffi::OsString;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use weir_workloads::trace::recordings;

use crate::base::error::{Context, Error, Outcome, Result};
use crate::base::files;
use crate::base::interrupt;
use crate::harness::Registry;
use crate::render;
use crate::system::libraries::{Embedded, Program};

/// Records a program's allocations
#[derive(clap::Args)]
#[command(
    after_help = "The program keeps its input, output and exit status. The first process that allocates gets TRACE, \
                        and later ones get TRACE.2.NAME and so on.\n\nExample:\n  weir record --out app.trace -- python3 script.py"
)]
pub(super) struct Args {
    /// The trace to write
    #[arg(long, value_name = "TRACE")]
    out: PathBuf,
    /// The program and its arguments; no shell reads them
    #[arg(required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
}

pub(super) fn run(args: Args, _: &Registry) -> Result<Outcome> {
    files::check_writable(&args.out)?;
    Program::find(&args.command, Path::new(".")).map_err(Error::new)?;
    let mut preload = OsString::from(Embedded::Recorder.path().map_err(Error::new)?);
    std::env::var_os("LD_PRELOAD").inspect(|others| {
        [" ".as_ref(), others.as_os_str()].iter().for_each(|it| preload.push(it))
    });
    let spool = tempfile::Builder::new()
        .prefix("weir-spool-")
        .tempdir()
        .context("cannot make a scratch folder")?;

    // Ctrl-C is for the program, and what it did until then is still wanted.
    interrupt::catch();
    let mut command = Command::new(&args.command[0]);
    command
        .args(&args.command[1..])
        .env("LD_PRELOAD", preload)
        .env("WEIR_SPOOL", std::path::absolute(spool.path()).context("the scratch folder")?);
    let status = command.status().context(args.command[0].display())?;

    let recordings = recordings(spool.path()).context("cannot read the recording")?;
    if recordings.is_empty() {
        render::warn("the program never called malloc, so no trace is written");
    }
    for (recording, number) in recordings.iter().zip(1..) {
        let name: String = recording
            .program
            .chars()
            .filter(|it| it.is_alphanumeric() || "+-_".contains(*it))
            .collect();
        let path = if number == 1 || files::is_stream(&args.out) {
            args.out.clone()
        } else {
            args.out.with_added_extension(format!("{number}.{name}"))
        };
        let calls = files::write_with(&path, |out| recording.convert(out))?;
        render::say(format_args!("weir: {calls} calls of {name} are in {}", path.display()));
        if !recording.is_whole {
            render::warn(
                "that recording stopped early, for lack of room or of rights in the scratch \
                    folder; TMPDIR moves it",
            );
        }
    }
    Ok(Outcome(status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1) as u8))
}
