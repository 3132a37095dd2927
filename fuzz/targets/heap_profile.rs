//! Fuzzes [`weir_fuzz::heap_profile`].
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    weir_fuzz::heap_profile(input);
});
