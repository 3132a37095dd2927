//! Reads the numbers of DWARF's unwind tables from a slice. Each read gives `None` at its end.

/// The low half of a pointer's encoding says how it is stored.
const FORMAT_MASK: u8 = 0x0f;
/// The high half says what it is relative to.
const ABSOLUTE: u8 = 0x00;
const RELATIVE_TO_ITSELF: u8 = 0x10;

/// The bytes that are yet to be read.
#[derive(Clone, Copy)]
pub(super) struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    pub fn take(&mut self, count: usize) -> Option<&'a [u8]> {
        self.0.split_off(..count)
    }

    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.take(N)?.try_into().ok()
    }

    pub fn u8(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    pub fn u16(&mut self) -> Option<u16> {
        self.array().map(u16::from_ne_bytes)
    }

    pub fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_ne_bytes)
    }

    /// An unsigned LEB128 number: seven bits in each byte, the lowest first.
    pub fn unsigned(&mut self) -> Option<usize> {
        let mut value = 0;
        for shift in (0..usize::BITS).step_by(7) {
            let byte = self.u8()?;
            value |= usize::from(byte & 0x7f) << shift;
            if byte & 0x80 == 0 {
                return Some(value);
            }
        }
        None
    }

    /// A signed LEB128 number, whose highest bit is its sign.
    pub fn signed(&mut self) -> Option<isize> {
        let length_before = self.0.len();
        let value = self.unsigned()? as isize;
        let bits = 7 * (length_before - self.0.len()) as u32;
        let unused_bits = isize::BITS.saturating_sub(bits);
        Some((value << unused_bits) >> unused_bits)
    }

    /// Bytes that have their count before them.
    pub fn block(&mut self) -> Option<&'a [u8]> {
        let length = self.unsigned()?;
        self.take(length)
    }

    /// A number in the format of a `DW_EH_PE` encoding.
    pub fn number(&mut self, encoding: u8) -> Option<usize> {
        match encoding & FORMAT_MASK {
            0x00 | 0x04 | 0x0c => self.array().map(usize::from_ne_bytes),
            0x01 => self.unsigned(),
            0x02 => self.u16().map(usize::from),
            0x03 => self.u32().map(|value| value as usize),
            0x09 => self.signed().map(|value| value as usize),
            0x0a => self.u16().map(|value| value as i16 as usize),
            0x0b => self.u32().map(|value| value as i32 as usize),
            _ => None,
        }
    }

    /// An address in a `DW_EH_PE` encoding.
    pub fn address(&mut self, encoding: u8) -> Option<usize> {
        let base = match encoding & !FORMAT_MASK {
            ABSOLUTE => 0,
            RELATIVE_TO_ITSELF => self.0.as_ptr().addr(),
            _ => return None,
        };
        Some(base.wrapping_add(self.number(encoding)?))
    }
}
