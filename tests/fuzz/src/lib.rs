//! What the fuzz targets share. `tests/suites/decoders.rs` includes the modules by path.

pub mod checks;
mod federation;
mod gateway;
mod members;
mod public;
pub mod seeds;

/// Gives `input` to one of `decoders`, which its first byte chooses.
pub fn fuzz(decoders: &[checks::Decoder], input: &[u8]) {
    if let Some((&choice, rest)) = input.split_first() {
        (decoders[usize::from(choice) % decoders.len()].accepts)(rest);
    }
}
