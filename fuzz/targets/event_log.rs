//! Fuzzes [`weir_fuzz::event_log`].
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    weir_fuzz::event_log(input);
});
