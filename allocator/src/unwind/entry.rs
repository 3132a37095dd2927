//! Finds a function's entry in `.eh_frame`, by the sorted table in `.eh_frame_hdr`.
//!
//! The Linux Standard Base describes both sections. It calls the entry an FDE, and the part that
//! many entries share a CIE.

use super::reader::Reader;

/// How linkers start `.eh_frame_hdr`: version 1, and the encodings of a 4-byte pointer, a 4-byte
/// count, and a table of 4-byte offsets from the section's start.
const INDEX_START: [u8; 4] = [1, 0x1b, 0x03, 0x3b];

/// The memory that an object's tables lie in. A damaged table can lead to any address.
pub(super) trait Tables {
    /// The bytes from an address to the end of its segment, if they can be read.
    fn bytes_from(&self, address: usize) -> Option<&[u8]>;
}

/// How to unwind one function.
pub(super) struct Entry<'a> {
    pub common: Common<'a>,
    /// The address of its first instruction.
    pub start: usize,
    pub instructions: &'a [u8],
}

/// What the entries of many functions share.
pub(super) struct Common<'a> {
    /// The units of distances in the code, and of offsets in the frame.
    pub code_unit: usize,
    pub data_unit: isize,
    pub return_register: usize,
    /// Whether the function's caller was interrupted by a signal, and made no call.
    pub is_signal_frame: bool,
    pub instructions: &'a [u8],
    address_encoding: u8,
    has_extra_data: bool,
}

impl<'a> Entry<'a> {
    /// The entry of the function that has this address. `index` is the address of `.eh_frame_hdr`.
    pub fn find(tables: &'a impl Tables, index: usize, address: usize) -> Option<Self> {
        let mut record = record_at(tables, search_index(tables, index, address)?)?;
        // An entry starts with the distance back to its common part.
        let position = record.0.as_ptr().addr();
        let common_part = position.checked_sub(record.u32()? as usize)?;
        let common = Common::parse(record_at(tables, common_part)?)?;
        let start = record.address(common.address_encoding)?;
        let size = record.number(common.address_encoding)?;
        if common.has_extra_data {
            record.block()?;
        }
        let entry = Self { common, start, instructions: record.0 };
        (address.wrapping_sub(start) < size).then_some(entry)
    }
}

/// Where the entry is of the last function that starts at or before `address`.
fn search_index(tables: &impl Tables, index: usize, address: usize) -> Option<usize> {
    let mut input = Reader(tables.bytes_from(index)?);
    if input.take(INDEX_START.len())? != INDEX_START {
        return None;
    }
    let _eh_frame = input.u32()?;
    let count = input.u32()? as usize;
    // A row has two offsets from `index`: that of a function, and that of its entry.
    let (offsets, _) = input.0.as_chunks::<4>();
    let (rows, _) = offsets.as_chunks::<2>();
    let rows = rows.get(..count)?;
    let absolute = |offset| index.wrapping_add_signed(i32::from_ne_bytes(offset) as isize);
    let after = rows.partition_point(|&[function, _]| absolute(function) <= address);
    let &[_, entry] = rows[..after].last()?;
    Some(absolute(entry))
}

/// The bytes of a record of `.eh_frame`, after its length.
fn record_at(tables: &impl Tables, address: usize) -> Option<Reader<'_>> {
    let mut input = Reader(tables.bytes_from(address)?);
    // That value announces a length of 64 bits, which no function needs.
    let length = input.u32().filter(|&length| length != u32::MAX)?;
    input.take(length as usize).map(Reader)
}

impl<'a> Common<'a> {
    pub fn parse(mut record: Reader<'a>) -> Option<Self> {
        let _id = record.u32()?;
        let version = record.u8()?;
        let letters = record.take(record.0.iter().position(|&byte| byte == 0)?)?;
        let _terminator = record.u8()?;
        let mut common = Self {
            code_unit: record.unsigned()?,
            data_unit: record.signed()?,
            return_register: if version == 1 { record.u8()?.into() } else { record.unsigned()? },
            is_signal_frame: false,
            instructions: &[],
            address_encoding: 0,
            has_extra_data: !letters.is_empty(),
        };
        if common.has_extra_data {
            common.read_extra_data(letters.strip_prefix(b"z")?, Reader(record.block()?))?;
        }
        common.instructions = record.0;
        Some(common)
    }

    /// Each letter of the "augmentation" announces an item of the data, or is a flag.
    fn read_extra_data(&mut self, letters: &[u8], mut data: Reader<'_>) -> Option<()> {
        for letter in letters {
            match letter {
                b'R' => self.address_encoding = data.u8()?,
                b'S' => self.is_signal_frame = true,
                // `L` and `P` are for handling exceptions, so their data is skipped.
                b'L' => _ = data.u8()?,
                b'P' => {
                    let encoding = data.u8()?;
                    data.number(encoding)?;
                }
                // aarch64's second key for signatures, and its tagged stacks.
                b'B' | b'G' => {}
                _ => return None,
            }
        }
        Some(())
    }
}
