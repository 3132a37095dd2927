//! Runs a program with the recorder preloaded, and writes its allocations as traces.

use std::ffi::OsString;
use std::path::Path;
use std::process::{Command, ExitStatus};

use weir_workloads::trace::recordings;

use crate::base::error::{Context, Error, Result};
use crate::base::streams::{say, warn};
use crate::base::{files, interrupt};
use crate::system::libraries::{Embedded, Program};

/// Runs the command `words`, and gives its exit status. The trace of the first process that
/// allocates goes to `out`, and those of later ones beside it.
pub(crate) fn record(words: &[OsString], out: &Path) -> Result<ExitStatus> {
    files::check_writable(out)?;
    Program::find(words, Path::new(".")).map_err(Error::new)?;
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
    let mut command = Command::new(&words[0]);
    command
        .args(&words[1..])
        .env("LD_PRELOAD", preload)
        .env("WEIR_SPOOL", std::path::absolute(spool.path()).context("the scratch folder")?);
    let status = command.status().context(words[0].display())?;

    let recordings = recordings(spool.path()).context("cannot read the recording")?;
    if recordings.is_empty() {
        warn("the program never called malloc, so no trace is written");
    }
    for (recording, number) in recordings.iter().zip(1..) {
        let name: String = recording
            .program
            .chars()
            .filter(|it| it.is_alphanumeric() || "+-_".contains(*it))
            .collect();
        let path = if number == 1 || files::is_stream(out) {
            out.to_owned()
        } else {
            out.with_added_extension(format!("{number}.{name}"))
        };
        let calls = files::write_with(&path, |out| recording.convert(out))?;
        say(format_args!("weir: {calls} calls of {name} are in {}", path.display()));
        if !recording.is_whole {
            warn(
                "that recording stopped early, for lack of room or of rights in the scratch \
                    folder; TMPDIR moves it",
            );
        }
    }
    Ok(status)
}
