//! Files as people keep them: packed or not, and in any common encoding.

mod lines;
mod unpack;

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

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

/// The legacy code page in which the first lines that are not plain ASCII make most sense.
fn guess_code_page(bytes: &[u8]) -> &'static Encoding {
    const SAMPLE: usize = 16 << 10;
    let telling = bytes.split_inclusive(|&byte| byte == b'\n').filter(|line| !line.is_ascii());
    let sample: Vec<_> = telling.flatten().copied().take(SAMPLE).collect();
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(&sample, sample.len() < SAMPLE);
    detector.guess(None, Utf8Detection::Deny)
}

/// Decodes a text, and says whether it was damaged or its code page had to be guessed.
pub fn decode(bytes: &[u8]) -> (String, bool) {
    match sniff(bytes).unwrap_or(UTF_8).decode(bytes) {
        (_, encoding, true) if encoding == UTF_8 && sniff(bytes).is_none() => {
            (guess_code_page(bytes).decode(bytes).0.into_owned(), true)
        }
        (text, _, is_damaged) => (text.into_owned(), is_damaged),
    }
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
            assert_eq!(decode(&code_page.encode(&text).0), (text.clone(), true));
            assert_eq!(decode(text.as_bytes()), (text, false));
        }
    }
}
