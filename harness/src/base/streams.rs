//! Writing to the standard streams, either of which may be closed or full.

use std::fmt::Display;
use std::io::{self, Write};
use std::sync::Mutex;

use indicatif::{ProgressBar, ProgressStyle};

use crate::base::error::{Context, Result};

/// Writes results to standard output. A reader that has gone away, such as `head`, is no error.
pub(crate) fn print(text: &str) -> Result<()> {
    let mut out = io::stdout().lock();
    match out.write_all(text.as_bytes()).and_then(|()| out.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        other => other.context("cannot write to standard output"),
    }
}

/// The bar that is on show, which a line of text must not be written through.
static BAR: Mutex<Option<ProgressBar>> = Mutex::new(None);

/// Writes a line to standard error.
pub(crate) fn say(text: impl Display) {
    let write = || _ = writeln!(io::stderr(), "{}", super::text::printable(&text.to_string()));
    match BAR.lock().ok().and_then(|bar| bar.clone()) {
        Some(bar) => bar.suspend(write),
        None => write(),
    }
}

pub(crate) fn warn(text: impl Display) {
    say(format_args!("warning: {text}"));
}

/// A progress bar on standard error, if that is a terminal. It is drawn only when it is stepped, so
/// never while a worker is timed.
pub(crate) struct Progress(ProgressBar);

impl Progress {
    pub fn new(steps: usize) -> Self {
        let style = ProgressStyle::with_template("{bar:24} {percent:>3}% {elapsed:>4} {wide_msg}")
            .expect("the template is valid");
        let bar = ProgressBar::new(steps as u64).with_style(style);
        BAR.lock().into_iter().for_each(|mut shown| *shown = Some(bar.clone()));
        Self(bar)
    }

    pub fn step(&self, doing: &str) {
        self.show(self.0.position() as usize + 1, doing);
    }

    pub fn show(&self, done: usize, doing: &str) {
        self.0.set_position(done as u64);
        self.0.set_message(super::text::printable(doing));
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}
