//! Fuzzes [`weir_fuzz::binary_trace`].
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    weir_fuzz::binary_trace(input);
});
