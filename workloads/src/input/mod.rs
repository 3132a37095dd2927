//! Files as people keep them: packed or not, and in any common encoding.

mod lines;
mod unpack;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

pub(crate) use lines::Lines;
pub(crate) use unpack::{Input, MAX_RATIO, is_cut_off};

/// The encoding that a text's first bytes give away. UTF-16 with no mark shows by its zeros.
fn sniff(start: &[u8]) -> Option<&'static Encoding> {
    match (Encoding::for_bom(start), start) {
        (Some((encoding, _)), _) => Some(encoding),
        (None, [1..0x80, 0, _, 0, ..] | [1..0x80, 0]) => Some(UTF_16LE),
        (None, [0, 1..0x80, 0, ..] | [0, 1..0x80]) => Some(UTF_16BE),
        _ => None,
    }
}

/// Decodes a text, and says whether it was damaged or its encoding had to be guessed. What is not
/// Unicode is taken as Windows-1252.
pub fn decode(bytes: &[u8]) -> (String, bool) {
    match sniff(bytes).unwrap_or(UTF_8).decode(bytes) {
        (_, encoding, true) if encoding == UTF_8 && sniff(bytes).is_none() => {
            (WINDOWS_1252.decode(bytes).0.into_owned(), true)
        }
        (text, _, is_damaged) => (text.into_owned(), is_damaged),
    }
}
