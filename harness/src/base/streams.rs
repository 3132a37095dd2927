//! Writes to the standard streams: results to standard output, and messages and the progress bar to
//! standard error. Use this in place of `println!`, which panics if a stream is closed or full.

use std::fmt::Display;
use std::io::{self, Write};
use std::sync::Mutex;

use indicatif::{ProgressBar, ProgressStyle};

use super::text::printable;
use crate::base::error::{Context, Result};

/// Writes results to standard output. A reader that has gone away, such as `head`, is no error.
pub(crate) fn print(text: &str) -> Result<()> {
    let mut out = io::stdout().lock();
    match out.write_all(text.as_bytes()).and_then(|()| out.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        other => other.context("cannot write to standard output"),
    }
}

/// The latest progress bar. [`say`] hides it while it writes, so that the two do not mix on a line.
static CURRENT_BAR: Mutex<Option<ProgressBar>> = Mutex::new(None);

/// Writes a line to standard error, with control characters made harmless.
pub(crate) fn say(text: impl Display) {
    let write_line = || {
        // If standard error cannot be written, there is nowhere to report that.
        let _ = writeln!(io::stderr(), "{}", printable(&text.to_string()));
    };
    let current_bar = CURRENT_BAR.lock().ok().and_then(|bar| bar.clone());
    match current_bar {
        Some(bar) => bar.suspend(write_line),
        None => write_line(),
    }
}

/// Writes `warning: {text}` to standard error.
pub(crate) fn warn(text: impl Display) {
    say(format_args!("warning: {text}"));
}

/// A progress bar on standard error, if that is a terminal. It has no timer, and is redrawn only
/// when it is advanced, so never while a worker is timed.
pub(crate) struct Progress {
    bar: ProgressBar,
}

impl Progress {
    /// A bar that is full after this many steps. It disappears when it is dropped.
    pub fn new(steps: usize) -> Self {
        let style = ProgressStyle::with_template("{bar:24} {percent:>3}% {elapsed:>4} {wide_msg}")
            .expect("the template is valid");
        let bar = ProgressBar::new(steps as u64).with_style(style);
        if let Ok(mut current_bar) = CURRENT_BAR.lock() {
            *current_bar = Some(bar.clone());
        }
        Self { bar }
    }

    /// Advances by one step, and shows `doing` beside the bar.
    pub fn step(&self, doing: &str) {
        self.show(self.bar.position() as usize + 1, doing);
    }

    /// Moves to `done` steps, and shows `doing` beside the bar.
    pub fn show(&self, done: usize, doing: &str) {
        self.bar.set_position(done as u64);
        self.bar.set_message(printable(doing));
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
