//! Lines on standard error. They are put together on the stack, since the allocator cannot
//! allocate.

use core::fmt::{self, Write};

use super::preserving_errno;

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

/// Stops the program, for a fault after which no heap can be trusted.
#[cold]
pub(crate) fn die(message: fmt::Arguments<'_>) -> ! {
    warn(message);
    std::process::abort()
}
