//! Fuzzes [`weir_fuzz::text_trace`].
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    weir_fuzz::text_trace(input);
});
