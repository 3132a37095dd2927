//! Finds a function's entry in `.eh_frame`, by the sorted table in `.eh_frame_hdr`.
//!
//! The Linux Standard Base describes both sections. It calls the entry an FDE, and the part that
//! many entries share a CIE.

use super::reader::Reader;
use crate::range::pointer;

/// How linkers start `.eh_frame_hdr`: version 1, and the encodings of a 4-byte pointer, a 4-byte
/// count, and a table of 4-byte offsets from the section's start.
const INDEX_START: [u8; 4] = [1, 0x1b, 0x03, 0x3b];

#[repr(C)]
struct IndexHeader {
    start: [u8; 4],
    eh_frame: i32,
    rows: u32,
}

/// Where a function and its entry start, as offsets from the start of `.eh_frame_hdr`.
#[repr(C)]
struct IndexRow {
    function: i32,
    entry: i32,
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

impl Entry<'_> {
    /// The entry of the function that has this address.
    ///
    /// # Safety
    /// `index` is the address of a loaded object's `.eh_frame_hdr`.
    pub unsafe fn find(index: usize, address: usize) -> Option<Self> {
        let absolute = |offset: i32| index.wrapping_add_signed(offset as isize);
        // SAFETY: the caller's promise. The rows follow the header, and lead to records.
        unsafe {
            if pointer::<[u8; 4]>(index).read() != INDEX_START {
                return None;
            }
            let header = pointer::<IndexHeader>(index);
            let rows: &[IndexRow] =
                core::slice::from_raw_parts(header.add(1).cast(), (*header).rows as usize);
            let after = rows.partition_point(|row| absolute(row.function) <= address);
            let mut record = record_at(absolute(rows[..after].last()?.entry))?;

            // An entry starts with the distance back to its common part.
            let position = record.0.as_ptr().addr();
            let common = Common::parse(record_at(position - record.u32()? as usize)?)?;
            let start = record.address(common.address_encoding)?;
            let size = record.number(common.address_encoding)?;
            if common.has_extra_data {
                record.block()?;
            }
            let entry = Self { common, start, instructions: record.0 };
            (address.wrapping_sub(start) < size).then_some(entry)
        }
    }
}

/// The bytes of a record, after its length.
///
/// # Safety
/// A record of `.eh_frame` is at the address.
unsafe fn record_at<'a>(address: usize) -> Option<Reader<'a>> {
    // SAFETY: the caller's promise.
    unsafe {
        let length = pointer::<u32>(address).read_unaligned();
        // That value announces a length of 64 bits, which no function needs.
        (length != u32::MAX)
            .then(|| Reader(core::slice::from_raw_parts(pointer(address + 4), length as usize)))
    }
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
