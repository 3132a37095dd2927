//! Fuzzes [`weir_fuzz::system_text`].
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    weir_fuzz::system_text(input);
});
