//! Hashes of words, for the tables of call stacks and for random numbers.

/// Spreads each bit of a number over all of them. This is the last step of SplitMix64.
pub(crate) fn mix(value: u64) -> u64 {
    let value = (value ^ (value >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let value = (value ^ (value >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ (value >> 31)
}

/// A hash of some words. Each bit of it depends on all of them.
pub(crate) fn hash(words: impl IntoIterator<Item = u64>) -> u64 {
    words.into_iter().fold(1, |hash, word| mix(hash ^ word))
}

/// Bytes as words, for [`hash`]. The last word holds the 0 to 7 bytes that are left over.
pub(crate) fn words_of(bytes: &[u8]) -> impl Iterator<Item = u64> {
    let (words, rest) = bytes.as_chunks();
    let last = rest.iter().fold(0, |word, &byte| word << 8 | u64::from(byte));
    words.iter().copied().map(u64::from_le_bytes).chain([last])
}
