//! Takes in one of a program's output streams, on a thread of its own.

use std::io::{self, PipeReader, Read};
use std::sync::{Arc, Mutex};

use rustix::event::{PollFd, PollFlags, poll};

use super::lock;
use crate::base::files::Digest;

/// How much of the end of a stream is kept for messages…
pub(super) const MESSAGE_BYTES: usize = 4096;
/// …and how much where patterns are to be matched against it.
pub(super) const SEARCHED_BYTES: usize = 8 << 20;
/// The most that a pipe holds, unless the machine's limit has been raised.
const MAX_PIPE_BYTES: usize = 1 << 20;

/// What has been read of a stream so far. The reading thread and `Output::end` both add to it.
struct Captured {
    digest: Digest,
    end: Vec<u8>,
    kept_bytes: usize,
    buffer: Vec<u8>,
}

impl Captured {
    /// Reads once without waiting. Gives 0 at the end of the stream.
    fn read_from(&mut self, mut pipe: &PipeReader) -> io::Result<usize> {
        let count = pipe.read(&mut self.buffer)?;
        let bytes = &self.buffer[..count];
        self.digest = self.digest.add(bytes);
        self.end.extend(bytes);
        // Trim only at twice the size, so that the bytes are not moved at every read.
        if self.end.len() > 2 * self.kept_bytes {
            self.end.drain(..self.end.len() - self.kept_bytes);
        }
        Ok(count)
    }
}

/// A stream's digest, and its last bytes.
pub(super) struct Output {
    pipe: Arc<PipeReader>,
    captured: Arc<Mutex<Captured>>,
}

impl Output {
    /// Keeps at least the last `kept_bytes` of what comes through `pipe`.
    pub fn capture(pipe: PipeReader, kept_bytes: usize) -> io::Result<Self> {
        rustix::io::ioctl_fionbio(&pipe, true)?;
        let captured = Captured {
            digest: Digest::EMPTY,
            end: Vec::new(),
            kept_bytes,
            buffer: vec![0; 1 << 16],
        };
        let output = Self { pipe: Arc::new(pipe), captured: Arc::new(Mutex::new(captured)) };
        let pipe = Arc::clone(&output.pipe);
        let captured = Arc::clone(&output.captured);
        std::thread::Builder::new().spawn(move || {
            loop {
                let _ = poll(&mut [PollFd::new(&*pipe, PollFlags::IN)], None);
                if let Ok(0) = lock(&captured).read_from(&pipe) {
                    break;
                }
            }
        })?;
        Ok(output)
    }

    /// The end of all that has been written so far. It does not wait for the stream to be closed,
    /// since a daemon may hold it open.
    pub fn end(&self) -> Vec<u8> {
        let mut captured = lock(&self.captured);
        let mut total = 0;
        // Take what is still in the pipe. The bound ends the loop if a process keeps writing.
        while total <= MAX_PIPE_BYTES
            && let Ok(count @ 1..) = captured.read_from(&self.pipe)
        {
            total += count;
        }
        captured.end.clone()
    }

    /// The digest of the stream, up to the last call of [`Self::end`] at least.
    pub fn digest(&self) -> Digest {
        lock(&self.captured).digest
    }
}
