//! A buffered stream of bytes to a file, either plain or in gzip's format (RFC 1952). The gzip
//! stream has only deflate's "stored" blocks (RFC 1951), so nothing is compressed.

use crate::os::{Errno, Output};

/// The buffer is on the stack, which may be a small one.
const BUFFER_SIZE: usize = 1024;

/// The magic number, the method "deflate", no flags, no time, and the system "Unix".
const HEADER: [u8; 10] = [0x1f, 0x8b, 8, 0, 0, 0, 0, 0, 0, 3];
/// A stored block that is the last, and is empty.
const LAST_BLOCK: [u8; 5] = [1, 0, 0, 0xff, 0xff];

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Encoding {
    Plain,
    Gzip,
}

pub(super) struct Stream<'a> {
    output: &'a mut Output,
    encoding: Encoding,
    buffer: [u8; BUFFER_SIZE],
    filled: usize,
    /// The CRC-32 and the length of all that has been flushed. A gzip file ends with these two.
    checksum: u32,
    size: u32,
}

impl<'a> Stream<'a> {
    pub fn start(output: &'a mut Output, encoding: Encoding) -> Result<Self, Errno> {
        if encoding == Encoding::Gzip {
            output.write(&HEADER)?;
        }
        Ok(Self { output, encoding, buffer: [0; _], filled: 0, checksum: 0, size: 0 })
    }

    pub fn write(&mut self, bytes: &[u8]) -> Result<(), Errno> {
        for &byte in bytes {
            if self.filled == BUFFER_SIZE {
                self.flush()?;
            }
            self.buffer[self.filled] = byte;
            self.filled += 1;
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<(), Errno> {
        let bytes = &self.buffer[..core::mem::take(&mut self.filled)];
        if self.encoding == Encoding::Gzip {
            let [low, high] = (bytes.len() as u16).to_le_bytes();
            // A stored block's header: "not the last", the length, and the length's complement.
            self.output.write(&[0, low, high, !low, !high])?;
            self.checksum = crc32(self.checksum, bytes);
            self.size = self.size.wrapping_add(bytes.len() as u32);
        }
        self.output.write(bytes)
    }

    pub fn finish(&mut self) -> Result<(), Errno> {
        self.flush()?;
        if self.encoding == Encoding::Gzip {
            self.output.write(&LAST_BLOCK)?;
            self.output.write(&self.checksum.to_le_bytes())?;
            self.output.write(&self.size.to_le_bytes())?;
        }
        Ok(())
    }
}

/// Extends the CRC-32 of some bytes to more of them.
fn crc32(checksum: u32, bytes: &[u8]) -> u32 {
    const POLYNOMIAL: u32 = 0xedb8_8320;
    let mut remainder = !checksum;
    for &byte in bytes {
        remainder ^= u32::from(byte);
        for _ in 0..8 {
            remainder = (remainder >> 1) ^ (POLYNOMIAL * (remainder & 1));
        }
    }
    !remainder
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_checksum_has_its_known_value() {
        assert_eq!(super::crc32(super::crc32(0, b"1234"), b"56789"), 0xcbf4_3926);
    }
}
