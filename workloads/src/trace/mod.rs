//! Traces: records of the calls that a real program made to its allocator.
//!
//! | Module | Job |
//! |---|---|
//! | `event` | The one form into which every format is read |
//! | `formats` | A reader for each format, and the writer of weir's own |
//! | `observer` | Lets another crate follow the blocks of a trace |
//! | `recording` | Converts the raw logs of `weir record` into weir's format |
//! | `summary` | The statistics of a trace |
//! | `tracker` | Turns events into a consistent series of calls, and fills in the summary |
//!
//! This file opens a trace of unknown format. Replaying it is the job of `replay`.

mod event;
mod formats;
mod observer;
mod recording;
mod summary;
pub(crate) mod tracker;

use std::path::{Path, PathBuf};

pub use event::Event;
pub use formats::native::Writer;
#[doc(hidden)]
pub use observer::{Observer, Origin};
pub use recording::{Recording, recordings};
pub use summary::{Bands, Summary};

use crate::error::Error;
use crate::input::{Input, Lines, decode};
use crate::sizes::Profile;
use event::EventSource;
use formats::Format;

/// An open trace, whose format has been recognized.
pub(crate) struct TraceReader {
    pub path: PathBuf,
    format: &'static Format,
    events: Box<dyn EventSource>,
}

/// What a file turned out to be. A size profile is accepted wherever a trace is.
pub(crate) enum OpenedFile {
    Trace(TraceReader),
    Profile(Profile),
}

/// Opens a trace or reads a size profile. The start of the content tells which, and in what format.
pub(crate) fn open(path: &Path) -> Result<OpenedFile, Error> {
    let input = Input::open(path)?;
    let first_bytes = input.first_bytes();
    let (first_text, _is_doubtful) = decode(first_bytes);

    let format = formats::ALL.iter().find(|format| (format.recognizes)(first_bytes, &first_text));
    if let Some(format) = format {
        let events = (format.open)(input)?;
        return Ok(OpenedFile::Trace(TraceReader { path: path.into(), format, events }));
    }
    if Profile::recognizes(&first_text) {
        return Ok(OpenedFile::Profile(Profile::from_input(input)?));
    }

    if first_bytes.is_empty() {
        return Err(Error::file(path, "it is empty"));
    }
    let names: Vec<_> = formats::ALL.iter().map(|format| format.name).collect();
    Err(Error::file(path, format!("it is no trace ({}) and no size profile", names.join(", "))))
}

/// Reads a whole trace or size profile, and returns its statistics.
pub fn summarize(path: &Path) -> Result<Summary, Error> {
    summarize_into(path, &mut tracker::IgnoreCalls)
}

/// As [`summarize`], and tells `observer` of each call. A size profile has none.
#[doc(hidden)]
pub fn summarize_with(path: &Path, observer: &mut impl Observer) -> Result<Summary, Error> {
    summarize_into(path, &mut observer::ObserverSink::new(observer))
}

fn summarize_into(path: &Path, sink: &mut impl tracker::CallSink) -> Result<Summary, Error> {
    match open(path)? {
        OpenedFile::Trace(reader) => tracker::track(reader, sink),
        OpenedFile::Profile(profile) => Ok(Summary::of_profile(&profile)),
    }
}

/// Calls `visit` with each line of a text file, however it is compressed and encoded. Returns
/// whether the file was cut off.
///
/// If `visit` refuses a line, the error names that line. But a refused last line that has no line
/// ending is taken as the place of a cut. That does not hold for a file's only line, since nothing
/// then shows that the format is right.
pub fn for_each_line(
    path: &Path,
    mut visit: impl FnMut(&str) -> Result<(), String>,
) -> Result<bool, Error> {
    let mut lines = Lines::new(Input::open(path)?);
    while let Some(line) = lines.next_line()? {
        if let Err(problem) = visit(&String::from_utf8_lossy(line)) {
            if lines.lacks_line_ending && lines.line_number > 1 {
                return Ok(true);
            }
            return Err(lines.error(problem));
        }
    }
    Ok(lines.is_cut_off)
}
