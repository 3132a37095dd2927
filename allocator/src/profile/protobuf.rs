//! Writes the wire format of protocol buffers, with no memory: a message is a list of fields, whose
//! size is added up before they are written.

use super::gzip::Stream;
use crate::os::Errno;

/// The low three bits of a field's key.
const VARINT: u64 = 0;
const LENGTH_DELIMITED: u64 = 2;

/// A field whose value is a whole number. A repeated field is several of these.
#[derive(Clone, Copy)]
pub(super) struct Number {
    pub field: u64,
    pub value: u64,
}

fn varint_size(value: u64) -> u64 {
    u64::from((value | 1).ilog2() / 7 + 1)
}

impl Stream<'_> {
    fn varint(&mut self, mut value: u64) -> Result<(), Errno> {
        while value >= 0x80 {
            self.write(&[value as u8 | 0x80])?;
            value >>= 7;
        }
        self.write(&[value as u8])
    }

    pub fn number(&mut self, number: Number) -> Result<(), Errno> {
        self.varint(number.field << 3 | VARINT)?;
        self.varint(number.value)
    }

    fn start_field(&mut self, field: u64, size: u64) -> Result<(), Errno> {
        self.varint(field << 3 | LENGTH_DELIMITED)?;
        self.varint(size)
    }

    /// A string must be UTF-8, so each stretch of `text` that is not becomes a question mark.
    pub fn string(&mut self, field: u64, text: &[u8]) -> Result<(), Errno> {
        let parts = text
            .utf8_chunks()
            .flat_map(|chunk| [chunk.valid(), if chunk.invalid().is_empty() { "" } else { "?" }]);
        self.start_field(field, parts.clone().map(|part| part.len() as u64).sum())?;
        parts.into_iter().try_for_each(|part| self.write(part.as_bytes()))
    }

    /// A field whose value is a message of numbers.
    pub fn message(
        &mut self,
        field: u64,
        numbers: impl IntoIterator<Item = Number, IntoIter: Clone>,
    ) -> Result<(), Errno> {
        let mut numbers = numbers.into_iter();
        let size_of = |number: Number| varint_size(number.field << 3) + varint_size(number.value);
        self.start_field(field, numbers.clone().map(size_of).sum())?;
        numbers.try_for_each(|number| self.number(number))
    }
}
