//! Traces: reading any format as one stream of events, summing it up, and writing weir's own.

mod formats;
mod raw;
mod summary;
pub(crate) mod tracker;

use std::path::{Path, PathBuf};

pub use formats::native::Writer;
pub use raw::{Recording, recordings};
pub use summary::{Bands, Summary};

use crate::Error;
use crate::input::{Input, Lines, decode};
use crate::sizes::Profile;
use tracker::Tracker;

/// What a program did. A block is named by any number above 0 that no other live block has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// The block 0 means that the call failed. The alignment 0 is that of `malloc`.
    #[expect(missing_docs, reason = "the fields' names say it all")]
    Alloc { thread: u64, block: u64, size: u64, align: u64, is_zeroed: bool },
    /// Either block may be 0.
    #[expect(missing_docs, reason = "the fields' names say it all")]
    Realloc { thread: u64, old: u64, new: u64, size: u64 },
    /// The block may be 0.
    #[expect(missing_docs, reason = "the fields' names say it all")]
    Free { thread: u64, block: u64 },
    /// The thread has exited.
    ThreadEnd(u64),
    /// No call: a block has another name from now on. Its address can then be used again while its
    /// `realloc` is still under way.
    Rename(u64, u64),
}

/// A trace in one of the formats.
pub(crate) trait Source {
    fn next(&mut self) -> Result<Option<Event>, Error>;
    /// An error at the event that was given last.
    fn error(&self, problem: String) -> Error;
    /// Once there are no more events: whether the trace ended too soon.
    fn is_cut_off(&self) -> bool;
}

pub(crate) struct Reader {
    pub path: PathBuf,
    pub format: &'static formats::Format,
    pub source: Box<dyn Source>,
}

pub(crate) enum Opened {
    Trace(Reader),
    Profile(Profile),
}

pub(crate) fn open(path: &Path) -> Result<Opened, Error> {
    let input = Input::open(path)?;
    let text = decode(input.start()).0;
    if let Some(format) =
        formats::ALL.iter().find(|format| (format.recognizes)(input.start(), &text))
    {
        return Ok(Opened::Trace(Reader {
            path: path.into(),
            format,
            source: (format.open)(input)?,
        }));
    }
    if Profile::recognizes(&text) {
        return Profile::from_input(input).map(Opened::Profile);
    }
    let names: Vec<_> = formats::ALL.iter().map(|format| format.name).collect();
    let problem = if input.start().is_empty() {
        "it is empty".into()
    } else {
        format!("it is no trace ({}) and no size profile", names.join(", "))
    };
    Err(Error::file(path, problem))
}

/// Reads a whole trace or profile, and sums it up.
pub fn summarize(path: &Path) -> Result<Summary, Error> {
    match open(path)? {
        Opened::Trace(reader) => Tracker::follow(reader, &mut ()),
        Opened::Profile(profile) => Ok(Summary::of_profile(&profile)),
    }
}

/// Gives `take` each line of a text, however it is packed and encoded. Says whether it was cut off.
pub fn for_each_line(
    path: &Path,
    mut take: impl FnMut(&str) -> Result<(), String>,
) -> Result<bool, Error> {
    let mut lines = Lines::new(Input::open(path)?);
    while let Some(line) = lines.next()? {
        if let Err(problem) = take(&String::from_utf8_lossy(line)) {
            return if lines.is_unfinished && lines.number > 1 {
                Ok(true)
            } else {
                Err(lines.error(problem))
            };
        }
    }
    Ok(lines.is_cut_off)
}
