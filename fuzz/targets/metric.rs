//! Fuzzes [`weir_fuzz::metric`].
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    weir_fuzz::metric(input);
});
