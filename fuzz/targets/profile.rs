//! Fuzzes [`weir_fuzz::profile`].
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    weir_fuzz::profile(input);
});
