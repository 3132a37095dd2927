//! Lines on standard error. They are put together on the stack, since the allocator cannot
//! allocate.

use core::fmt::{self, Write};

use super::{errno, preserving_errno};

/// The most bytes in a line, with its newline.
const MAX_LINE: usize = 400;

/// A line that is being written. Every byte after the text is a newline.
struct Line {
    bytes: [u8; MAX_LINE],
    length: usize,
}

impl Write for Line {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let room = MAX_LINE - 1 - self.length;
        let taken = text.floor_char_boundary(room);
        self.bytes[self.length..][..taken].copy_from_slice(&text.as_bytes()[..taken]);
        self.length += taken;
        Ok(())
    }
}

/// Writes one line to standard error. A long line is cut.
#[cold]
#[inline(never)]
pub fn warn(message: fmt::Arguments<'_>) {
    let mut line = Line { bytes: [b'\n'; MAX_LINE], length: 0 };
    let _ = write!(line, "weir: {message}");
    // SAFETY: the text and the newline after it lie in the array.
    preserving_errno(|| unsafe {
        libc::syscall(libc::SYS_write, libc::STDERR_FILENO, line.bytes.as_ptr(), line.length + 1)
    });
}

/// Standard error, for text of any length. What it still holds is written when it is dropped.
pub(crate) struct StandardError {
    bytes: [u8; MAX_LINE],
    length: usize,
}

impl StandardError {
    pub fn new() -> Self {
        Self { bytes: [0; _], length: 0 }
    }

    fn flush(&mut self) -> fmt::Result {
        let length = core::mem::take(&mut self.length);
        let mut rest = &self.bytes[..length];
        preserving_errno(|| {
            while !rest.is_empty() {
                // SAFETY: the kernel only reads the bytes.
                let written = unsafe {
                    libc::syscall(libc::SYS_write, libc::STDERR_FILENO, rest.as_ptr(), rest.len())
                };
                match written {
                    1.. => rest = &rest[written as usize..],
                    -1 if errno() == libc::EINTR => {}
                    _ => return Err(fmt::Error),
                }
            }
            Ok(())
        })
    }
}

impl Write for StandardError {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for byte in text.bytes() {
            if self.length == self.bytes.len() {
                self.flush()?;
            }
            self.bytes[self.length] = byte;
            self.length += 1;
        }
        Ok(())
    }
}

impl Drop for StandardError {
    fn drop(&mut self) {
        let _ = self.flush();
    }
}

/// Stops the program, for a fault after which no heap can be trusted.
#[cold]
pub(crate) fn die(message: fmt::Arguments<'_>) -> ! {
    warn(message);
    std::process::abort()
}
