#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| fhir_fuzz::fhirpath(data));
