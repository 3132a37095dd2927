//! `weir_format_statistics`, which `include/weir.h` describes.

use std::ffi::c_int;
use std::fmt::{self, Write};

use weir_alloc::{StatisticsFormat, Weir};

use crate::c::set_errno;

/// The values of `enum weir_statistics_format`, from 0.
const FORMATS: [StatisticsFormat; 3] =
    [StatisticsFormat::Text, StatisticsFormat::Json, StatisticsFormat::Prometheus];

/// A caller's buffer. It keeps what fits, and counts the rest.
struct Buffer {
    start: *mut u8,
    /// The bytes of text that fit.
    room: usize,
    length: usize,
}

impl Write for Buffer {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let kept = text.len().min(self.room.saturating_sub(self.length));
        if kept > 0 {
            // SAFETY: these bytes lie within the room.
            unsafe { self.start.add(self.length).copy_from_nonoverlapping(text.as_ptr(), kept) };
        }
        self.length += text.len();
        Ok(())
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn weir_format_statistics(start: *mut u8, size: usize, format: c_int) -> usize {
    let mut buffer = Buffer { start, room: size.saturating_sub(1), length: 0 };
    match usize::try_from(format).ok().and_then(|index| FORMATS.get(index)) {
        Some(&format) => {
            // This buffer never fails.
            let _ = write!(buffer, "{}", Weir.statistics().display(format));
        }
        None => set_errno(libc::EINVAL),
    }
    if size > 0 {
        // SAFETY: the caller gives `size` bytes, which is one more than the room.
        unsafe { start.add(buffer.length.min(buffer.room)).write(0) };
    }
    buffer.length
}
