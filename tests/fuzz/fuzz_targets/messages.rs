#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| lofleet_fuzz::fuzz(
    lofleet_fuzz::checks::MESSAGES,
    input
));
