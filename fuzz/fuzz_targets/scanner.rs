//! Feeds both scanners arbitrary bytes, whole and in pieces.

#![no_main]

// Compiled in by its path, so that the library need not export it.
#[allow(dead_code, unused_imports)]
#[path = "../../src/resp/mod.rs"]
mod resp;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    if let Some((sizes, stream)) = data.split_first_chunk::<3>() {
        resp::cuts::check(stream, &sizes.map(usize::from));
    }
});
