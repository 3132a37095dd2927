//! Fuzzes [`weir_fuzz::stored`].
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    weir_fuzz::stored(input);
});
