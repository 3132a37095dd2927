//! Fuzzes [`weir_fuzz::suite`].
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    weir_fuzz::suite(input);
});
