//! Writes an arena's event log to its file, without allocating.
//!
//! Only the outermost call on a thread is logged. What it asks of the layers below is left out,
//! since a replay of the outer call asks that again. A call may also *note* what happened within it,
//! such as a collection. Those lines come before the call's own.

use core::fmt;
use std::fs::File;
use std::io::{self, Write};

use crate::os;
use crate::sync::{Guard, Lock};
use crate::thread::Flag;

/// The version of the format, which the log's first line gives.
const FORMAT_VERSION: u32 = 1;
/// The bytes that are gathered for one write to the file.
const BUFFER_SIZE: usize = 8192;

/// A level of detail. Each includes the one before.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Switch {
    /// The calls of the arena and its pools, and the making and dropping of allocation points.
    Calls = 1,
    /// Also each call of an allocation point, of which there are far more.
    Buffers,
}

pub(crate) struct Log {
    /// `None` if the arena has no log.
    level: Option<Switch>,
    /// A call holds this throughout, so that the lines are in the order of the effects.
    order: Lock<()>,
    /// It is held for one line at a time, and no other lock is taken meanwhile.
    writer: Lock<Writer>,
}

impl Log {
    /// A log that records nothing.
    pub const fn off() -> Self {
        Self {
            level: None,
            order: Lock::new(()),
            writer: Lock::new(Writer { file: None, buffer: [0; _], len: 0 }),
        }
    }

    /// Turns the log on, and writes its first line.
    pub fn start(&mut self, file: File, level: Switch) {
        self.level = Some(level);
        let writer = self.writer.get_mut();
        writer.file = Some(file);
        let level_name = match level {
            Switch::Calls => "calls",
            Switch::Buffers => "buffers",
        };
        writer.write_line(format_args!("weir-events {FORMAT_VERSION} {level_name}"));
    }

    /// Called before a call whose line belongs to the level `switch`. `None` if the log is off, or
    /// if this thread is within another logged call.
    #[inline]
    pub fn begin(&self, switch: Switch) -> Option<Entry<'_>> {
        let level = self.level?;
        if Flag::IN_LOGGED_CALL.is_set() {
            return None;
        }
        Flag::IN_LOGGED_CALL.set(true);
        let turn = if level >= switch { Some(self.order.lock()) } else { None };
        Some(Entry { log: self, turn })
    }

    /// Whether it has the lines of the level `switch`.
    pub fn has(&self, switch: Switch) -> bool {
        self.level.is_some_and(|level| level >= switch)
    }

    /// Writes a line, which starts with the thread's ID and whether it has a permit.
    pub fn note(&self, event: fmt::Arguments<'_>) {
        let thread = os::thread_id();
        let permit = u8::from(Flag::PERMIT.is_set());
        self.writer.lock().write_line(format_args!("{thread} {permit} {event}"));
    }
}

/// An outermost call that is under way.
pub(crate) struct Entry<'a> {
    log: &'a Log,
    /// The log's `order`. A call that is too detailed for the log does not hold that, and only keeps
    /// its inner calls out.
    turn: Option<Guard<'a, ()>>,
}

impl Entry<'_> {
    /// Writes the call's line.
    pub fn finish(self, call: fmt::Arguments<'_>) {
        if self.turn.is_some() {
            self.log.note(call);
        }
    }
}

impl Drop for Entry<'_> {
    fn drop(&mut self) {
        Flag::IN_LOGGED_CALL.set(false);
    }
}

/// A buffered writer whose buffer is not on the heap. Its methods never fail: if the file does, it
/// gives one warning, and discards all that follows.
struct Writer {
    file: Option<File>,
    buffer: [u8; BUFFER_SIZE],
    len: usize,
}

impl Writer {
    fn write_line(&mut self, line: fmt::Arguments<'_>) {
        let _ = writeln!(self, "{line}");
    }
}

impl Write for Writer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.len == BUFFER_SIZE {
            self.flush()?;
        }
        let count = bytes.len().min(BUFFER_SIZE - self.len);
        self.buffer[self.len..][..count].copy_from_slice(&bytes[..count]);
        self.len += count;
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        if let Some(file) = &mut self.file
            && let Err(error) = file.write_all(&self.buffer[..self.len])
        {
            os::warn(format_args!("the event log ends here: {}", error.kind()));
            self.file = None;
        }
        self.len = 0;
        Ok(())
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        let _ = self.flush();
    }
}
