//! Detects the encoding of a text: UTF-8, UTF-16, or a legacy code page.
//!
//! Suites, profiles and traces may have been saved by a spreadsheet or a Windows editor, which do
//! not always write UTF-8.

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// The most bytes from which a code page is guessed.
const SAMPLE_BYTES: usize = 16 << 10;

/// The encoding, if a text's first bytes show it: by a byte order mark, or by the zero bytes that
/// ASCII characters have in UTF-16.
pub(super) fn encoding_from_start(start: &[u8]) -> Option<&'static Encoding> {
    if let Some((encoding, _mark_length)) = Encoding::for_bom(start) {
        return Some(encoding);
    }
    match start {
        // An ASCII character is its byte and then a zero in little-endian, and the reverse in
        // big-endian. The short patterns are for a text of one character.
        [1..0x80, 0, _, 0, ..] | [1..0x80, 0] => Some(UTF_16LE),
        [0, 1..0x80, 0, ..] | [0, 1..0x80] => Some(UTF_16BE),
        _ => None,
    }
}

/// The legacy code page in which the first lines that are not plain ASCII make most sense.
fn guess_code_page(bytes: &[u8]) -> &'static Encoding {
    let lines = bytes.split_inclusive(|&byte| byte == b'\n');
    let non_ascii_lines = lines.filter(|line| !line.is_ascii());
    let sample: Vec<_> = non_ascii_lines.flatten().copied().take(SAMPLE_BYTES).collect();
    let is_whole_text = sample.len() < SAMPLE_BYTES;
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(&sample, is_whole_text);
    detector.guess(None, Utf8Detection::Deny)
}

/// Decodes a text. Also returns whether the result is doubtful, because the bytes were damaged or
/// their code page had to be guessed.
pub fn decode(bytes: &[u8]) -> (String, bool) {
    let evident_encoding = encoding_from_start(bytes);
    let (text, _, has_errors) = evident_encoding.unwrap_or(UTF_8).decode(bytes);
    if has_errors && evident_encoding.is_none() {
        let (guessed_text, _, _) = guess_code_page(bytes).decode(bytes);
        return (guessed_text.into_owned(), true);
    }
    (text.into_owned(), has_errors)
}

#[cfg(test)]
mod tests {
    use encoding_rs::{EUC_KR, GBK, SHIFT_JIS, WINDOWS_1251, WINDOWS_1252};

    use super::*;

    #[test]
    fn a_name_in_a_legacy_code_page_is_read_as_typed_and_marked_as_a_guess() {
        for (code_page, name) in [
            (WINDOWS_1252, "Größe"),
            (WINDOWS_1252, "première mémoire"),
            (WINDOWS_1251, "первый"),
            (GBK, "消息队列测试"),
            // The second byte of the first character is a backslash.
            (SHIFT_JIS, "表のテスト"),
            (EUC_KR, "메시지 대기열"),
        ] {
            let text = format!("trials: 3\nname: \"{name}\"\n");
            let (encoded, _, _) = code_page.encode(&text);
            assert_eq!(decode(&encoded), (text.clone(), true));
            assert_eq!(decode(text.as_bytes()), (text, false));
        }
    }
}
